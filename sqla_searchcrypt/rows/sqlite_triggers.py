"""Drops a SQLite table's triggers and creates them again, in one transaction.

That transaction holds the file's one write lock, so no other connection writes in between.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, Table

_CREATE = "CREATE TRIGGER "


@contextmanager
def held_off(connection: Connection, table: Table) -> Iterator[None]:
    quote = connection.dialect.identifier_preparer.quote_identifier
    home = connection.schema_for_object(table) or _schema_holding(connection, table.name)
    # Triggers fire in an order that follows from their creation, so all go and come back in turn.
    triggers = [
        (schema, name, sql)
        for schema in map(quote, dict.fromkeys([home, "temp"]))
        for name, sql in connection.exec_driver_sql(
            f"SELECT name, sql FROM {schema}.sqlite_master"
            " WHERE type = 'trigger' AND tbl_name = ? COLLATE NOCASE ORDER BY rowid",
            (table.name,),
        )
    ]
    for schema, name, _ in triggers:
        connection.exec_driver_sql(f"DROP TRIGGER {schema}.{quote(name)}")
    yield
    for schema, _, sql in triggers:
        # SQLite keeps the statement without its schema, and always spells its start like this.
        connection.exec_driver_sql(f"{_CREATE}{schema}.{sql.removeprefix(_CREATE)}")


def _schema_holding(connection: Connection, name: str) -> str:
    """A name without a schema may stand for a table of an attached file."""
    schemas = connection.exec_driver_sql(
        "SELECT d.name FROM pragma_database_list AS d"
        " WHERE EXISTS (SELECT 1 FROM pragma_table_info(?, d.name))"
        " ORDER BY d.name <> 'temp', d.seq LIMIT 1",
        (name,),
    )
    return str(schemas.scalar() or "main")
