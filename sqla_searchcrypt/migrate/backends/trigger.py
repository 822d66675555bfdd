"""A trigger that keeps a plain column and its encrypted copy from drifting apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

PREFIX = "searchcrypt_copy_"
"""The start of each such trigger's name."""


@dataclass(frozen=True)
class Trigger:
    """Rejects a row with the error `message`, or else sets the columns `clears` to NULL."""

    name: str
    event: str
    condition: str
    """SQL on NEW and OLD. Like the other parts, it is quoted already."""
    message: str = ""
    clears: Sequence[str] = ()
    of: str = ""
    """The column that an UPDATE must assign, on a database that can tell."""

    @property
    def events(self) -> str:
        return f"{self.event} OF {self.of}" if self.of else self.event
