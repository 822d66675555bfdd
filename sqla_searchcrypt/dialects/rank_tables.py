"""Ranks by handle, for databases that have no map which they can search quickly.

The map is a hash table in two byte strings. Two bytes of each cell's handle choose a slot, `instr`
finds the rest among that slot's keys, and the rank is at the same place in the second string.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.indexes.scanning import Scanning

NO_RANK = b"\xff" * Scanning.size
"""Of a row whose value is NULL."""
_KEYS_IN_A_SLOT = 200
_SHORTEST_HANDLE = 12


@dataclass
class Verdicts:
    """What a look-up has found out about each row, for the statement to be told."""

    by_handle: dict[str, Any] = field(default_factory=dict)
    """True, False, None or a sort key. The empty handle stands for a row of NULLs."""
    keys: list[int] | None = field(default_factory=list)
    """The primary keys of those rows, while they are few."""
    ranks: Any = None
    """The `RankTable`, once a placeholder has needed it."""


def ranks_of(answer: Verdicts) -> dict[str, bytes]:
    """Returns the dense rank of each sort key, so that equal keys also group together."""
    key_of, ranks = answer.by_handle.__getitem__, dict.fromkeys(answer.by_handle, NO_RANK)
    # Nothing here hashes a key, since the application's may be a list.
    ordered = sorted((h for h, key in answer.by_handle.items() if key is not None), key=key_of)
    for place, (_, equals) in enumerate(groupby(ordered, key_of)):
        if place == Scanning.MOST_ROWS:
            raise InvalidValue(f"at most {Scanning.MOST_ROWS:,} values can be sorted")
        rank = place.to_bytes(Scanning.size)
        for handle in equals:
            ranks[handle] = rank
    return ranks


def hashed_places(handle_size: int) -> range:
    """Returns where the pairs of bytes start that choose a slot.

    Each cell has one, since a single UPDATE can give all rows the same cell in one column.
    """
    return range(0, handle_size - 1, _SHORTEST_HANDLE)


class RankTable(NamedTuple):
    slots: int
    slot_size: int
    keys: bytes
    ranks: bytes

    @classmethod
    def of(cls, answer: Verdicts, handle_size: int) -> RankTable:
        """Builds the table. A key is a handle, padded with zeros, less two bytes at each end."""
        count = len(answer.by_handle) // _KEYS_IN_A_SLOT | 1
        keys: list[list[bytes]] = [[] for _ in range(count)]
        ranks: list[list[bytes]] = [[] for _ in range(count)]
        by_handle, places = ranks_of(answer), hashed_places(handle_size)
        # A row of NULLs has a key of zeros. After a key that ends in zero, it is found too early.
        first = {"": by_handle[""]} if "" in by_handle else {}
        for handle, rank in (first | by_handle).items():
            raw, slot = bytes.fromhex(handle).ljust(handle_size, b"\0"), 0
            for at in places:
                slot += raw[at] * 256 + raw[at + 1]
            slot %= count
            keys[slot].append(raw[2:-2])
            ranks[slot].append(rank)
        size = max(map(len, keys))
        return cls(
            count,
            size,
            b"".join(b"".join(slot).ljust(size * (handle_size - 4), b"\xff") for slot in keys),
            b"".join(b"".join(slot).ljust(size * Scanning.size, b"\xff") for slot in ranks),
        )
