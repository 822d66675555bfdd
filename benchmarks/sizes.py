"""How much work a run does."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Sizes:
    rows: int
    """In a table, and in a batch of terms or ids. Larger tables have a multiple of this."""
    long_rounds: int
    """For jobs that take seconds."""
    short_rounds: int
    """For jobs that take milliseconds."""
    statements: int
    """In one short round."""

    def scaled(self, scale):
        """With `scale` times the rows, in whole thousands, and as many rounds."""
        return replace(self, rows=max(1, round(self.rows * scale / 1000)) * 1000)


FULL = Sizes(rows=100_000, long_rounds=3, short_rounds=21, statements=200)
QUICK = Sizes(rows=1_000, long_rounds=1, short_rounds=2, statements=10)
