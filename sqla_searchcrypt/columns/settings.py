"""Keeps the settings that apply to every encrypted column of a MetaData."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column, MetaData, Table

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.sql.types.protected import CiphertextType


def store(models: Any, key: str, setting: object, function: str) -> None:
    """Stores a setting, unless a column has been declared without it. Errors name `function`."""
    metadata = getattr(models, "metadata", models)
    if not isinstance(metadata, MetaData) or isinstance(models, Table):
        raise SchemaError(f"{function}() takes a declarative base or a MetaData")
    if metadata.info.get(key) == setting:
        return
    for column in (column for table in metadata.tables.values() for column in table.c):
        if isinstance(column.type, CiphertextType):
            raise SchemaError(
                f"{column} is declared already; call {function}() once, right after making the"
                " declarative base or MetaData"
            )
    metadata.info = {**metadata.info, key: setting}


def lookup(column: Column[Any], table: Table, key: str) -> Any:
    """Returns the setting for a column that is joining a table, or None."""
    setting = table.metadata.info.get(key) or column.info.get(key)
    if setting is not None:
        # Alembic and `to_metadata` copy columns into a MetaData of their own.
        column.info = {**column.info, key: setting}
    return setting
