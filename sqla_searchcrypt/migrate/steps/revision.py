"""Sees to it that a killed revision can simply be run again.

On PostgreSQL and SQLite it is one transaction. On MariaDB a journal skips what was done.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from alembic import op
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Connection, Table, event, select, table
from sqlalchemy.exc import NoSuchTableError, SQLAlchemyError

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate import alembic_internals, schema_map, write_guard
from sqla_searchcrypt.migrate.reflected import reflect, trees
from sqla_searchcrypt.migrate.steps import batch_edits
from sqla_searchcrypt.migrate.steps.batch_repair import BatchRepair
from sqla_searchcrypt.migrate.steps.column_checks import keeping_checks
from sqla_searchcrypt.migrate.steps.journal import Journal, is_unfinished
from sqla_searchcrypt.migrate.steps.sqlite_transaction import Transaction
from sqla_searchcrypt.migrate.stopping import MigrationStopped, stopping
from sqla_searchcrypt.rows.failures import explained
from sqla_searchcrypt.sql.types.storage import MYSQL

TEMPORARY = "_searchcrypt_"
"""Starts the name of a column that is being filled."""

_begun: WeakKeyDictionary[MigrationContext, _Revision] = WeakKeyDictionary()


class _Revision:
    """Lasts until Alembic stamps the revision, or rolls it back."""

    def __init__(self, context: MigrationContext, connection: Connection) -> None:
        self._context, self._connection = context, connection
        dialect = context.dialect.name
        self.journal = Journal(context, connection) if dialect in MYSQL else None
        self._guard = Transaction(connection) if dialect == "sqlite" else self.journal
        self._stop_intercepting = alembic_internals.intercept(context, self._send)
        self._stop_batches: Callable[[], None] = lambda: None
        if dialect == "sqlite":
            self._stop_batches = alembic_internals.take_batches(context, self._edit)
        self._callbacks = context.on_version_apply_callbacks
        context.on_version_apply_callbacks = (*self._callbacks, self.finish)
        event.listen(connection, "rollback", self._abandon, once=True)

    def _send(self, statement: Any, send_any: Callable[[Any], Any]) -> Any:
        """A constraint that is put on a decrypted column would quote the values that break it."""
        statement = schema_map.in_translated_schema(self._connection, statement)
        guard, final = self._guard, keeping_checks(self._connection, statement)
        send = partial(send_any, final)
        with stopping():
            return explained(
                _described(statement), partial(guard.send, statement, send) if guard else send
            )

    def _edit(self, batch: Any, rebuild: Callable[[], None]) -> None:
        subject = f"batch_alter_table() on {batch.table_name}"
        with stopping(), schema_map.resolved(self._connection, batch.schema) as schema:
            batch.schema = schema
            edit = partial(batch_edits.carry_out, self._connection, batch)
            if not explained(subject, edit):
                explained(subject, lambda: BatchRepair(self._connection, batch).run(rebuild))

    def finish(self, **stamp: Any) -> None:
        if self._leave() and self._guard:
            with stopping():
                self._guard.finish()

    def _abandon(self, connection: Connection) -> None:
        if self._leave() and self._guard and not connection.invalidated:
            self._guard.abandon()

    def _leave(self) -> bool:
        if _begun.get(self._context) is not self:
            return False
        del _begun[self._context]
        self._stop_intercepting()
        self._stop_batches()
        self._context.on_version_apply_callbacks = self._callbacks
        return True


def _described(statement: Any) -> str:
    """Its kind and its subject's names. Its SQL may hold values."""
    subject = getattr(statement, "element", statement)
    table = getattr(subject, "table_name", None) or getattr(subject, "table", None)
    names = [getattr(table, "name", table), getattr(subject, "name", None)]
    named = ".".join(name for name in names if isinstance(name, str))
    return f"{type(statement).__name__} on {named}" if named else "a statement of this revision"


def begin(context: MigrationContext) -> _Revision | None:
    """Safe to repeat."""
    alembic_internals.require()
    if not context.as_sql and context.bind and context not in _begun:
        _begun[context] = _Revision(context, context.bind)
    return _begun.get(context)


def is_resumed(context: MigrationContext) -> bool:
    """Whether an earlier run of this revision has left changes behind."""
    if revision := _begun.get(context):
        return bool(revision.journal and revision.journal.is_resumed)
    return context.dialect.name in MYSQL and is_unfinished(context)


@dataclass
class Step:
    """One operation on one table."""

    context: MigrationContext
    table: str
    schema: str | None
    """As the database knows it, after any `schema_translate_map`."""
    declared_schema: str | None
    """As the script gives it."""
    description: str
    journal: Journal | None = None
    name: str = ""

    @property
    def is_offline(self) -> bool:
        return self.context.as_sql

    @property
    def is_mysql(self) -> bool:
        return self.context.dialect.name in MYSQL

    @property
    def connection(self) -> Connection:
        if self.is_offline or self.context.bind is None:
            raise MigrationStopped(
                f"{self.description} has to read the database, which --sql cannot do, so the SQL"
                " above is incomplete; run this revision without --sql"
            )
        return self.context.bind

    def reflect(self) -> Table:
        with suppress(NoSuchTableError):
            return reflect(self.connection, self.table, self.schema)
        raise SchemaError(f"{self.description}: there is no such table")

    def has_rows(self) -> bool:
        any_row = select(1).select_from(table(self.table, schema=self.schema)).limit(1)
        return not self.is_offline and self.connection.scalar(any_row) is not None

    def shape(self) -> str:
        """The table's columns and B-trees, but for those that are still being filled."""
        with suppress(SchemaError):
            stored = self.reflect()
            columns = (f"{c.name} {c.type!r}" for c in stored.c if not c.name.startswith(TEMPORARY))
            return repr(sorted([*columns, *(str(tree.name) for tree, _ in trees(stored).values())]))
        return ""

    @property
    def state(self) -> str | None:
        """What an earlier, interrupted run noted of this step."""
        return self.journal.state(self.name) if self.journal else None

    def note(self, state: str | None) -> None:
        if self.journal:
            self.journal.mark(self.name, state)

    @contextmanager
    def committing(self) -> Iterator[None]:
        """Lets each batch of rows commit, unless that would split a revision's transaction."""
        connection = self.connection
        if self.is_mysql:
            with autocommit(connection, True):
                yield
        elif self.context not in _begun and alembic_internals.owns_transaction(self.context):
            with self.context.autocommit_block():
                yield
        else:
            yield


@contextmanager
def autocommit(connection: Connection, enabled: bool) -> Iterator[None]:
    """On MariaDB."""
    before = connection.exec_driver_sql("SELECT @@autocommit").scalar_one()
    connection.exec_driver_sql(f"SET autocommit = {int(enabled)}")
    try:
        yield
    finally:
        with suppress(SQLAlchemyError):
            connection.exec_driver_sql(f"SET autocommit = {int(before)}")


def run_step(
    operation: str,
    table: str,
    schema: str | None,
    column: str | None,
    work: Callable[[Step], None],
    *,
    settings: str = "",
    repeatable: bool = False,
) -> None:
    """A `repeatable` step does no harm when it runs twice, so it needs no transaction.

    An interrupted run has finished a step only if it did so with the same `settings`.
    """
    context = op.get_context()
    actual = schema_map.translated(context.bind, schema)
    label = ".".join(filter(None, (actual, table, column)))
    step = Step(context, table, actual, schema, f"{operation}() on {label}")

    def named(name: str) -> None:
        step.name = name
        work(step)

    with stopping():
        alembic_internals.require()
        revision = _begun.get(context) if repeatable else begin(context)
        step.journal = revision.journal if revision else None
        run = partial(work, step)
        if step.journal:
            run = partial(step.journal.run, step.description, settings, named, step.shape)
        with schema_map.resolved(context.bind, schema), write_guard.paused(context, table):
            explained(step.description, run)
        if revision and context.opts.get("fn") is None:
            revision.finish()  # called outside any revision, so no stamp will follow
