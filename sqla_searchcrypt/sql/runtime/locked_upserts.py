"""Runs an upsert whose SET or WHERE needs Python.

There is no row to lock until one exists, so the upsert itself finds it. The first run inserts, or
else locks the row in its way, leaves it as it is, and notes its key and values in the session.
Python computes from those, and a second run updates the row that has that key.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Table

from sqla_searchcrypt.sql.runtime.fetching import Fetch
from sqla_searchcrypt.sql.runtime.packing import unpack
from sqla_searchcrypt.sql.runtime.parameters import Row


@dataclass
class LockedUpsert:
    """A note is a token, the row's key, a `|`, and the packed leaves of `fetch`."""

    table: Table
    fetch: Fetch
    fetches: Sequence[Fetch]
    names: Sequence[str]
    """The placeholder for each output of `fetch`."""
    key_name: str
    token_name: str

    def start(self) -> Row:
        """Returns the placeholders' values for a run that updates no row."""
        return {
            **dict.fromkeys(self.names),
            self.key_name: "",
            self.token_name: os.urandom(8).hex(),
        }

    def after(self, sent: Row, note: str, parameters: Any) -> Row | None:
        """Returns the placeholders' values for the next run, or None if the upsert is done."""
        token = sent[self.token_name]
        if not note.startswith(token):
            return None
        key, _, packed = note.removeprefix(token).partition("|")
        fetch, (_, rows) = self.fetch, unpack(packed, self.fetches, self.fetch.label)
        for batch in fetch.finish([fetch.batch(rows, parameters)], parameters):
            if batch.size:
                values = (batch[output][0] for output in fetch.outputs)
                return (
                    self.start() | dict(zip(self.names, values, strict=True)) | {self.key_name: key}
                )
        return None  # The row does not meet the WHERE.
