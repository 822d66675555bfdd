"""Migrates MariaDB and MySQL, where each DDL statement commits at once."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any

from alembic import op
from alembic.ddl.mysql import MySQLChangeColumn
from sqlalchemy import (
    Column,
    ColumnClause,
    Connection,
    Table,
    text,
)
from sqlalchemy.dialects.mysql import SET
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from sqla_searchcrypt.indexes.fingerprints import index_name
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate import ddl
from sqla_searchcrypt.migrate.backends.base import Backend, T, is_our_check, pauses
from sqla_searchcrypt.migrate.backends.dependent import Dependent
from sqla_searchcrypt.migrate.backends.mysql import catalogue
from sqla_searchcrypt.migrate.backends.table_text import TableText
from sqla_searchcrypt.migrate.backends.table_text_dependents import written_dependents
from sqla_searchcrypt.migrate.backends.trigger import Trigger
from sqla_searchcrypt.migrate.reflected import sibling_btrees
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.rows.backends.mysql import VARIABLE
from sqla_searchcrypt.rows.failures import error_code
from sqla_searchcrypt.sql_words import escaped, is_same, undoubled

# MySQL spells these out, and they change nothing.
_IMPLIED = re.compile(r" (NULL )?DEFAULT NULL\b")
# Only the server knows whether the column has a CHECK, by what name, and whether it is MariaDB.
_RENAMING = """SET @searchcrypt_sql = concat(:rename, coalesce((
    SELECT concat(', DROP CHECK `', replace(constraint_name, '`', '``'), '`', :add)
    FROM information_schema.table_constraints t JOIN information_schema.check_constraints c
        USING (constraint_schema, constraint_name)
    WHERE t.table_schema = coalesce(:schema, database()) AND t.table_name = :table
        AND instr(check_clause, 'searchcrypt ciphertext') AND instr(check_clause, :column)
        AND NOT instr(version(), 'MariaDB')), ''))"""
_SELF_UPDATING = """
    SELECT column_name FROM information_schema.columns WHERE table_name = :table
        AND table_schema = coalesce(:schema, database()) AND extra LIKE '%on update%'"""
_TRIGGER_NAMES = """
    SELECT trigger_name FROM information_schema.triggers
    WHERE event_object_table = :table AND event_object_schema = coalesce(:schema, database())"""
_LOCK_TIMEOUT = "1205"
# Without it, InnoDB may only hide a dropped column and keep its values.
_REBUILD = "FORCE"


class _MySQLFamily(Backend):
    commits_ddl = True
    needs_foreign_key_indexes = True
    ignores_trailing_spaces = True
    damages_bytes_in_text = True
    has_column_triggers = False

    def _dependents(
        self, connection: Connection, table: Table, names: Sequence[str]
    ) -> Iterable[Dependent]:
        return catalogue.dependents(connection, table, names)

    def table_text(self, connection: Connection, table: str, schema: str | None) -> TableText:
        return catalogue.table_text(connection, table, schema)

    def is_same_definition(self, written: str, reflected: str) -> bool:
        return is_same(re.sub(r"^int\b", "integer", _IMPLIED.sub("", written)), reflected, "mysql")

    def self_updating_columns(self, connection: Connection, table: Table) -> Iterable[str]:
        return connection.scalars(
            text(_SELF_UPDATING), {"table": table.name, "schema": table.schema}
        )

    def is_text(
        self, connection: Connection, stored: Column[Any], plain: ColumnClause[Any]
    ) -> bool:
        return super().is_text(connection, stored, plain) and not isinstance(stored.type, SET)

    def committing(self, step: Step, in_revision: bool) -> AbstractContextManager[None]:
        return _autocommit_set_to(step.connection, True)

    @contextmanager
    def locked(self, step: Step) -> Iterator[None]:
        connection = step.connection
        with _autocommit_set_to(connection, False):
            self.execute(step, f"LOCK TABLES {ddl.in_schema(step, step.table)} WRITE")
            try:
                yield
            finally:
                with suppress(SQLAlchemyError):
                    connection.exec_driver_sql("UNLOCK TABLES")

    def retrying(self, connection: Connection, send: Callable[[], T]) -> T:
        run = connection.exec_driver_sql
        patience = int(run("SELECT @@lock_wait_timeout").scalar_one())
        deadline = time.monotonic() + patience
        run(f"SET lock_wait_timeout = {min(patience, 1)}")  # whole seconds only
        try:
            for _ in pauses():
                try:
                    return send()
                except DBAPIError as error:
                    if error_code(error) != _LOCK_TIMEOUT or time.monotonic() > deadline:
                        raise
            raise AssertionError("the pauses have no end")
        finally:
            with suppress(SQLAlchemyError):
                run(f"SET lock_wait_timeout = {patience}")

    def trigger_names(self, step: Step) -> Sequence[str]:
        names = {"table": step.table, "schema": step.schema}
        return step.connection.scalars(text(_TRIGGER_NAMES), names).all()

    def create_trigger(self, step: Step, trigger: Trigger) -> None:
        action = "SET " + ", ".join(f"NEW.{column} = NULL" for column in trigger.clears)
        if trigger.message:
            action = f"SIGNAL SQLSTATE '23000' SET MESSAGE_TEXT = {trigger.message}"
        self.execute(
            step,
            f"CREATE TRIGGER {ddl.in_schema(step, trigger.name)} BEFORE {trigger.event} ON"
            f" {ddl.in_schema(step, step.table)} FOR EACH ROW"
            f" IF {VARIABLE} IS NULL AND {trigger.condition} THEN {action}; END IF",
        )

    def changed(self, column: str) -> str:
        # The bytes tell letter case apart, and the values a FLOAT's last digits.
        new, old = f"NEW.{column}", f"OLD.{column}"
        return f"(NOT ({new} <=> {old} AND CAST({new} AS BINARY) <=> CAST({old} AS BINARY)))"

    def as_text(self, sql: str) -> str:
        return f"CAST({sql} AS CHAR)"

    def alter(self, step: Step, clauses: list[str]) -> None:
        super().alter(step, [", ".join(clauses)] if clauses else [])

    def drop_index(self, step: Step, name: str) -> None:
        self.alter(step, [f"DROP INDEX {ddl.quoted(step, name)}"])

    def drop_plaintext(self, step: Step, name: str) -> None:
        self.alter(step, [f"DROP COLUMN {ddl.quoted(step, name)}", _REBUILD])

    def rename_index(self, step: Step, old: str, new: str, column: str, unique: bool) -> None:
        names = f"{ddl.quoted(step, old)} TO {ddl.quoted(step, new)}"
        op.execute(ddl.alter_table(step, f"RENAME INDEX {names}"))

    def editable_text(self, step: Step, column: str | None) -> TableText | None:
        found = super().editable_text(step, column)
        return None if column is None else found

    def apply_text(self, step: Step, text: TableText, column: str | None) -> None:
        part = text.column(column or "")
        assert part is not None
        op.execute(ddl.alter_table(step, f"MODIFY COLUMN {ddl.verbatim(step, part.text.strip())}"))

    def replace_columns(
        self,
        step: Step,
        table: Table,
        columns: Sequence[ddl.NewColumn],
        replaced: Sequence[str],
        indexes: Sequence[Terms],
    ) -> None:
        quoted = partial(ddl.quoted, step)
        old_indexes = (
            tree for name, (tree, _) in sibling_btrees(table).items() if name in replaced
        )
        clauses = [f"DROP INDEX {quoted(str(tree.name))}" for tree in old_indexes]
        clauses += self._dropping_checks(step, replaced)
        clauses += (f"DROP COLUMN {quoted(name)}" for name in replaced)
        create = catalogue.table_text(step.connection, step.table, step.schema)
        for column in columns:
            final = catalogue.inheriting_collation(column.final_definition(step), create)
            clauses.append(f"CHANGE COLUMN {quoted(column.temporary_name)} {final}")
        clauses += (
            f"ADD {'UNIQUE ' if index.unique else ''}INDEX"
            f" {quoted(index_name(step.table, index))} ({quoted(index.column)})"
            for index in indexes
        )
        self.alter(step, [*clauses, _REBUILD] if replaced else clauses)

    def _dropping_checks(self, step: Step, names: Sequence[str]) -> list[str]:
        """Returns the clauses that drop those ciphertext CHECKs which outlive their columns."""
        return []


class MariaDB(_MySQLFamily):
    """MariaDB keeps a column's CHECK in its definition, and drops it whenever that is restated."""

    def keeping_checks(self, connection: Connection, statement: Any) -> Any:
        if not isinstance(statement, MySQLChangeColumn):
            return statement
        table = self.table_text(connection, statement.table_name, statement.schema)
        column = table.column(statement.column_name)
        # JSON's CHECK comes and goes with that type.
        checks = [
            clause.text
            for clause in (column.clauses if column else ())
            if clause.kind == "CHECK" and not clause.bracketed[0].spells("json_valid")
        ]
        if not checks or statement.newname != statement.column_name:
            return statement
        sql = undoubled(str(statement.compile(dialect=connection.dialect)), connection.dialect)
        return text(escaped(" ".join([sql, *checks])))


class MySQL(_MySQLFamily):
    """MySQL keeps a column's CHECK apart from it, and renames no column that has one."""

    def _live_definition(self, step: Step, column: Column[Any]) -> str:
        # To add a CHECK, MySQL would copy the table and block writes meanwhile.
        return ddl.definition(step, ddl.as_stored(step, column))

    def _dropping_checks(self, step: Step, names: Sequence[str]) -> list[str]:
        table = step.reflect()
        create = self.table_text(step.connection, table.name, table.schema)
        found = (d for name in names for d in written_dependents(create, name, "ADD"))
        return [f"DROP CHECK {ddl.quoted(step, d.name)}" for d in found if is_our_check(d)]

    def rename_encrypted_column(self, step: Step, column: Column[Any], new: str) -> None:
        renaming = f"RENAME COLUMN {ddl.quoted(step, column.name)} TO {ddl.quoted(step, new)}"
        adding = f"ADD{ddl.ciphertext_check(step, column, new)}"
        if step.is_offline:
            _rename_offline(step, column.name, renaming, adding)
        elif dropping := self._dropping_checks(step, [column.name]):
            # If it is killed just after this, the step finds no such column and goes on.
            self.alter(step, [*dropping, renaming, adding])
        else:
            super().rename_encrypted_column(step, column, new)


def _rename_offline(step: Step, name: str, renaming: str, adding: str) -> None:
    dialect = step.context.dialect
    building = text(_RENAMING).bindparams(
        rename=undoubled(ddl.alter_table(step, renaming).sql, dialect),
        add=undoubled(f", {adding}", dialect),
        schema=step.schema,
        table=step.table,
        column=undoubled(dialect.identifier_preparer.quote_identifier(name), dialect),
    )
    sql = str(building.compile(dialect=dialect, compile_kwargs={"literal_binds": True}))
    for statement in (sql, "PREPARE renaming FROM @searchcrypt_sql", "EXECUTE renaming"):
        op.execute(ddl.Statement(statement))


@contextmanager
def _autocommit_set_to(connection: Connection, enabled: bool) -> Iterator[None]:
    before = connection.exec_driver_sql("SELECT @@autocommit").scalar_one()
    connection.exec_driver_sql(f"SET autocommit = {int(enabled)}")
    try:
        yield
    finally:
        with suppress(SQLAlchemyError):
            connection.exec_driver_sql(f"SET autocommit = {int(before)}")
