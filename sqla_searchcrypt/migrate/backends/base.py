"""What a migration needs of a database, and what it assumes where a backend says nothing."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

from alembic import op
from alembic.runtime.migration import MigrationContext
from sqlalchemy import (
    Column,
    ColumnClause,
    Connection,
    Dialect,
    Enum,
    Executable,
    Index,
    MetaData,
    String,
    Table,
    select,
)
from sqlalchemy.exc import DBAPIError
from sqlalchemy.schema import CreateIndex, conv
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.ciphertext_check import is_ciphertext_check
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import index_name
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate import alembic_internals, ddl
from sqla_searchcrypt.migrate.backends.dependent import Dependent
from sqla_searchcrypt.migrate.backends.table_text import TableText
from sqla_searchcrypt.migrate.backends.trigger import PREFIX, Trigger
from sqla_searchcrypt.migrate.reflected import sibling_btrees
from sqla_searchcrypt.migrate.step import Step

T = TypeVar("T")


class Loss(NamedTuple):
    """An SQL condition that holds for the values which would not survive being read."""

    condition: Any
    problem: str
    hint: str
    is_readable: bool = True
    """Whether drivers can read the value. If not, some fail, and others return the nearest one."""


class RevisionTransaction(Protocol):
    """Makes a revision safe to kill, where Alembic's own transaction does not."""

    def send(self, statement: Any, send: Callable[[], Any]) -> Any: ...

    def finish(self) -> None: ...

    def abandon(self) -> None: ...


class Backend:
    """Reads one database's catalogue, and changes its tables."""

    commits_ddl = False
    """Whether each DDL statement commits at once, so that a revision needs a journal."""
    needs_foreign_key_indexes = False
    """Whether a foreign key's only index cannot be dropped."""
    pads_char = False
    """Whether a CHAR(n) value comes back padded with spaces."""
    ignores_trailing_spaces = False
    """Whether even the binary collations ignore trailing spaces, and CHAR(n) drops them."""
    damages_bytes_in_text = False
    """Whether a text column's character set changes or cuts the bytes that are written to it."""
    has_column_triggers = True
    """Whether a trigger can tell which columns an UPDATE assigns."""

    def __init__(self, name: str) -> None:
        self.name = name

    # The catalogue

    def dependents(
        self, connection: Connection, table: Table, names: Collection[str]
    ) -> list[Dependent]:
        """Lists what depends on these columns, but for what this package has made."""
        own = {str(tree.name) for tree, _ in sibling_btrees(table).values()}
        found = self._distinct_dependents(connection, table, names)
        own.update(d.name for d in found if PREFIX in d.name)
        return [d for d in found if d.name not in own and not is_our_check(d)]

    def has_ciphertext_check(self, connection: Connection, table: Table, name: str) -> bool:
        """Tells whether a column has the CHECK that keeps plaintext out of an encrypted one."""
        return any(map(is_our_check, self._distinct_dependents(connection, table, [name])))

    def _distinct_dependents(
        self, connection: Connection, table: Table, names: Collection[str]
    ) -> list[Dependent]:
        stored = sorted(name for name in names if name in table.c)
        return list(dict.fromkeys(self._dependents(connection, table, stored))) if stored else []

    def _dependents(
        self, connection: Connection, table: Table, names: Sequence[str]
    ) -> Iterable[Dependent]:
        return ()

    def table_text(
        self, connection: Connection, table: str, schema: str | None
    ) -> TableText | None:
        """Returns the table's CREATE statement, or None if the database keeps none."""
        return None

    def is_same_definition(self, written: str, reflected: str) -> bool:
        """Tells whether reflection has kept all of a column's definition in `table_text`."""
        return written.split() == reflected.split()

    def ancestors(self, connection: Connection, table: Table) -> Sequence[Any]:
        """Lists the name and schema of each table that this one inherits from, topmost first."""
        return ()

    def copied_from_parent(self, connection: Connection, table: Table) -> list[str] | None:
        """Names a partition's copies of its parent's indexes. Any other table gives None."""
        return None

    def has_children(self, connection: Connection, table: Table) -> bool:
        """Tells whether the table is partitioned into other tables, or others inherit from it."""
        return False

    def self_updating_columns(self, connection: Connection, table: Table) -> Iterable[str]:
        """Names the ON UPDATE timestamps, which keep their value only if it is written back."""
        return ()

    # Values

    def is_text(
        self, connection: Connection, stored: Column[Any], plain: ColumnClause[Any]
    ) -> bool:
        """Tells whether the database compares a column's values under a collation."""
        return isinstance(stored.type, String) and not isinstance(stored.type, Enum)

    def takes_as_equal(self, connection: Connection, union: Executable, is_ascii: bool) -> bool:
        """Tells whether a UNION of two texts drops one of them as a duplicate."""
        # The column's character set may have no accents. An error here ends no transaction.
        with suppress(DBAPIError):
            return len(connection.execute(union).all()) < 2
        return False

    def losses(self, value: Any, type_: TypeEngine[Any], dialect: Dialect) -> Iterable[Loss]:
        """Lists the ways in which a driver may misread an SQL expression of this type."""
        return ()

    def can_add_with_default(self, default: str) -> bool:
        """Tells whether ADD COLUMN accepts this SQL as the default."""
        return True

    # Transactions and locks

    def begin_transaction(self, connection: Connection) -> RevisionTransaction | None:
        """Begins a revision's transaction, if Alembic's own would not cover DDL."""
        return None

    def intercept_batches(
        self, context: MigrationContext, connection: Connection
    ) -> Callable[[], None]:
        """Takes over the batches that rebuild a table, and returns the function that stops that."""
        return lambda: None

    def keeping_checks(self, connection: Connection, statement: Any) -> Any:
        """Returns one of Alembic's statements in a form that drops no CHECK by accident."""
        return statement

    def committing(self, step: Step, in_revision: bool) -> AbstractContextManager[None]:
        """Lets each batch of rows commit, unless that would split a revision's transaction."""
        if not in_revision and alembic_internals.owns_transaction(step.context):
            return step.context.autocommit_block()
        return nullcontext()

    def locked(self, step: Step) -> AbstractContextManager[None]:
        """Shuts other connections out of the table. On SQLite, the transaction has done so."""
        return nullcontext()

    def retrying(self, connection: Connection, send: Callable[[], T]) -> T:
        """Sends DDL that waits for its lock only briefly, again and again until it gets it.

        While DDL waits for one open transaction, every later reader and writer waits behind it.
        """
        return send()

    # Triggers

    def trigger_names(self, step: Step) -> Sequence[str]:
        return ()

    def create_trigger(self, step: Step, trigger: Trigger) -> None:
        raise NotImplementedError

    def drop_trigger(self, step: Step, name: str) -> None:
        self.execute(step, f"DROP TRIGGER IF EXISTS {ddl.in_schema(step, name)}")

    def past_triggers(self, step: Step) -> AbstractContextManager[None]:
        """Lets this connection's rewrites change the plaintext alone."""
        return nullcontext()

    def changed(self, column: str) -> str:
        """Returns a trigger's SQL for whether a quoted column has changed, under no collation."""
        return f"(NEW.{column} IS NOT OLD.{column} COLLATE BINARY)"

    def as_text(self, sql: str) -> str:
        return f"CAST({sql} AS text)"

    # DDL

    def execute(self, step: Step, sql: str) -> None:
        """Runs DDL past the journal, since the step itself can tell what is done."""
        self.retrying(step.connection, partial(step.connection.execute, ddl.Statement(sql)))

    def build_index(self, step: Step, name: str, columns: Sequence[str], unique: bool) -> None:
        """Creates a B-tree unless it exists, and lets writes go on meanwhile if it can."""
        if name not in {index.name for index in step.reflect().indexes}:
            self.execute(step, self._index_sql(step, name, columns, unique))

    def _index_sql(self, step: Step, name: str, columns: Sequence[str], unique: bool) -> str:
        table = Table(step.table, MetaData(), *map(Column, columns), schema=step.schema)
        index = Index(conv(name), *table.c, unique=unique)
        return str(CreateIndex(index).compile(dialect=step.context.dialect))

    def drop_index(self, step: Step, name: str) -> None:
        self.execute(step, f"DROP INDEX {ddl.in_schema(step, name)}")

    def add_checked(self, step: Step, column: Column[Any]) -> None:
        """Adds an encrypted column unless it exists, and reads no row while it blocks the table."""
        if column.name not in step.reflect().c:
            self.alter(step, [f"ADD COLUMN {self._live_definition(step, column)}"])

    def _live_definition(self, step: Step, column: Column[Any]) -> str:
        stored = ddl.definition(step, ddl.as_stored(step, column))
        return stored + ddl.ciphertext_check(step, column)

    def set_nullable(self, step: Step, column: Column[Any]) -> None:
        """Gives a column from `add_checked` its declared nullability, while writes go on."""
        self.alter(step, [f"MODIFY COLUMN {self._live_definition(step, column)}"])

    def add_missing(self, step: Step, columns: Iterable[Column[Any]]) -> None:
        """Adds those of these columns that an interrupted run has not added."""
        stored, clauses = step.reflect().c, []
        for column in columns:
            if column.name not in stored:
                clauses.append(f"ADD COLUMN {ddl.definition(step, ddl.as_stored(step, column))}")
            elif step.connection.scalar(select(1).where(stored[column.name].is_not(None)).limit(1)):
                raise SchemaError(f"{step.description}: the table already has {column.name}")
        self.alter(step, clauses)

    def alter(self, step: Step, clauses: list[str]) -> None:
        """Runs ALTER TABLE past the journal, since the step's own state says what is done."""
        for clause in clauses:
            self.execute(step, ddl.alter_table(step, clause).sql)

    def add_column(self, step: Step, column: Column[Any]) -> None:
        stored = ddl.as_stored(step, column)
        if isinstance(column.type, Encrypted):
            added = ddl.definition(step, stored) + ddl.ciphertext_check(step, column)
            op.execute(ddl.alter_table(step, f"ADD COLUMN {added}"))
        else:
            op.add_column(step.table, stored, schema=step.schema)

    def drop_columns(self, step: Step, names: Sequence[str], indexes: Sequence[Terms]) -> None:
        """Drops these columns, and the siblings of these indexes."""
        names = [*(index.column for index in indexes), *names]
        self._drop_indexes_first(step, names, indexes)
        for name in names:
            op.drop_column(step.table, name, schema=step.schema)

    def _drop_indexes_first(
        self, step: Step, names: Sequence[str], indexes: Sequence[Terms]
    ) -> None:
        # SQLite drops no indexed column. MySQL would rebuild the table for one, and give up as soon
        # as a concurrent write was refused as a duplicate.
        if step.is_offline:
            found = [index_name(step.table, index) for index in indexes]
        else:
            found = [
                str(tree.name)
                for n, (tree, _) in sibling_btrees(step.reflect()).items()
                if n in names
            ]
        for name in found:
            op.drop_index(conv(name), step.table, schema=step.schema)

    def drop_plaintext(self, step: Step, name: str) -> None:
        """Drops a plain column whose values are now encrypted in another."""
        self.alter(step, [f"DROP COLUMN {ddl.quoted(step, name)}"])

    def rename_index(self, step: Step, old: str, new: str, column: str, unique: bool) -> None:
        op.drop_index(conv(old), step.table, schema=step.schema)
        op.create_index(conv(new), step.table, [column], unique=unique, schema=step.schema)

    def rename_encrypted_column(self, step: Step, column: Column[Any], new: str) -> None:
        """Renames an encrypted column with its CHECK, unless an interrupted run has done so."""
        if step.is_offline or column.name in step.reflect().c or new not in step.reflect().c:
            ddl.rename_column(step, column.name, new)

    def editable_text(self, step: Step, column: str | None) -> TableText | None:
        """Returns the CREATE statement, if only an edit of it reaches a constraint in `column`."""
        return self.table_text(step.connection, step.table, step.schema)

    def apply_text(self, step: Step, text: TableText, column: str | None) -> None:
        """Makes the table as an edit of its `editable_text` describes it."""
        raise NotImplementedError

    def temporary_definition(self, step: Step, table: Table, column: ddl.NewColumn) -> str:
        """Returns the SQL that defines a new column for as long as it is being filled."""
        return ddl.definition(step, column.temporary())

    def replace_columns(
        self,
        step: Step,
        table: Table,
        columns: Sequence[ddl.NewColumn],
        replaced: Sequence[str],
        indexes: Sequence[Terms],
    ) -> None:
        """Drops the `replaced` columns, and gives the filled ones their names and constraints."""
        if replaced:
            self.drop_columns(step, replaced, [])
        for column in columns:
            ddl.rename_column(step, column.temporary_name, column.name)
            self._constrain(step, table, column)
        for index in indexes:
            ddl.create_btree(step, index)

    def _constrain(self, step: Step, table: Table, column: ddl.NewColumn) -> None:
        if check := ddl.ciphertext_check(step, column.declared):
            self.alter(step, [f"ADD{check}"])
        default = getattr(column.stored.server_default, "arg", None)
        op.alter_column(
            step.table,
            column.name,
            nullable=None if column.stored.nullable else False,
            server_default=False if default is None else default,
            comment=column.stored.comment or False,
            schema=step.schema,
        )


def pauses() -> Iterator[None]:
    """Yields before each try for a lock, and sleeps in between so that others catch up."""
    pause = 0.1
    while True:
        yield
        time.sleep(pause)
        pause = min(2 * pause, 2)


def is_our_check(dependent: Dependent) -> bool:
    """Tells whether a dependent is the CHECK that keeps plaintext out of an encrypted column."""
    return any(map(is_ciphertext_check, (dependent.clause, *dependent.statements)))
