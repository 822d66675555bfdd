"""Migrates SQLite, which changes a column's definition only by rebuilding its table."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from alembic.runtime.migration import MigrationContext
from sqlalchemy import (
    Column,
    ColumnClause,
    Connection,
    Table,
    quoted_name,
)

from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate import alembic_internals, ddl, schema_map
from sqla_searchcrypt.migrate.backends.base import Backend
from sqla_searchcrypt.migrate.backends.dependent import Dependent
from sqla_searchcrypt.migrate.backends.sqlite import batch_edits, catalogue, rebuilding
from sqla_searchcrypt.migrate.backends.sqlite.batch_repair import BatchRepair
from sqla_searchcrypt.migrate.backends.sqlite.transaction import Transaction
from sqla_searchcrypt.migrate.backends.table_text import Part, TableText
from sqla_searchcrypt.migrate.backends.trigger import Trigger
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.migrate.stopping import stopping
from sqla_searchcrypt.rows.failures import explained


class SQLite(Backend):
    def _dependents(
        self, connection: Connection, table: Table, names: Sequence[str]
    ) -> Iterable[Dependent]:
        return catalogue.dependents(connection, table, names)

    def table_text(self, connection: Connection, table: str, schema: str | None) -> TableText:
        return catalogue.table_text(connection, table, schema)

    def is_text(
        self, connection: Connection, stored: Column[Any], plain: ColumnClause[Any]
    ) -> bool:
        return True  # A column of any type may hold text.

    def can_add_with_default(self, default: str) -> bool:
        return not re.match(r"CURRENT_|\w*\(", default, re.IGNORECASE)

    def begin_transaction(self, connection: Connection) -> Transaction:
        return Transaction(connection)

    def intercept_batches(
        self, context: MigrationContext, connection: Connection
    ) -> Callable[[], None]:
        def edit(batch: Any, rebuild: Callable[[], None]) -> None:
            subject = f"batch_alter_table() on {batch.table_name}"
            with stopping(), schema_map.resolved(connection, batch.schema) as schema:
                batch.schema = schema
                if not explained(subject, partial(batch_edits.carry_out, connection, batch)):
                    explained(subject, lambda: BatchRepair(connection, batch).run(rebuild))

        return alembic_internals.take_batches(context, edit)

    def trigger_names(self, step: Step) -> Sequence[str]:
        prefix = catalogue.schema_prefix(step.connection, step.schema)
        sql = f"SELECT name FROM {prefix}sqlite_master WHERE type = 'trigger' AND tbl_name = ?"
        found = step.connection.exec_driver_sql(f"{sql} COLLATE NOCASE", (step.table,))
        return found.scalars().all()

    def create_trigger(self, step: Step, trigger: Trigger) -> None:
        table = ddl.quoted(step, step.table)
        action = f"SELECT RAISE(ABORT, {trigger.message})"
        if not trigger.message:
            keys = (ddl.quoted(step, key.name) for key in step.reflect().primary_key)
            cleared = ", ".join(f"{column} = NULL" for column in trigger.clears)
            row = " AND ".join(f"{key} IS NEW.{key}" for key in keys)
            action = f"UPDATE {table} SET {cleared} WHERE {row}"
        self.execute(
            step,
            f"CREATE TRIGGER {ddl.in_schema(step, trigger.name)} AFTER {trigger.events} ON {table}"
            f" WHEN {trigger.condition} BEGIN {action}; END",
        )

    def set_nullable(self, step: Step, column: Column[Any]) -> None:
        final = Part(self._live_definition(step, column), "sqlite").definition
        transaction = Transaction(step.connection)
        try:
            edits = {column.name: lambda part: part.defined_as(final)}
            rebuilding.edit_columns(step.connection, step.reflect(), edits)
        except BaseException:
            transaction.abandon()
            raise
        transaction.finish()

    def apply_text(self, step: Step, text: TableText, column: str | None) -> None:
        rebuilding.rebuild(step.connection, step.table, step.schema, text)

    def temporary_definition(self, step: Step, table: Table, column: ddl.NewColumn) -> str:
        # SQLite can add no CHECK later.
        check = ddl.ciphertext_check(step, column.declared, column.temporary_name)
        return super().temporary_definition(step, table, column) + check

    def replace_columns(
        self,
        step: Step,
        table: Table,
        columns: Sequence[ddl.NewColumn],
        replaced: Sequence[str],
        indexes: Sequence[Terms],
    ) -> None:
        quoted = rebuilding.quoted_names(step.connection, table)
        columns = [
            replace(c, name=quoted_name(str(c.name), True)) if c.name in quoted else c
            for c in columns
        ]
        # SQLite drops no column that is UNIQUE.
        edits = dict.fromkeys(replaced, lambda part: part.without("UNIQUE"))
        rebuilding.edit_columns(step.connection, table, edits)
        super().replace_columns(step, table, columns, replaced, indexes)

    def _constrain(self, step: Step, table: Table, column: ddl.NewColumn) -> None:
        final = Part(column.final_definition(step), "sqlite").definition
        rebuilding.edit_columns(
            step.connection, table, {column.name: lambda p: p.defined_as(final)}
        )
