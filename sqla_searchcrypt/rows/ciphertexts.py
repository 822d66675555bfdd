"""Samples stored values, and tells whether they are ciphertexts, and under the active keys."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, column, select, table
from sqlalchemy.sql.elements import Grouping

from sqla_searchcrypt.errors import DecryptionError, WrongKey
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.rows.failures import guarded

TEXT_STARTS = ("brng:", "fips:", "nacl:")
_TEXT = re.compile(f"({'|'.join(TEXT_STARTS)})[A-Za-z0-9_=-]{{56,}}")
_LEAST_GCM_SIZE = 75
_SAMPLE_SIZE = 20


def sample(
    connection: Connection, name: str, schema: str | None, column_name: str, where: Any = None
) -> Sequence[Any]:
    """A few of a column's stored values that are not NULL."""
    return [row[0] for row in sample_rows(connection, name, schema, [column_name], where)]


def sample_rows(
    connection: Connection, name: str, schema: str | None, names: Sequence[str], where: Any = None
) -> Sequence[Any]:
    """The same for the first of several columns, with the others beside it."""
    cells: list[Any] = list(map(column, names))
    query = select(*cells).select_from(table(name, *cells, schema=schema))
    query = query.where(cells[0].is_not(None)).limit(_SAMPLE_SIZE)
    query = query if where is None else query.where(Grouping(where))
    return guarded(connection, f"{name}.{names[0]}", lambda: connection.execute(query).all())


def keys_fit(field: Field, stored: Any, *bound: Any) -> bool | None:
    """Whether the active keys open a value. None if it is damaged, which says nothing of them.

    `bound` are the row's values of the columns that the field is bound to.
    """
    try:
        field.cipher().decrypt(stored, field.binding.aad(bound) if field.binding and bound else b"")
    except DecryptionError as error:
        return False if isinstance(error, WrongKey) else None
    return True


def may_be_ciphertext(stored: Any) -> bool:
    """False proves that this package did not write the value. True proves nothing."""
    if isinstance(stored, (bytes, memoryview)):
        return len(stored) >= _LEAST_GCM_SIZE and bytes(stored[:1]) == b"\x01"
    return isinstance(stored, str) and _TEXT.fullmatch(stored) is not None
