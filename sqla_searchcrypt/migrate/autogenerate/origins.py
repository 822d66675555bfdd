"""Finds out what a column holds when no revision says so, as after `create_all`. It uses no key."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column, Connection, Table, Text

from sqla_searchcrypt.migrate.ciphertexts import may_be_ciphertext, sample


def could_store(stored: Column[Any], *, is_text: bool) -> bool:
    """Whether the column's type is one that ciphertexts of this kind are kept in."""
    name = type(stored.type).__name__.upper()
    if is_text:
        return isinstance(stored.type, Text) or name.endswith("TEXT")
    return name.endswith(("BLOB", "BYTEA"))


def looks_encrypted(connection: Connection, stored: Column[Any]) -> bool | None:
    """False is certain. None if the column has no values to tell by."""
    values = sample(connection, stored.table.name, stored.table.schema, stored.name)
    return all(map(may_be_ciphertext, values)) if values else None


def named_after(sibling: str, table: Table) -> str | None:
    """The column that a sibling belongs to, if it has its default name."""
    owners = (column.name for column in table.c if sibling.startswith(f"{column.name}_"))
    return max(owners, key=len, default=None)
