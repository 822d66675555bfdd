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
    cell: Any = column(column_name)
    query = select(cell).select_from(table(name, cell, schema=schema)).where(cell.is_not(None))
    query = (query if where is None else query.where(Grouping(where))).limit(_SAMPLE_SIZE)
    return guarded(connection, f"{name}.{column_name}", lambda: connection.scalars(query).all())


def keys_fit(field: Field, stored: Any) -> bool | None:
    """Whether the active keys open a value. None if it is damaged, which says nothing of them."""
    try:
        field.cipher().decrypt(stored)
    except DecryptionError as error:
        return False if isinstance(error, WrongKey) else None
    return True


def may_be_ciphertext(stored: Any) -> bool:
    """False proves that this package did not write the value. True proves nothing."""
    if isinstance(stored, (bytes, memoryview)):
        return len(stored) >= _LEAST_GCM_SIZE and bytes(stored[:1]) == b"\x01"
    return isinstance(stored, str) and _TEXT.fullmatch(stored) is not None
