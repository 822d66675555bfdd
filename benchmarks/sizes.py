"""How much work a run does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sizes:
    rows: int
    """In a table, and in a batch of terms or ids. Growth is measured up to ten times this."""
    long_rounds: int
    """For jobs that take seconds."""
    short_rounds: int
    """For jobs that take milliseconds."""
    statements: int
    """In one short round."""
    processes: int
    """On each side of a comparison so close that one process's memory layout could decide it."""


FULL = Sizes(rows=100_000, long_rounds=3, short_rounds=31, statements=200, processes=3)
QUICK = Sizes(rows=1_000, long_rounds=1, short_rounds=2, statements=10, processes=1)
