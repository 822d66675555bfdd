"""Keeps a rewrite from looking like an edit: no trigger should restamp or copy its rows.

Each database has its own way. All of them leave the triggers on for other connections, and none
can lose a trigger if the process is killed.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext

from sqlalchemy import Connection, Table

from sqla_searchcrypt.rows import mysql_triggers, postgresql_triggers, sqlite_triggers
from sqla_searchcrypt.rows.catalogue import Unheld
from sqla_searchcrypt.sql.types.storage import MYSQL

__all__ = ["Unheld", "held_off", "unheld_triggers", "warn_of_triggers"]


def unheld_triggers(
    connection: Connection, table: Table, writes: Collection[str] | None = None
) -> list[Unheld]:
    """What will still react when this connection rewrites the columns `writes`, or any column.

    Only the table's name and schema matter. `str()` of each item says what happens and the way
    out. `rewrite_rows` holds off everything else by itself, and keeps MySQL's ON UPDATE stamps.
    """
    if connection.dialect.name == "postgresql":
        return postgresql_triggers.unheld(connection, table, writes)
    if connection.dialect.name in MYSQL:
        return mysql_triggers.unheld(connection, table, writes)
    return []


def warn_of_triggers(
    connection: Connection, table: Table, writes: Collection[str] | None = None
) -> list[Unheld]:
    found = unheld_triggers(connection, table, writes)
    for unheld in found:
        warnings.warn(str(unheld), stacklevel=1)
    return found


def held_off(
    connection: Connection,
    table: Table,
    writes: Collection[str] | None = None,
    *,
    briefly: bool = False,
) -> AbstractContextManager[None]:
    """Holds off, for the UPDATEs inside the block, all that `unheld_triggers` does not list.

    Use it inside a transaction, and roll back if the block raises: that is what restores the
    triggers then. `briefly` is for a short transaction that will be tried again, and should give
    up on a lock sooner than keep the application waiting.
    """
    if connection.dialect.name == "postgresql":
        return postgresql_triggers.held_off(connection, table, writes, briefly)
    if connection.dialect.name in MYSQL:
        return mysql_triggers.held_off(connection)
    if connection.dialect.name == "sqlite":
        return sqlite_triggers.held_off(connection, table)
    return nullcontext()
