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
    # Triggers fire in an order that follows from their creation, so all go and come back in turn.
    triggers = [
        (schema, name, sql)
        for schema in map(quote, (connection.schema_for_object(table) or "main", "temp"))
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
