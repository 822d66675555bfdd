"""Makes a revision resumable on MariaDB, where every DDL statement commits at once.

A table notes how far each step and each statement got. It lasts from the revision's start until
the commit that stamps the revision.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from hashlib import md5, sha256
from typing import Any

from alembic.runtime.migration import MigrationContext
from sqlalchemy import Column, Connection, MetaData, String, Table, func, inspect, select
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from sqla_searchcrypt.migrate.schema_map import translated
from sqla_searchcrypt.migrate.stopping import MigrationStopped
from sqla_searchcrypt.rows.failures import error_code

JOURNAL_TABLE = "searchcrypt_progress"
STARTED, DONE, VERIFIED = "started", "done", "verified"

_LOCK_WAIT_SECONDS = 24 * 3600
# What the server answers to DDL whose table, column, index or key is already there, or gone.
_ALREADY_APPLIED = (1050, 1051, 1054, 1060, 1061, 1068, 1091, 1146, 1176, 1826, 3821, 3822, 3940)
_DUPLICATE_FOREIGN_KEY = "errno: 121"
_IF_REBUILT = f"If the database has since been restored or rebuilt, drop the table {JOURNAL_TABLE}"
_SETS_UP_SESSION = re.compile(r"\s*(SET|USE|SELECT)\b", re.IGNORECASE)


def _journal_table(context: MigrationContext) -> Table:
    return Table(
        JOURNAL_TABLE,
        MetaData(),
        Column("step", String(64), primary_key=True),
        Column("state", String(32), nullable=False),
        schema=context.version_table_schema,
        mysql_engine="InnoDB",
    )


def is_unfinished(context: MigrationContext) -> bool:
    journal, connection = _journal_table(context), context.bind
    schema = translated(connection, journal.schema)
    if connection is None or not inspect(connection).has_table(journal.name, schema):
        return False
    return bool(connection.scalar(select(func.count()).where(journal.c.state != VERIFIED)))


def refuse_unfinished(context: MigrationContext) -> None:
    """Refuses to autogenerate from a schema left part-way, which no other database would match."""
    if is_unfinished(context):
        raise MigrationStopped(
            "a revision has stopped part-way on this database: correct the rows or its script, and"
            f" run it again first. {_IF_REBUILT}"
        )


class Journal:
    def __init__(self, context: MigrationContext, connection: Connection) -> None:
        self._context = context
        self._connection = connection
        self._table = _journal_table(context)
        self._lock = _lock_name(connection)
        self._heads = self._wait_for_other_runs()
        self._table.create(connection, checkfirst=True)
        self._states: dict[str, str] = {
            row.step: row.state for row in connection.execute(select(self._table))
        }
        self.is_resumed = any(state != VERIFIED for state in self._states.values())
        self._seen: Counter[str] = Counter()
        self._scope = ""

    def _wait_for_other_runs(self) -> list[str]:
        # The server finishes a killed client's ALTER, and only then lets go of that client's lock.
        heads = sorted(self._context.get_current_heads())
        locked = self._connection.scalar(select(func.get_lock(self._lock, _LOCK_WAIT_SECONDS)))
        self._commit()
        if not locked or heads != sorted(self._context.get_current_heads()):
            self._connection.execute(select(func.release_lock(self._lock)))
            raise MigrationStopped("another migration was running on this database; run this again")
        return heads

    def run(
        self, description: str, settings: str, work: Callable[[str], None], shape: Callable[[], str]
    ) -> None:
        """Calls `work` with the step's name, unless an earlier run finished that step.

        A finished step's note has the `shape` that it found, so that it shows if it was undone.
        """
        step = self._name(f"{description} {settings}")
        found = shape()
        done = f"{DONE} {sha256(found.encode()).hexdigest()[:16]}"
        if self.state(step) == done:
            raise MigrationStopped(
                f"{description} is noted as finished, but the table is as it was before."
                f" {_IF_REBUILT}"
            )
        if not (self.state(step) or "").startswith(DONE):
            self._scope = step
            try:
                work(step)
            finally:
                self._scope = ""
            self.mark(step, DONE if shape() == found else done)

    def state(self, step: str) -> str | None:
        return self._states.get(step)

    def mark(self, step: str, state: str | None) -> None:
        self._write(step, state)
        self._commit()

    def finish(self) -> None:
        """Drops the journal. The DROP first commits, which empties it and stamps the revision at
        once.
        """
        self._connection.execute(self._table.delete())
        self._table.drop(self._connection)
        self.abandon()

    def abandon(self) -> None:
        with suppress(SQLAlchemyError):
            self._connection.execute(select(func.release_lock(self._lock)))

    def _name(self, description: str) -> str:
        """Names a step by content and not by position so a script can be mended between runs."""
        scoped = repr((self._heads, self._scope, description))
        self._seen[scoped] += 1
        return sha256(f"{scoped} {self._seen[scoped]}".encode()).hexdigest()

    def send(self, statement: Any, send: Callable[[], Any]) -> Any:
        target = getattr(getattr(statement, "table", None), "name", None)
        dialect = self._connection.dialect
        sql = statement if isinstance(statement, str) else str(statement.compile(dialect=dialect))
        if target == self._context.version_table or _SETS_UP_SESSION.match(sql):
            return send()
        step, result = self._name(sql), None
        state = self.state(step)
        if state == DONE:
            return None
        # DDL commits this mark as it starts. Any other statement commits together with DONE.
        self._write(step, STARTED)
        try:
            result = send()
        except DBAPIError as error:
            if state != STARTED or not _says_already_applied(error):
                if not error.connection_invalidated:
                    self.mark(step, state)
                raise
        self.mark(step, DONE)
        return result

    def _write(self, step: str, state: str | None) -> None:
        self._connection.execute(self._table.delete().where(self._table.c.step == step))
        self._states.pop(step, None)
        if state:
            self._connection.execute(self._table.insert().values(step=step, state=state))
            self._states[step] = state

    def _commit(self) -> None:
        # As SQL, since Alembic still means to commit the transaction object that it holds.
        self._connection.exec_driver_sql("COMMIT")


def _lock_name(connection: Connection) -> str:
    """Names this database's lock. The digest only shortens it and MySQL has no md5() of its own."""
    database = connection.scalar(select(func.database())) or ""
    return f"searchcrypt_{md5(database.encode(), usedforsecurity=False).hexdigest()}"


def _says_already_applied(error: DBAPIError) -> bool:
    is_known = error_code(error) in map(str, _ALREADY_APPLIED)
    return is_known or _DUPLICATE_FOREIGN_KEY in str(error.orig)
