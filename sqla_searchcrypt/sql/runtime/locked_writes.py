"""Runs an UPDATE or a DELETE that needs Python as a read under lock, and then a write by key.

The locks keep the rows as they were read, and a row that came later is not among the keys.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Table

from sqla_searchcrypt.sql.runtime.parameters import Row

# Drivers take at most 32,766 parameters, and PostgreSQL recurses over a list of tuples.
_MOST_KEYS, _MOST_TUPLES = 30_000, 1000


@dataclass
class LockedRead:
    """The SELECT that comes before a write, and the placeholders that its rows fill."""

    query: Any
    """The compiled SELECT, which takes the write's own parameters."""
    table: Table
    names: Sequence[str]
    """The placeholder for each column of the query. The primary key comes first."""
    key_list: str | None
    """Where the query selects nothing but keys, the placeholder for a list of them."""

    def batches(self, rows: Sequence[Sequence[Any]], is_single: bool) -> Iterator[list[Row]]:
        """Yields the placeholders' values for each execution of the write.

        With `is_single`, each execution takes one set of parameters. For no rows there is still
        one, whose NULL key matches nothing, since the application needs its result.
        """
        rows = rows or [(None,) * len(self.names)]
        if self.key_list:
            is_composite = len(self.names) > 1
            keys = [tuple(row) if is_composite else row[0] for row in rows]
            size = _MOST_TUPLES if is_composite else _MOST_KEYS
            for start in range(0, len(keys), size):
                yield [{self.key_list: keys[start : start + size]}]
            return
        found = [dict(zip(self.names, row, strict=True)) for row in rows]
        yield from ([row] for row in found) if is_single else [found]
