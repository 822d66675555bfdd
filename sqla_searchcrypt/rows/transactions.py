"""Begins and ends each batch's transaction."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from sqlalchemy import Select
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from sqla_searchcrypt.rows.failures import Contended, error_code, guarded
from sqla_searchcrypt.rows.stored import Key, StoredTable, Values
from sqla_searchcrypt.sql.runtime.transactions import autocommits

T = TypeVar("T")

_PAUSES = (0.01, 0.05, 0.1, 0.2, 0.5, 1, 2, 4)
# MariaDB's answer in a transaction that has touched an Aria table.
_NO_SAVEPOINTS = "1178"


class Transactions:
    """One for each batch if `commit` is set or the connection autocommits, or else the caller's."""

    def __init__(self, stored: StoredTable, commit: bool) -> None:
        self._stored = stored
        self._connection = stored.connection
        self._autocommits = autocommits(self._connection)
        self.are_short = commit or self._autocommits

    def read(self, statement: Select[Any]) -> list[tuple[Key, Values]]:
        if self._autocommits:
            return self._stored.fetch(statement)
        return self._run(lambda: self._stored.fetch(statement))

    def write(self, work: Callable[[], T]) -> T:
        """Runs `work` in a transaction, in which the rows that it locks stay locked.

        If it raises, nothing that it did is kept, whatever the caller goes on to commit.
        """

        def locked() -> T:
            if self._autocommits:
                self._connection.exec_driver_sql("BEGIN")
            self._stored.backend.take_write_lock(self._stored.key[0])
            return work() if self.are_short else self._in_savepoint(work)

        return self._run(locked)

    def _in_savepoint(self, work: Callable[[], T]) -> T:
        run = self._connection.exec_driver_sql
        undo, keep = "ROLLBACK TO SAVEPOINT searchcrypt", "RELEASE SAVEPOINT searchcrypt"
        try:
            run("SAVEPOINT searchcrypt")
        except DBAPIError as error:
            if error_code(error) != _NO_SAVEPOINTS:
                raise
            undo, keep = "ROLLBACK", ""
        try:
            result = work()
        except BaseException:
            # A deadlock or a lost connection has undone the whole transaction already.
            with suppress(SQLAlchemyError):
                run(undo)
            raise
        if keep:
            run(keep)
        return result

    def _run(self, work: Callable[[], T]) -> T:
        if not self.are_short:
            return guarded(self._connection, self._stored.label, work)
        for pause in _PAUSES:
            with suppress(Contended):
                return self._attempt(work)
            time.sleep(pause)
        return self._attempt(work)

    def _attempt(self, work: Callable[[], T]) -> T:
        try:
            result = guarded(self._connection, self._stored.label, work)
            guarded(self._connection, self._stored.label, self._commit)
        except BaseException:
            # The first error says more than a failure to roll back after it.
            with suppress(DBAPIError):
                self._roll_back()
            raise
        return result

    def _commit(self) -> None:
        if self._autocommits:
            self._connection.exec_driver_sql("COMMIT")
        else:
            self._connection.commit()

    def _roll_back(self) -> None:
        if self._autocommits and not self._connection.invalidated:
            self._connection.exec_driver_sql("ROLLBACK")
        else:
            self._connection.rollback()
