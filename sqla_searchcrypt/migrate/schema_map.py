"""Follows the connection's `schema_translate_map`, which catalogue queries and ALTER ignore."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from alembic.ddl.base import AlterTable
from sqlalchemy import Connection


def _map_of(connection: object) -> dict[str | None, str | None]:
    """Returns a connection's `schema_translate_map`. The stand-in under `--sql` has none."""
    options = connection.get_execution_options() if isinstance(connection, Connection) else {}
    return dict(options.get("schema_translate_map") or {})


def translated(connection: object, schema: str | None) -> str | None:
    """Returns the schema in the database that a script's or a model's schema stands for."""
    return _map_of(connection).get(schema, schema)


@contextmanager
def resolved(connection: Any, schema: str | None) -> Iterator[str | None]:
    """Yields the translated schema, and meanwhile keeps the map from translating it again."""
    schemas, actual = _map_of(connection), translated(connection, schema)
    if schemas.get(actual, actual) == actual:
        yield actual
        return
    connection.execution_options(schema_translate_map=schemas | {actual: actual})
    try:
        yield actual
    finally:
        connection.execution_options(schema_translate_map=schemas)


def in_translated_schema(connection: Connection, statement: Any) -> Any:
    """Points Alembic's own ALTER TABLE at the same schema as the rest of the revision."""
    if not isinstance(statement, AlterTable):
        return statement
    moved = copy.copy(statement)
    moved.schema = translated(connection, statement.schema)
    return moved
