"""Shares a table's rows between processes that never talk to each other."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime
from hashlib import blake2b
from typing import Any

from sqlalchemy import Integer, type_coerce
from sqlalchemy.sql.elements import ColumnElement

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.rows.stored import Key

# Neighbouring rows share a page on disk, so they go to the same process.
_STRIPE = 256
_MAX_PARTS = 4096


@dataclass(frozen=True)
class Part:
    """One process's share of a table's rows: part `number` of `count`, from 1.

    A row's part follows from its key alone. Cutting between the lowest and the highest key would
    leave gaps, since those change between the start of one process and the next.
    """

    number: int
    count: int

    def __post_init__(self) -> None:
        if not 1 <= self.number <= self.count <= _MAX_PARTS:
            raise InvalidValue(f"a part is K of N, with 1 <= K <= N <= {_MAX_PARTS}")

    def of_integers(self, key: ColumnElement[Any]) -> ColumnElement[bool]:
        period = self.count * _STRIPE
        # SQL's remainder takes the sign of a negative key.
        place = (type_coerce(key, Integer()) % period + period) % period
        return place.between((self.number - 1) * _STRIPE, self.number * _STRIPE - 1)

    def holds(self, key: Key) -> bool:
        digest = blake2b(repr([_spelling(value) for value in key]).encode(), digest_size=8)
        return int.from_bytes(digest.digest()) % self.count == self.number - 1


def _spelling(value: Any) -> str:
    """Spells a key's value alike under every driver and session time zone."""
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC)
    return value.hex() if isinstance(value, (bytes, bytearray)) else str(value)
