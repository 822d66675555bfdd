"""Rewrites SQLite's rows, with their triggers dropped and created again in one transaction.

That transaction holds the file's one write lock, so no other connection writes in between.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import (
    Column,
    LargeBinary,
    Table,
    false,
    update,
)
from sqlalchemy.types import NullType, TypeEngine

from sqla_searchcrypt.rows.backends.base import Backend

_CREATE = "CREATE TRIGGER "


class SQLite(Backend):
    @contextmanager
    def triggers_disabled(
        self, table: Table, writes: Collection[str], briefly: bool
    ) -> Iterator[None]:
        quote = self.connection.dialect.identifier_preparer.quote_identifier
        home = self.connection.schema_for_object(table) or self._schema_holding(table.name)
        # Triggers fire in an order that follows from their creation, so all are made again.
        triggers = [
            (schema, name, sql)
            for schema in map(quote, dict.fromkeys([home, "temp"]))
            for name, sql in self.connection.exec_driver_sql(
                f"SELECT name, sql FROM {schema}.sqlite_master"
                " WHERE type = 'trigger' AND tbl_name = ? COLLATE NOCASE ORDER BY rowid",
                (table.name,),
            )
        ]
        for schema, name, _ in triggers:
            self.connection.exec_driver_sql(f"DROP TRIGGER {schema}.{quote(name)}")
        yield
        for schema, _, sql in triggers:
            # SQLite keeps the statement without its schema, and always spells its start like this.
            self.connection.exec_driver_sql(f"{_CREATE}{schema}.{sql.removeprefix(_CREATE)}")

    def _schema_holding(self, name: str) -> str:
        """Finds the schema of a table that is named without one, which may be in an
        attached file.
        """
        schemas = self.connection.exec_driver_sql(
            "SELECT d.name FROM pragma_database_list AS d"
            " WHERE EXISTS (SELECT 1 FROM pragma_table_info(?, d.name))"
            " ORDER BY d.name <> 'temp', d.seq LIMIT 1",
            (name,),
        )
        return str(schemas.scalar() or "main")

    def take_write_lock(self, key: Column[Any]) -> None:
        # Any write takes the lock on the whole file.
        self.connection.execute(update(key.table).values({key: key}).where(false()))

    def stored_type(self, reflected: TypeEngine[Any]) -> TypeEngine[Any]:
        # CREATE TABLE ... AS leaves a BLOB with no type.
        return LargeBinary() if isinstance(reflected, NullType) else reflected
