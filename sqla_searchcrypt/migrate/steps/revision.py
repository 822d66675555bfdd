"""Sees to it that a killed revision can simply be run again.

On PostgreSQL and SQLite it is one transaction. On MariaDB a journal skips what was done.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from alembic import op
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Connection, event
from sqlalchemy.schema import ExecutableDDLElement

from sqla_searchcrypt.migrate import alembic_internals, schema_map
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.checks import write_guard
from sqla_searchcrypt.migrate.journal import Journal, is_unfinished
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.migrate.stopping import stopping
from sqla_searchcrypt.rows.failures import explained

_begun: WeakKeyDictionary[MigrationContext, _Revision] = WeakKeyDictionary()


class _Revision:
    """Lasts until Alembic stamps the revision, or rolls it back."""

    def __init__(self, context: MigrationContext, connection: Connection) -> None:
        self._context, self._connection = context, connection
        self._backend = backend = backend_of(context.dialect)
        self.journal = Journal(context, connection) if backend.commits_ddl else None
        self._guard = self.journal or backend.begin_transaction(connection)
        self._stop_intercepting = alembic_internals.intercept(context, self._send)
        self._stop_batches = backend.intercept_batches(context, connection)
        self._callbacks = context.on_version_apply_callbacks
        context.on_version_apply_callbacks = (*self._callbacks, self.finish)
        event.listen(connection, "rollback", self._abandon, once=True)

    def _send(self, statement: Any, send_any: Callable[[Any], Any]) -> Any:
        """Sends one of Alembic's statements, and keeps the values of rows out of its errors."""
        statement = schema_map.in_translated_schema(self._connection, statement)
        guard, final = self._guard, self._backend.keeping_checks(self._connection, statement)
        send = partial(send_any, final)
        if _blocks_while_waiting(statement):
            send = partial(self._backend.retrying, self._connection, send)
        with stopping():
            return explained(
                _described(statement), partial(guard.send, statement, send) if guard else send
            )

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


def _blocks_while_waiting(statement: Any) -> bool:
    options = getattr(getattr(statement, "element", None), "dialect_kwargs", {})
    is_concurrent = dict(options).get("postgresql_concurrently")
    return isinstance(statement, ExecutableDDLElement) and not is_concurrent


def _described(statement: Any) -> str:
    """Describes a statement by its kind and its subject's names, since its SQL may hold values."""
    subject = getattr(statement, "element", statement)
    table = getattr(subject, "table_name", None) or getattr(subject, "table", None)
    names = [getattr(table, "name", table), getattr(subject, "name", None)]
    named = ".".join(name for name in names if isinstance(name, str))
    return f"{type(statement).__name__} on {named}" if named else "a statement of this revision"


def begin(context: MigrationContext) -> _Revision | None:
    """Makes the running revision safe to kill, unless that has been done already."""
    alembic_internals.require()
    if not context.as_sql and context.bind and context not in _begun:
        _begun[context] = _Revision(context, context.bind)
    return _begun.get(context)


def has_begun(context: MigrationContext) -> bool:
    return context in _begun


def is_resumed(context: MigrationContext) -> bool:
    """Tells whether an earlier run of this revision has left changes behind."""
    if revision := _begun.get(context):
        return bool(revision.journal and revision.journal.is_resumed)
    return backend_of(context.dialect).commits_ddl and is_unfinished(context)


def committing(step: Step) -> AbstractContextManager[None]:
    """Lets each batch of rows commit, unless that would split a revision's transaction."""
    return backend_of(step.context.dialect).committing(step, step.context in _begun)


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
    """Runs one operation. A `repeatable` one does no harm twice, so it needs no transaction.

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
