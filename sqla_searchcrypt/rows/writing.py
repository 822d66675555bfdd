"""Writes rows so that only their representation changes: with no trigger, stamp or damage."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from sqlalchemy import Connection, Table

from sqla_searchcrypt.rows.backends import backend_of
from sqla_searchcrypt.rows.backends.base import ActiveTrigger
from sqla_searchcrypt.rows.stored import Key, Named, StoredTable, name_of
from sqla_searchcrypt.rows.updates import Updates
from sqla_searchcrypt.rows.verification import Verifier, Watched, refuse_what_cannot_be_undone


class Writer:
    """Writes and verifies batches. It warns, as it is made, of triggers that it cannot disable."""

    def __init__(
        self, connection: Connection, table: Table, reads: Sequence[Named], writes: Sequence[Named]
    ) -> None:
        self._backend, self._table = backend_of(connection), table
        self._names = names = [name_of(write) for write in writes]
        triggers = warn_of_triggers(connection, table, names)
        may_fire = triggers or self._backend.hidden_trigger_hint
        columns = self._backend.readable_columns(table) if may_fire else []
        watched = Watched.of(table, columns, reads, names)
        refuse_what_cannot_be_undone(connection, table, names, watched, triggers)
        stamps = [c.name for c in columns if c.is_stamp and c.name not in names]
        stored = StoredTable(connection, table, [*writes, *(c.name for c in columns)])
        self._updates = Updates(stored, writes, stamps)
        self._verifier = Verifier(stored, writes, watched, triggers)

    def without_triggers(self, *, briefly: bool) -> AbstractContextManager[None]:
        """Disables the triggers. Enter it before locking any row, as it may wait for the table."""
        return self._backend.triggers_disabled(self._table, self._names, briefly)

    def write(self, rows: Mapping[Key, Sequence[Any]]) -> None:
        """Writes rows that are already locked. If it raises, the caller rolls back."""
        with self._verifier.verifying(rows):
            self._updates.write([(*key, *new) for key, new in rows.items()])


def warn_of_triggers(
    connection: Connection, table: Table, writes: list[str]
) -> list[ActiveTrigger]:
    """Warns of each trigger that a rewrite of these columns cannot disable, and returns them."""
    found = backend_of(connection).active_triggers(table, writes)
    for trigger in found:
        warnings.warn(str(trigger), stacklevel=1)
    return found
