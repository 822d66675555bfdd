"""Ranks by handle, for databases that have no map which they can search quickly.

The map is a hash table in two byte strings. A handle's first two bytes choose a slot, `instr`
finds the rest among that slot's keys, and the rank is at the same place in the second string.
"""

from __future__ import annotations

from typing import NamedTuple

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.sql.runtime.questions import Answer

NO_RANK = b"\xff" * Scanning.size
"""Of a row whose value is NULL."""
_KEYS_IN_A_SLOT = 200


def ranks_of(answer: Answer) -> dict[str, bytes]:
    """Dense ranks of the sort keys, so that equal keys also group together."""
    distinct = set(answer.verdicts.values()) - {None}
    if len(distinct) > Scanning.MOST_ROWS:
        raise InvalidValue(f"at most {Scanning.MOST_ROWS:,} values can be sorted")
    ranks = {key: rank.to_bytes(Scanning.size) for rank, key in enumerate(sorted(distinct))}
    return {handle: ranks.get(key, NO_RANK) for handle, key in answer.verdicts.items()}


class RankTable(NamedTuple):
    slots: int
    slot_size: int
    keys: bytes
    ranks: bytes

    @classmethod
    def of(cls, answer: Answer, handle_size: int) -> RankTable:
        """A key is the handle, padded with zeros, without two bytes at either end."""
        count = len(answer.verdicts) // _KEYS_IN_A_SLOT | 1
        keys: list[list[bytes]] = [[] for _ in range(count)]
        ranks: list[list[bytes]] = [[] for _ in range(count)]
        for handle, rank in ranks_of(answer).items():
            raw = bytes.fromhex(handle).ljust(handle_size, b"\0")
            slot = int.from_bytes(raw[:2]) % count
            keys[slot].append(raw[2:-2])
            ranks[slot].append(rank)
        size = max(map(len, keys))
        return cls(
            count,
            size,
            b"".join(b"".join(slot).ljust(size * (handle_size - 4), b"\xff") for slot in keys),
            b"".join(b"".join(slot).ljust(size * Scanning.size, b"\xff") for slot in ranks),
        )
