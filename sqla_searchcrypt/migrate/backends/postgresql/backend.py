"""Migrates PostgreSQL, where a revision is one transaction."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy import (
    Column,
    ColumnClause,
    Connection,
    Dialect,
    Executable,
    Table,
    cast,
    false,
    func,
    select,
)
from sqlalchemy.dialects.postgresql import DOMAIN, OID
from sqlalchemy.exc import DBAPIError
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.natives import type_on
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import shortened
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate import ddl
from sqla_searchcrypt.migrate.backends.base import Backend, Loss, T, pauses
from sqla_searchcrypt.migrate.backends.dependent import Dependent
from sqla_searchcrypt.migrate.backends.postgresql import catalogue, queries
from sqla_searchcrypt.migrate.backends.postgresql.losses import losses
from sqla_searchcrypt.migrate.backends.trigger import Trigger
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.rows.failures import error_code
from sqla_searchcrypt.sql.runtime.transactions import autocommits
from sqla_searchcrypt.sql_words import escaped, undoubled

_LOCK_WAIT = "300ms"
_LOCK_TIMEOUT = "55P03"
_IS_WAITED_FOR = """SELECT EXISTS (
    SELECT FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY(pg_blocking_pids(pid)))"""
_TRIGGER_NAMES = "SELECT CAST(tgname AS text) FROM pg_trigger WHERE tgrelid = (TABLE root)"
_IS_PARTITIONED = "SELECT 1 FROM pg_class WHERE oid = (TABLE root) AND relkind = 'p'"
_CHILDREN = "SELECT 1 FROM pg_inherits WHERE inhparent = (TABLE root)"
_BYPASS = "searchcrypt.rewriting"
_IS_VALID = """
SELECT indisvalid FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid
WHERE indrelid = (TABLE root) AND relname = :name"""


class PostgreSQL(Backend):
    pads_char = True

    def _dependents(
        self, connection: Connection, table: Table, names: Sequence[str]
    ) -> Iterable[Dependent]:
        return catalogue.dependents(connection, table, names)

    def ancestors(self, connection: Connection, table: Table) -> Sequence[Any]:
        return catalogue.query(connection, table, queries.ANCESTORS)

    def copied_from_parent(self, connection: Connection, table: Table) -> list[str] | None:
        found = catalogue.query(connection, table, queries.COPIES)
        return list(found[0][0]) if found else None

    def has_children(self, connection: Connection, table: Table) -> bool:
        return bool(catalogue.query(connection, table, _CHILDREN))

    def is_text(
        self, connection: Connection, stored: Column[Any], plain: ColumnClause[Any]
    ) -> bool:
        types = sa.table("pg_type", sa.column("oid"), sa.column("typcategory"), schema="pg_catalog")
        type_ = func.pg_typeof(select(plain).where(false()).scalar_subquery())
        category = select(types.c.typcategory).where(types.c.oid == cast(type_, OID))
        return connection.scalar(category) in ("S", b"S")

    def takes_as_equal(self, connection: Connection, union: Executable, is_ascii: bool) -> bool:
        encoding = connection.scalar(select(func.current_setting("server_encoding")))
        return (is_ascii or encoding == "UTF8") and len(connection.execute(union).all()) < 2

    def losses(self, value: Any, type_: TypeEngine[Any], dialect: Dialect) -> Iterable[Loss]:
        return losses(value, type_on(dialect, type_))

    @contextmanager
    def locked(self, step: Step) -> Iterator[None]:
        # A row that the passes cannot see would lose its value, so none may be hidden from them.
        run = step.connection.exec_driver_sql
        if run("SHOW transaction_isolation").scalar() != "read committed":
            raise SchemaError(
                f"{step.description} could miss the newest rows at this isolation level;"
                " run migrations at READ COMMITTED"
            )
        self.execute(step, f"LOCK TABLE {ddl.in_schema(step, step.table)}")
        row_security = "on" if run("SHOW row_security").scalar() == "on" else "off"
        # This makes it an error for a policy to hide a row.
        run("SET LOCAL row_security = off")
        # A table with deferred checks pending cannot be altered.
        run("SET CONSTRAINTS ALL IMMEDIATE")
        yield
        run(f"SET LOCAL row_security = {row_security}")

    def retrying(self, connection: Connection, send: Callable[[], T]) -> T:
        run = connection.exec_driver_sql
        if run("SHOW lock_timeout").scalar() == "0":  # or else the user has chosen how to wait
            for _ in pauses():
                try:
                    with _brief_lock_waits(connection):
                        return send()
                except DBAPIError as error:
                    if error_code(error) != _LOCK_TIMEOUT:
                        raise
                if run(_IS_WAITED_FOR).scalar():
                    break  # It may be a deadlock, which the server notices only in a longer wait.
        return send()

    def trigger_names(self, step: Step) -> Sequence[str]:
        return _scalars(step, _TRIGGER_NAMES)

    def create_trigger(self, step: Step, trigger: Trigger) -> None:
        action = "".join(f"NEW.{column} := NULL; " for column in trigger.clears)
        if trigger.message:
            action = f"RAISE check_violation USING MESSAGE = {trigger.message};"
        # A condition in WHEN would forbid changing the columns' types.
        function = f"{ddl.in_schema(step, trigger.name)}()"
        self.execute(
            step,
            f"CREATE OR REPLACE FUNCTION {function} RETURNS trigger LANGUAGE plpgsql"
            f" AS $searchcrypt$ BEGIN IF {trigger.condition}"
            f" AND current_setting('{_BYPASS}', true) IS DISTINCT FROM 'on'"
            f" THEN {action} END IF; RETURN NEW; END $searchcrypt$",
        )
        self.execute(
            step,
            f"CREATE TRIGGER {trigger.name} BEFORE {trigger.events} ON"
            f" {ddl.in_schema(step, step.table)} FOR EACH ROW EXECUTE FUNCTION {function}",
        )

    def drop_trigger(self, step: Step, name: str) -> None:
        self.execute(step, f"DROP TRIGGER {name} ON {ddl.in_schema(step, step.table)}")
        self.execute(step, f"DROP FUNCTION IF EXISTS {ddl.in_schema(step, name)}()")

    @contextmanager
    def past_triggers(self, step: Step) -> Iterator[None]:
        step.connection.exec_driver_sql(f"SET {_BYPASS} = 'on'")
        try:
            yield
        finally:
            with suppress(DBAPIError):  # A failed transaction takes the setting with it.
                step.connection.exec_driver_sql(f"RESET {_BYPASS}")

    def changed(self, column: str) -> str:
        # As text, since some types have no equality.
        new, old = (self.as_text(f"{row}.{column}") for row in ("NEW", "OLD"))
        return f'({new} COLLATE "C" IS DISTINCT FROM {old})'

    def build_index(self, step: Step, name: str, columns: Sequence[str], unique: bool) -> None:
        if not autocommits(step.connection) or _scalars(step, _IS_PARTITIONED):
            return super().build_index(step, name, columns, unique)
        # These wait for open transactions too, but nobody waits behind them.
        found = _scalars(step, _IS_VALID, name=name)
        if found == [False]:  # left by an interrupted run
            step.connection.execute(
                ddl.Statement(f"DROP INDEX CONCURRENTLY {ddl.in_schema(step, name)}")
            )
        if found != [True]:
            sql = self._index_sql(step, name, columns, unique)
            step.connection.execute(ddl.Statement(sql.replace("INDEX", "INDEX CONCURRENTLY", 1)))
        return None

    def add_checked(self, step: Step, column: Column[Any]) -> None:
        name = ddl.quoted(step, shortened(f"{step.table}_{column.name}_check"))
        if column.name not in step.reflect().c:
            added = ddl.definition(step, ddl.as_stored(step, column))
            check = f"CONSTRAINT {name}{ddl.ciphertext_check(step, column)} NOT VALID"
            self.alter(step, [f"ADD COLUMN {added}, ADD {check}"])
        self._validate(step, name)
        if column.comment:
            op.alter_column(step.table, column.name, comment=column.comment, schema=step.schema)

    def set_nullable(self, step: Step, column: Column[Any]) -> None:
        quoted = ddl.quoted(step, column.name)
        if column.nullable:
            return self.alter(step, [f"ALTER COLUMN {quoted} DROP NOT NULL"])
        # With a valid CHECK as proof, SET NOT NULL reads no row under its lock.
        name = ddl.quoted(step, shortened(f"{step.table}_{column.name}_filled"))
        proof = f"ADD CONSTRAINT {name} CHECK ({quoted} IS NOT NULL) NOT VALID"
        self.alter(step, [f"DROP CONSTRAINT IF EXISTS {name}, {proof}"])
        self._validate(step, name)
        return self.alter(step, [f"ALTER COLUMN {quoted} SET NOT NULL", f"DROP CONSTRAINT {name}"])

    def _validate(self, step: Step, constraint: str) -> None:
        """Checks the rows under a lock that stops no reader or writer."""
        step.connection.execute(ddl.alter_table(step, f"VALIDATE CONSTRAINT {constraint}"))

    def add_column(self, step: Step, column: Column[Any]) -> None:
        super().add_column(step, column)
        if column.comment and isinstance(column.type, Encrypted):
            op.alter_column(step.table, column.name, comment=column.comment, schema=step.schema)

    def _drop_indexes_first(
        self, step: Step, names: Sequence[str], indexes: Sequence[Terms]
    ) -> None:
        """Drops nothing, since PostgreSQL drops a column's indexes with the column."""

    def rename_index(self, step: Step, old: str, new: str, column: str, unique: bool) -> None:
        names = f"{ddl.in_schema(step, old)} RENAME TO {ddl.quoted(step, new)}"
        op.execute(ddl.Statement(f"ALTER INDEX {names}"))

    def temporary_definition(self, step: Step, table: Table, column: ddl.NewColumn) -> str:
        if not (domain := _domain(step, column)):
            return super().temporary_definition(step, table, column)
        # A domain may forbid an unfilled row's NULL, so the column starts as the type under it.
        name = undoubled(domain, step.context.dialect)
        base = catalogue.query(step.connection, table, queries.BASE_TYPE, type=name)[0][0]
        return f"{ddl.quoted(step, column.temporary_name)} {ddl.verbatim(step, str(base))}"

    def replace_columns(
        self,
        step: Step,
        table: Table,
        columns: Sequence[ddl.NewColumn],
        replaced: Sequence[str],
        indexes: Sequence[Terms],
    ) -> None:
        kept = [column.name for column in columns if column.name in replaced]
        grants = [
            sql
            for name in kept
            for (sql,) in catalogue.query(step.connection, table, queries.GRANTS, column=name)
        ]
        super().replace_columns(step, table, columns, replaced, indexes)
        for sql in grants:
            op.execute(escaped(sql))

    def _constrain(self, step: Step, table: Table, column: ddl.NewColumn) -> None:
        if domain := _domain(step, column):
            self.alter(step, [f"ALTER COLUMN {ddl.quoted(step, column.name)} TYPE {domain}"])
        super()._constrain(step, table, column)


def _scalars(step: Step, sql: str, **parameters: Any) -> list[Any]:
    table = Table(step.table, sa.MetaData(), schema=step.schema)
    return [row[0] for row in catalogue.query(step.connection, table, sql, **parameters)]


@contextmanager
def _brief_lock_waits(connection: Connection) -> Iterator[None]:
    """Limits lock waits inside the block, and keeps the transaction usable if the block fails."""
    run = connection.exec_driver_sql
    if autocommits(connection):
        before = [f"SET lock_timeout = '{_LOCK_WAIT}'"]
        after = undo = ["SET lock_timeout = 0"]
    else:
        before = ["SAVEPOINT searchcrypt_ddl", f"SET LOCAL lock_timeout = '{_LOCK_WAIT}'"]
        after = ["SET LOCAL lock_timeout = 0", "RELEASE searchcrypt_ddl"]
        undo = ["ROLLBACK TO searchcrypt_ddl", "RELEASE searchcrypt_ddl"]
    for sql in before:
        run(sql)
    try:
        yield
    except BaseException:
        with suppress(sa.exc.SQLAlchemyError):
            for sql in undo:
                run(sql)
        raise
    for sql in after:
        run(sql)


def _domain(step: Step, column: ddl.NewColumn) -> str:
    type_ = column.stored.type
    return type_.compile(dialect=step.context.dialect) if isinstance(type_, DOMAIN) else ""
