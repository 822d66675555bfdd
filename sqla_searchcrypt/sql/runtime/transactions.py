"""Makes the steps of one statement act as of one moment, at any isolation level."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import TypeVar

from sqlalchemy import Connection, Table, text
from sqlalchemy.exc import DataError, IntegrityError, ProgrammingError, SQLAlchemyError

from sqla_searchcrypt.dialects import database_of
from sqla_searchcrypt.errors import ConcurrentChange
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.runtime.guard import Changed, check_after_failure
from sqla_searchcrypt.sql.runtime.plan import Execution, Plan

T = TypeVar("T")

ATTEMPTS = 6


def autocommits(connection: Connection) -> bool:
    """Returns whether each statement on a connection commits by itself."""
    private.begin(connection)
    return database_of(connection.dialect).autocommits(connection)


def needs_cursor(plan: Plan, connection: Connection) -> bool:
    """Returns whether a report can stream its rows only inside a transaction of its own."""
    is_report = plan.result and plan.result.select.innermost.grouping and plan.result.was_large
    return bool(is_report) and not database_of(connection.dialect).can_stream(connection)


def as_of_one_moment(plan: Plan, execution: Execution, attempt: Callable[[], T]) -> T:
    """Runs `attempt`, which is the look-ups and their statement, until both agree."""

    def in_transaction() -> T:
        execution.parameters = {}
        try:
            with _transaction(plan, execution):
                return attempt()
        except (IntegrityError, DataError, ProgrammingError):
            # A constraint may have stopped it on a row that it should not have touched.
            if plan.is_write:
                check_after_failure(execution)
            raise

    for _ in range(ATTEMPTS):
        with suppress(Changed):
            return execution.enlarging(in_transaction)
    raise ConcurrentChange(
        f"{plan.label}: other transactions changed the rows that this statement depends on during"
        f" each of {ATTEMPTS} tries, and nothing was written. Run it again, narrow it with a"
        ' condition on a plain column, or use isolation_level="REPEATABLE READ"'
    )


@contextmanager
def _transaction(plan: Plan, execution: Execution) -> Iterator[None]:
    """Gives the steps a transaction of their own where they have none, or else sets the guard."""
    connection = execution.connected()
    private.begin(connection)
    database = database_of(connection.dialect)
    database.prepare(connection)
    changes = plan.is_write or plan.locks
    if database.is_outside_transaction(connection):
        # Under a snapshot, a server would fail a write that plaintext lets wait and go on.
        execution.is_guarded = changes and bool(database.recall)
        with _own_transaction(connection, plan.is_write, changes):
            yield
        return
    execution.is_guarded = plan.is_guarded and not database.has_snapshot(connection)
    if not (execution.is_guarded and plan.is_write):
        yield
        return
    with savepoint(connection, "searchcrypt_guard"):
        yield


@contextmanager
def holding_locks(execution: Execution, table: Table) -> Iterator[None]:
    """Makes sure that the rows which are read for a write stay as they are until it has run."""
    connection = execution.connected()
    private.begin(connection)
    database = database_of(connection.dialect)
    if database.is_outside_transaction(connection):
        with _own_transaction(connection, is_write=True, changes=True):
            yield
        return
    if not database.locks_rows:
        # SQLite takes its one write lock with the first write of a transaction.
        execution.execute(table.delete().where(text("0")), {})
    yield


def savepoint(connection: Connection, name: str) -> AbstractContextManager[None]:
    """Undoes the statements of a block if it fails, inside a transaction."""
    release = f"RELEASE SAVEPOINT {name}"
    undo = [f"ROLLBACK TO SAVEPOINT {name}", release]
    return _between(connection, [f"SAVEPOINT {name}"], [release], undo)


def _own_transaction(
    connection: Connection, is_write: bool, changes: bool
) -> AbstractContextManager[None]:
    database = database_of(connection.dialect)
    # The driver would have begun a transaction for this write, and left it open.
    stays_open = is_write and not database.autocommits(connection)
    begin = database.begin_write if changes else database.begin_snapshot
    return _between(connection, begin, [] if stays_open else ["COMMIT"], ["ROLLBACK"])


@contextmanager
def _between(
    connection: Connection, begin: Sequence[str], keep: Sequence[str], undo: Sequence[str]
) -> Iterator[None]:
    for sql in begin:
        private.run_unlogged(connection, sql)
    try:
        yield
        for sql in keep:
            private.run_unlogged(connection, sql)
    except BaseException:
        # A deadlock or a lost connection has undone everything already.
        with suppress(SQLAlchemyError):
            for sql in () if connection.invalidated else undo:
                private.run_unlogged(connection, sql)
        raise
