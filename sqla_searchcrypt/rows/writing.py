"""Writes rows so that only their representation changes: with no trigger, stamp or damage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from sqlalchemy import Connection, Table

from sqla_searchcrypt.rows.catalogue import readable_columns
from sqla_searchcrypt.rows.stored import Key, Named, StoredTable, name_of
from sqla_searchcrypt.rows.triggers import held_off, warn_of_triggers
from sqla_searchcrypt.rows.updates import Updates
from sqla_searchcrypt.rows.verification import Verifier
from sqla_searchcrypt.rows.watching import Watched, refuse_what_cannot_be_undone
from sqla_searchcrypt.sql.types.storage import MYSQL


class Writer:
    """Making one warns of the triggers that it cannot hold off."""

    def __init__(
        self, connection: Connection, table: Table, reads: Sequence[Named], writes: Sequence[Named]
    ) -> None:
        self._connection, self._table = connection, table
        self._names = names = [name_of(write) for write in writes]
        unheld = warn_of_triggers(connection, table, names)
        # MySQL shows a trigger only to users who may change it, so there one may always fire.
        may_fire = unheld or connection.dialect.name in MYSQL
        columns = readable_columns(connection, table) if may_fire else []
        watched = Watched.of(table, columns, reads, names)
        refuse_what_cannot_be_undone(connection, table, names, watched, unheld)
        stamps = [c.name for c in columns if c.is_stamp and c.name not in names]
        stored = StoredTable(connection, table, [*writes, *(c.name for c in columns)])
        self._updates = Updates(stored, writes, stamps)
        self._verifier = Verifier(stored, writes, watched, unheld)

    def without_triggers(self, *, briefly: bool) -> AbstractContextManager[None]:
        """Enter it before locking any row, since it may have to wait for the table."""
        return held_off(self._connection, self._table, self._names, briefly=briefly)

    def write(self, rows: Mapping[Key, Sequence[Any]]) -> None:
        """The rows must be locked. If it raises, the caller rolls back."""
        with self._verifier.verifying(rows):
            self._updates.write([(*key, *new) for key, new in rows.items()])
