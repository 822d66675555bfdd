"""What a check finds."""

from __future__ import annotations

from dataclasses import dataclass, field

from sqla_searchcrypt.errors import SearchCryptError
from sqla_searchcrypt.rows.stored import Key

_ROWS_NAMED = 5


@dataclass(frozen=True)
class Problem:
    """One thing that a check has found. `rows` holds the primary keys of a few rows concerned.

    A problem that is not `urgent` leaves this application's answers right, and is normal while a
    change is being rolled out.
    """

    place: str
    message: str
    error: type[SearchCryptError]
    rows: tuple[Key, ...] = ()
    urgent: bool = True

    def __str__(self) -> str:
        return f"{self.place}: {self.message}"


@dataclass
class Tally:
    """Counts rows, and remembers the first few."""

    count: int = 0
    first: list[Key] = field(default_factory=list)

    def add(self, key: Key) -> None:
        self.count += 1
        if key and len(self.first) < _ROWS_NAMED:
            self.first.append(key)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
