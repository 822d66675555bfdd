"""Finds out what a column holds when no revision says so, as after `create_all`. It uses no key."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column, Connection, Text, column, select, table

from sqla_searchcrypt.migrate.ciphertexts import may_be_ciphertext
from sqla_searchcrypt.migrate.rows.failures import guarded

_SAMPLE_SIZE = 20


def could_store(stored: Column[Any], *, is_text: bool) -> bool:
    """Whether the column's type is one that ciphertexts of this kind are kept in."""
    name = type(stored.type).__name__.upper()
    if is_text:
        return isinstance(stored.type, Text) or name.endswith("TEXT")
    return name.endswith(("BLOB", "BYTEA"))


def looks_encrypted(connection: Connection, stored: Column[Any]) -> bool | None:
    """False is certain. None if the column has no values to tell by."""
    cell: Any = column(stored.name)
    source = table(stored.table.name, cell, schema=stored.table.schema)
    sample = select(cell).select_from(source).where(cell.is_not(None)).limit(_SAMPLE_SIZE)
    values = guarded(connection, str(stored), lambda: connection.scalars(sample).all())
    return all(map(may_be_ciphertext, values)) if values else None
