"""Makes a revision one transaction on SQLite."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sqlalchemy import Connection
from sqlalchemy.exc import OperationalError
from sqlalchemy.schema import DropTable

from sqla_searchcrypt.migrate.backends.sqlite.rebuilding import pragma, refuse_cascades
from sqla_searchcrypt.migrate.stopping import MigrationStopped


class Transaction:
    """A transaction that covers DDL too, before which Python's driver would begin none."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        driver: Any = connection.connection.driver_connection
        self._driver = driver
        self._is_ours = not driver.in_transaction
        # With foreign keys on, the DROP TABLE of a rebuild would cascade into other tables.
        wanted = {"secure_delete": 1} | ({"foreign_keys": 0} if self._is_ours else {})
        self._before = {name: pragma(connection, name) for name in wanted}
        self._set(wanted)
        if self._is_ours:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        self._orphans_before = self._orphans()

    def send(self, statement: Any, send: Callable[[], Any]) -> Any:
        if isinstance(statement, DropTable):
            table = statement.element
            refuse_cascades(self._connection, table.name, self._connection.schema_for_object(table))
        return send()

    def finish(self) -> None:
        if self._orphans() > self._orphans_before:
            self.abandon()
            raise MigrationStopped(
                "this revision would leave rows whose foreign keys refer to nothing, since SQLite"
                " cascades nothing while it runs; delete those rows in it too"
            )
        self._end("COMMIT")

    def abandon(self) -> None:
        self._end("ROLLBACK")

    def _orphans(self) -> int:
        """Counts the rows that break a foreign key, if this class has turned those off."""
        if self._before.get("foreign_keys"):
            with suppress(OperationalError):  # SQLite cannot check a key that is declared wrongly
                return len(self._connection.exec_driver_sql("PRAGMA foreign_key_check").all())
        return 0

    def _end(self, statement: str) -> None:
        if self._is_ours and self._driver.in_transaction:
            self._send(statement)
        self._set(self._before)

    def _set(self, pragmas: dict[str, int]) -> None:
        for name, value in pragmas.items():
            self._send(f"PRAGMA {name} = {int(value)}")

    def _send(self, sql: str) -> None:
        # TableHistory SQLAlchemy, which may be in the middle of its own rollback.
        cursor = self._connection.connection.cursor()
        cursor.execute(sql)
        cursor.close()
