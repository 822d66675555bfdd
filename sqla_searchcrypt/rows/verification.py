"""Reads rows back after they are written, before their transaction may commit.

A trigger can change any cell of the row, and a lax server can cut a value short. Neither raises
an error, and a ciphertext that differs by one byte never decrypts again.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Select, case, column, func
from sqlalchemy.types import NullType

from sqla_searchcrypt.errors import SearchCryptError
from sqla_searchcrypt.rows.catalogue import StoredColumn, Unheld
from sqla_searchcrypt.rows.ciphertexts import TEXT_STARTS, may_be_ciphertext
from sqla_searchcrypt.rows.mysql_triggers import WAY_OUT
from sqla_searchcrypt.rows.stored import Key, Named, StoredTable, Values, name_of, type_of
from sqla_searchcrypt.rows.watching import Watched


class Verifier:
    def __init__(
        self, stored: StoredTable, writes: Sequence[Named], watched: Watched, unheld: list[Unheld]
    ) -> None:
        self._stored = stored
        self._unheld = unheld
        self._watched = watched
        # A typed column may give back another spelling of its value, so its writer compares it.
        self._written = {
            n: name_of(write)
            for n, write in enumerate(writes)
            if isinstance(type_of(write), NullType)
        }
        cells = [_if_ciphertext(suspect) for suspect in watched.suspects]
        # Without the rewrite's own condition, which a row may stop meeting once it is written.
        self._before = stored.select(watched.names, everywhere=True).add_columns(*cells)
        self._after = self._before.add_columns(*map(column, self._written.values()))

    @contextmanager
    def verifying(self, rows: Mapping[Key, Sequence[Any]]) -> Iterator[None]:
        """Raises unless the block stores the values `rows` and leaves the watched cells alone."""
        watched, keys = self._watched, list(rows)
        others = [*watched.names, *(suspect.name for suspect in watched.suspects)]
        before = self._read(self._before, keys) if others else dict.fromkeys(keys, ())
        yield
        after = self._read(self._after, keys)
        names = [*others, *self._written.values()]
        for key, new in rows.items():
            if key not in after:
                raise self._failure(self._stored.key[0].name)
            expected = (*before[key], *[new[n] for n in self._written])
            if expected == after[key]:
                continue
            for n, (name, was, now) in enumerate(zip(names, expected, after[key], strict=True)):
                is_suspect = len(watched.names) <= n < len(others)
                # NaN is not equal to itself.
                differs = was != now and repr(was) != repr(now)
                if differs and (not is_suspect or may_be_ciphertext(was)):
                    raise self._failure(name)

    def _read(self, statement: Select[Any], keys: list[Key]) -> dict[Key, Values]:
        # A plain read could show an old snapshot. These rows are ours already, and MySQL must
        # not wait for others that its scan passes over.
        return self._stored.lock(statement, keys, wait=False)

    def _failure(self, name: str) -> SearchCryptError:
        advice = "check the column's type and length, and the table's triggers"
        if self._unheld:
            advice = "; ".join(f"{found.problem}; {found.way_out}" for found in self._unheld)
        elif self._stored.is_mysql:
            advice += f". If it is a trigger, then {WAY_OUT}"
        return SearchCryptError(
            f"{self._stored.label}.{name}: the database changed a value as its row was rewritten,"
            f" so the batch was rolled back: {advice}"
        )


def _if_ciphertext(suspect: StoredColumn) -> Any:
    """Leaves most plain values on the server, since they may be large."""
    cell: Any = column(suspect.name)
    if suspect.is_binary:
        return case((func.substr(cell, 1, 1) == b"\x01", cell))
    return case((func.substr(cell, 1, 5).in_(TEXT_STARTS), cell))
