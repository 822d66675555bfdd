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
from sqlalchemy import Column, Enum, Table, func, select
from sqlalchemy.exc import SQLAlchemyError

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import InvalidValue, SchemaError, SearchCryptError
from sqla_searchcrypt.indexes.fingerprints import shortened
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate import ddl
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.step import TEMPORARY, Step
from sqla_searchcrypt.migrate.steps.filling import Indexing, Passes, ValueCopy, describe_key
from sqla_searchcrypt.migrate.steps.revision import committing

_PREPARED = "prepared"


class ColumnSwap:
    def __init__(
        self,
        step: Step,
        work: ValueCopy | Indexing,
        columns: Sequence[Column[Any]] = (),
        indexes: Sequence[Terms] = (),
        replaced: Sequence[str] = (),
        definition: str = "",
    ) -> None:
        """Plans the swap. `definition` is that of the one new column, as the database once wrote
        it.
        """
        self._step, self._backend = step, backend_of(step.context.dialect)
        self._work = work
        self._indexes = indexes
        self._replaced = replaced
        self._new = [_new_column(step, c, ddl.as_stored(step, c), definition) for c in columns]
        self._new += (_new_column(step, c, c, "") for c in map(ddl.sibling, indexes))
        self._names = {column.name: column.temporary_name for column in self._new}

    def run(self) -> None:
        step = self._step
        if step.is_offline:
            for column in self._new:
                op.add_column(step.table, column.temporary(), schema=step.schema)
        if self._backend.commits_ddl:
            self._run_in_stages()
            return
        with self._backend.locked(step):
            passes = self._prepare(step.reflect())
            passes.fill(step.connection)
            if isinstance(self._work, ValueCopy):
                passes.compare(step.connection)
            self._switch(passes.table)

    def _run_in_stages(self) -> None:
        step = self._step
        table = step.reflect()
        if step.state == _PREPARED and not _leftovers(table):
            return  # killed just after the switch
        passes = self._prepare(table)
        step.note(_PREPARED)
        try:
            with committing(step):
                passes.fill(step.connection)
            with self._backend.locked(step):
                passes.compare(step.connection, under_table_lock=True)
                self._switch(passes.table)
        except SearchCryptError:
            with suppress(SQLAlchemyError):
                step.note(None)
                self._backend.alter(step, [self._dropping(name) for name in self._names.values()])
            raise

    def _prepare(self, table: Table) -> Passes:
        self._check(table)
        step = self._step
        for type_ in (column.stored.type for column in self._new):
            if isinstance(type_, Enum) and not isinstance(type_, Encrypted):
                type_.create(step.connection, checkfirst=True)
        clauses = [
            f"ADD COLUMN {self._backend.temporary_definition(step, table, column)}"
            for column in self._new
            if column.temporary_name not in table.c
        ]
        clauses += [self._dropping(n) for n in _leftovers(table) if n not in self._names.values()]
        self._backend.alter(step, clauses)
        return Passes(step.reflect(), self._work, self._names)

    def _check(self, table: Table) -> None:
        for name in self._replaced:
            if name not in table.c:
                raise SchemaError(f"{table.fullname} has no column {name}; check existing=")
        for column in self._new:
            if column.name in table.c and column.name not in self._replaced:
                raise SchemaError(f"{table.fullname} already has a column {column.name}")

    def _switch(self, table: Table) -> None:
        self._refuse_duplicates(table)
        self._backend.replace_columns(self._step, table, self._new, self._replaced, self._indexes)

    def _refuse_duplicates(self, table: Table) -> None:
        """Names two rows that a unique index would refuse, which the database could not do."""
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

    def _dropping(self, name: str) -> str:
        return f"DROP COLUMN {ddl.quoted(self._step, name)}"


def _new_column(
    step: Step, declared: Column[Any], stored: Column[Any], written: str
) -> ddl.NewColumn:
    # With its type in its name, a column left by another version of the script is not reused.
    digest = sha256(stored.type.compile(dialect=step.context.dialect).encode()).hexdigest()[:6]
    temporary = shortened(f"{TEMPORARY}{digest}_{stored.name}")
    return ddl.NewColumn(stored.name, temporary, declared, stored, written)


def _leftovers(table: Table) -> list[str]:
    return [column.name for column in table.c if column.name.startswith(TEMPORARY)]
