"""What is particular to SQLite."""

from __future__ import annotations

from functools import partial
from hashlib import sha256
from typing import Any

from sqlalchemy import Connection

from sqla_searchcrypt.dialects.base import Database
from sqla_searchcrypt.sql.compat import private

_PREPARED = "searchcrypt_functions"


class SQLite(Database):
    """Every transaction on SQLite sees one state of the file, and one writer locks all of it."""

    ignores_negative_limits = True
    begin_write = ("BEGIN IMMEDIATE",)

    def prepare(self, connection: Connection) -> None:
        if _PREPARED not in connection.info:
            adapted: Any = connection.connection.dbapi_connection
            adapted.create_function("searchcrypt_sha256", 1, _sha256, deterministic=True)
            notes = connection.info[_PREPARED] = {"last": ""}
            adapted.create_function("searchcrypt_note", 1, partial(_note, notes))

    def noted(self, connection: Connection) -> str:
        return str(connection.info[_PREPARED]["last"])

    def autocommits(self, connection: Connection) -> bool:
        # An application may turn off the driver's transactions and emit BEGIN from an event.
        driver = private.driver_connection(connection)
        unmanaged = driver.isolation_level is None or getattr(driver, "autocommit", None) is True
        return unmanaged and not driver.in_transaction

    def is_outside_transaction(self, connection: Connection) -> bool:
        # The driver begins one only for a write.
        driver = private.driver_connection(connection)
        return not driver.in_transaction

    def has_snapshot(self, connection: Connection) -> bool:
        return True


def _sha256(text: str) -> bytes:
    return sha256(text.encode()).digest()


def _note(notes: dict[str, str], text: str) -> str:
    notes["last"] = text
    return text
