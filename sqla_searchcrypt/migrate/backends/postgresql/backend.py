"""Migrates PostgreSQL, where a revision is one transaction."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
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
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.natives import type_on
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate import ddl
from sqla_searchcrypt.migrate.backends.base import Backend, Loss
from sqla_searchcrypt.migrate.backends.dependent import Dependent
from sqla_searchcrypt.migrate.backends.postgresql import catalogue, queries
from sqla_searchcrypt.migrate.backends.postgresql.losses import losses
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.sql_words import escaped, undoubled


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
        step.connection.execute(ddl.Statement(f"LOCK TABLE {ddl.in_schema(step, step.table)}"))
        row_security = "on" if run("SHOW row_security").scalar() == "on" else "off"
        # This makes it an error for a policy to hide a row.
        run("SET LOCAL row_security = off")
        # A table with deferred checks pending cannot be altered.
        run("SET CONSTRAINTS ALL IMMEDIATE")
        yield
        run(f"SET LOCAL row_security = {row_security}")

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


def _domain(step: Step, column: ddl.NewColumn) -> str:
    type_ = column.stored.type
    return type_.compile(dialect=step.context.dialect) if isinstance(type_, DOMAIN) else ""
