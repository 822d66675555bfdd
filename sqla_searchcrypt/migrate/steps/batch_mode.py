"""Keeps what Alembic's batch mode would lose as it rebuilds a SQLite table from reflection.

It creates a temporary table, copies the rows, drops the table and renames the copy. Reflection
sees no AUTOINCREMENT, collation, trigger or index on an expression. This is for the batches that
`batch_edits` has to leave to Alembic.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from alembic.ddl.base import RenameTable
from sqlalchemy import Connection, String, Table
from sqlalchemy.schema import CreateTable, DropTable

from sqla_searchcrypt.migrate import alembic_internals
from sqla_searchcrypt.migrate.catalogue.on_sqlite import in_schema, schema_prefix, table_text
from sqla_searchcrypt.migrate.steps import sqlite

_PROBE = "_searchcrypt_collations"


class BatchMode:
    def __init__(self, connection: Connection) -> None:
        self._run = connection.exec_driver_sql
        self._connection = connection
        self._copy: Table | None = None
        self._original = self._prefix = ""
        self._lost: list[str] = []

    def send(self, statement: Any, send: Callable[[], Any]) -> Any:
        if isinstance(statement, CreateTable):
            self._complete(statement.element)
        elif isinstance(statement, DropTable):
            table = statement.element
            sqlite.refuse_cascades(self._connection, table.name, table.schema)
            if self._copy is not None and table.name == self._original:
                self._save(self._copy)
        elif isinstance(statement, RenameTable) and self._copy is not None:
            self._copy = None
            with sqlite.leaving_references(self._connection):
                send()
            for create in self._lost:
                self._run(in_schema(create, self._prefix))
            return None
        return send()

    def _complete(self, copy: Table) -> None:
        self._prefix = schema_prefix(self._connection, copy.schema)
        tables = self._run(
            f"SELECT name, sql FROM {self._prefix}sqlite_master WHERE type = 'table'"
        )
        for name, create in tables.all():
            if alembic_internals.batch_copy_name(name) == copy.name:
                self._copy, self._original = copy, name
                if re.search(r"\bAUTOINCREMENT\b", re.sub(r"'[^']*'|\"[^\"]*\"", "", create), re.I):
                    copy.dialect_options["sqlite"]["autoincrement"] = True
                self._collate(copy)

    def _collate(self, copy: Table) -> None:
        quote, schema = self._connection.dialect.identifier_preparer.quote, copy.schema or "main"
        columns = sqlite.column_list(self._connection, self._original, copy.schema)
        # SQLite tells a column's collation only through an index, here one that holds no row.
        probe = self._prefix + _PROBE
        self._run(f"CREATE INDEX {probe} ON {quote(self._original)} ({columns}) WHERE 0")
        found = self._run("SELECT name, coll FROM pragma_index_xinfo(?, ?)", (_PROBE, schema)).all()
        self._run(f"DROP INDEX {probe}")
        collations = {name: collation for name, collation in found if collation != "BINARY"}
        for column in copy.c:
            type_ = column.type
            if column.name in collations and isinstance(type_, String) and not type_.collation:
                column.type = type_.adapt(type(type_), collation=collations[column.name])

    def _rename_columns(self, copy: Table) -> None:
        """On the table that is about to go, so that SQLite mends all that names its columns."""
        quote = self._connection.dialect.identifier_preparer.quote
        text = table_text(self._connection, self._original, copy.schema)
        for column in copy.c:
            # A column that the batch has renamed keeps its old name as its key.
            if text.column(column.key) and not text.column(column.name):
                table, old, new = map(quote, (self._original, column.key, column.name))
                self._run(f"ALTER TABLE {self._prefix}{table} RENAME COLUMN {old} TO {new}")

    def _save(self, copy: Table) -> None:
        sqlite.pass_counter(self._connection, self._prefix, self._original, copy.name)
        self._rename_columns(copy)
        unreflected = self._run(
            f"SELECT sql FROM {self._prefix}sqlite_master AS m WHERE tbl_name = ? COLLATE NOCASE"
            " AND (type = 'trigger' OR type = 'index'"
            " AND EXISTS (SELECT 1 FROM pragma_index_xinfo(m.name, ?) WHERE cid = -2))",
            (self._original, copy.schema or "main"),
        )
        self._lost = list(unreflected.scalars())
