"""Replaces columns with new ones, so that no one ever sees a column that is half filled.

The new columns are filled under temporary names. With the table locked, they are compared with
their source, and then take their real names as the old ones are dropped: in one transaction, or
on MariaDB in one statement.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from hashlib import sha256
from typing import Any

from alembic import op
from sqlalchemy import Column, Enum, Table, func, quoted_name, select
from sqlalchemy.dialects.postgresql import DOMAIN
from sqlalchemy.exc import SQLAlchemyError

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import InvalidValue, SchemaError, SearchCryptError
from sqla_searchcrypt.indexes.fingerprints import index_name, shortened
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate.catalogue import on_mysql, on_postgresql
from sqla_searchcrypt.migrate.catalogue.table_text import Part
from sqla_searchcrypt.migrate.reflected import trees
from sqla_searchcrypt.migrate.steps import ddl, sqlite
from sqla_searchcrypt.migrate.steps.filling import Indexing, Move, Passes, describe_key
from sqla_searchcrypt.migrate.steps.locking import locked
from sqla_searchcrypt.migrate.steps.revision import TEMPORARY, Step
from sqla_searchcrypt.rows.sql_words import escaped, undoubled

_PREPARED = "prepared"


class Swap:
    def __init__(
        self,
        step: Step,
        work: Move | Indexing,
        columns: Sequence[Column[Any]] = (),
        indexes: Sequence[Terms] = (),
        replaced: Sequence[str] = (),
        definition: str = "",
    ) -> None:
        """`definition` is that of the one new column, as the database once wrote it."""
        self._written = {column.name: definition for column in columns if definition}
        self._step = step
        self._columns = {column.name: column for column in columns}
        self._work = work
        self._indexes = indexes
        self._replaced = replaced
        self._new = [*(ddl.as_stored(step, c) for c in columns), *map(ddl.sibling, indexes)]
        self._names = {column.name: self._temporary_name(column) for column in self._new}

    def _temporary_name(self, column: Column[Any]) -> str:
        # With its type in its name, a column left by another version of the script is not reused.
        type_ = column.type.compile(dialect=self._step.context.dialect)
        digest = sha256(type_.encode()).hexdigest()[:6]
        return shortened(f"{TEMPORARY}{digest}_{column.name}")

    def _temporary(self, column: Column[Any]) -> Column[Any]:
        return Column(self._names[column.name], column.type)

    def run(self) -> None:
        step = self._step
        if step.is_offline:
            for column in self._new:
                op.add_column(step.table, self._temporary(column), schema=step.schema)
        if step.is_mysql:
            self._run_in_stages()
            return
        with locked(step):
            passes = self._prepare(step.reflect())
            passes.fill(step.connection)
            if isinstance(self._work, Move):
                passes.compare(step.connection)
            self._refuse_duplicates(passes.table)
            self._switch(passes.table)

    def _run_in_stages(self) -> None:
        step = self._step
        table = step.reflect()
        if step.state == _PREPARED and not _leftovers(table):
            return  # killed just after the switch
        passes = self._prepare(table)
        step.note(_PREPARED)
        try:
            with step.committing():
                passes.fill(step.connection)
            with locked(step):
                passes.compare(step.connection, under_table_lock=True)
                self._refuse_duplicates(passes.table)
                self._switch_at_once(passes.table)
        except SearchCryptError:
            with suppress(SQLAlchemyError):
                step.note(None)
                self._alter([self._dropping(name) for name in self._names.values()])
            raise

    def _prepare(self, table: Table) -> Passes:
        self._check(table)
        step = self._step
        is_sqlite = step.context.dialect.name == "sqlite"  # it can add no CHECK later
        for column in self._new:
            if isinstance(column.type, Enum) and not isinstance(column.type, Encrypted):
                column.type.create(step.connection, checkfirst=True)
        clauses = [
            f"ADD COLUMN {self._temporary_definition(table, column)}"
            + (self._guard(column, self._names[column.name]) if is_sqlite else "")
            for column in self._new
            if self._names[column.name] not in table.c
        ]
        clauses += [self._dropping(n) for n in _leftovers(table) if n not in self._names.values()]
        self._alter(clauses)
        return Passes(step.reflect(), self._work, self._names)

    def _temporary_definition(self, table: Table, column: Column[Any]) -> str:
        """Gives a column the type under its domain, which may forbid an unfilled row's NULL."""
        step = self._step
        if not (domain := self._domain(column)):
            return ddl.definition(step, self._temporary(column))
        base = on_postgresql.base_type(
            step.connection, table, undoubled(domain, step.context.dialect)
        )
        return f"{ddl.quoted(step, self._names[column.name])} {ddl.verbatim(step, base)}"

    def _domain(self, column: Column[Any]) -> str:
        is_domain = isinstance(column.type, DOMAIN)
        return column.type.compile(dialect=self._step.context.dialect) if is_domain else ""

    def _check(self, table: Table) -> None:
        for name in self._replaced:
            if name not in table.c:
                raise SchemaError(f"{table.fullname} has no column {name}; check existing=")
        for column in self._new:
            if column.name in table.c and column.name not in self._replaced:
                raise SchemaError(f"{table.fullname} already has a column {column.name}")

    def _refuse_duplicates(self, table: Table) -> None:
        """The database would refuse them too, but could not say which rows they are."""
        connection = self._step.connection
        for index in (index for index in self._indexes if index.unique):
            terms = table.c[self._names[index.column]]
            repeated = select(terms).where(terms.is_not(None)).group_by(terms)
            term = connection.scalar(repeated.having(func.count() > 1).limit(1))
            if term is not None:
                pair = select(*table.primary_key).where(terms == term).order_by(*table.primary_key)
                first, second = (describe_key(table, k) for k in connection.execute(pair.limit(2)))
                raise InvalidValue(
                    f"{index.label}: the rows with {first} and with {second} are equal under the"
                    f" unique index {index.column}; change one of them, and run this again"
                )

    def _switch(self, table: Table) -> None:
        step, dialect = self._step, self._step.context.dialect.name
        kept = [column.name for column in self._new if column.name in self._replaced]
        grants = []
        if dialect == "postgresql":
            grants = [sql for n in kept for sql in on_postgresql.grants(step.connection, table, n)]
        quoted = sqlite.quoted_names(step.connection, table) if dialect == "sqlite" else ()
        if dialect == "sqlite":  # it drops no column that is UNIQUE
            bare = dict.fromkeys(self._replaced, lambda part: part.without("UNIQUE"))
            sqlite.edit_columns(step.connection, table, bare)
        if self._replaced:
            ddl.drop_columns(step, self._replaced, [])
        for column in self._new:
            name = quoted_name(str(column.name), True) if column.name in quoted else column.name
            ddl.rename_column(step, self._names[column.name], name)
            self._constrain(table, column)
        for index in self._indexes:
            ddl.create_tree(step, index)
        for sql in grants:
            op.execute(escaped(sql))

    def _constrain(self, table: Table, column: Column[Any]) -> None:
        step, default = self._step, getattr(column.server_default, "arg", None)
        if step.context.dialect.name == "sqlite":
            final = Part(self._definition(column), "sqlite").definition
            sqlite.edit_columns(
                step.connection, table, {column.name: lambda p: p.defined_as(final)}
            )
        else:
            if domain := self._domain(column):
                self._alter([f"ALTER COLUMN {ddl.quoted(step, column.name)} TYPE {domain}"])
            if guard := self._guard(column, column.name):
                self._alter([f"ADD{guard}"])
            op.alter_column(
                step.table,
                column.name,
                nullable=None if column.nullable else False,
                server_default=False if default is None else default,
                comment=column.comment or False,
                schema=step.schema,
            )

    def _definition(self, column: Column[Any]) -> str:
        step = self._step
        if written := self._written.get(column.name):
            return f"{ddl.quoted(step, column.name)} {ddl.verbatim(step, written)}"
        return ddl.definition(step, column) + self._guard(column, column.name)

    def _guard(self, column: Column[Any], name: str) -> str:
        return ddl.guard(self._step, self._columns.get(column.name, column), name)

    def _switch_at_once(self, table: Table) -> None:
        step = self._step
        clauses = [
            f"DROP INDEX {ddl.quoted(step, str(tree.name))}"
            for name, (tree, _) in trees(table).items()
            if name in self._replaced
        ]
        clauses += ddl.dropping_guards(step, self._replaced)
        clauses += map(self._dropping, self._replaced)
        create = on_mysql.table_text(step.connection, step.table, step.schema)
        for column in self._new:
            final = on_mysql.inheriting_collation(self._definition(column), create)
            clauses.append(f"CHANGE COLUMN {ddl.quoted(step, self._names[column.name])} {final}")
        clauses += (
            f"ADD {'UNIQUE ' if index.unique else ''}INDEX"
            f" {ddl.quoted(step, index_name(step.table, index))} ({ddl.quoted(step, index.column)})"
            for index in self._indexes
        )
        # Without FORCE, InnoDB may only hide a dropped column and keep its values.
        self._alter([*clauses, "FORCE"] if self._replaced else clauses)

    def _dropping(self, name: str) -> str:
        return f"DROP COLUMN {ddl.quoted(self._step, name)}"

    def _alter(self, clauses: list[str]) -> None:
        """Past the journal, since the step's own state says what is done."""
        step = self._step
        for changes in [", ".join(clauses)] if step.is_mysql and clauses else clauses:
            sql = f"ALTER TABLE {ddl.in_schema(step, step.table)} {changes}"
            step.connection.execute(ddl.Statement(sql))


def _leftovers(table: Table) -> list[str]:
    return [column.name for column in table.c if column.name.startswith(TEMPORARY)]
