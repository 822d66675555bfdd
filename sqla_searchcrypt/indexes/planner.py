"""How wide a blind index should be.

Among R rows, a search is expected to meet C = R / 2^sum(min(L, K)) coincidences, where each of the
column's indexes has L bits and an input of K bits of entropy. Below 2, equal terms all but prove
equal values. From sqrt(R) up, the index spares too little decrypting.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from sqla_searchcrypt.crypto.blind_terms import real_bits
from sqla_searchcrypt.errors import SchemaError

MIN_COINCIDENCES = 2
_MAX_BITS = 256
_MAX_ROWS = 2**64


@dataclass(frozen=True)
class Option:
    """What one width would give."""

    bits: int
    real_bits: int
    coincidences: float
    too_wide: bool
    too_narrow: bool

    @property
    def fits(self) -> bool:
        return not (self.too_wide or self.too_narrow)


@dataclass(frozen=True)
class Plan:
    """The widths from 1 bit up to the input's entropy, past which C no longer falls."""

    rows: int
    options: tuple[Option, ...]

    @property
    def max_coincidences(self) -> float:
        """Returns the bound that C must stay below."""
        return math.sqrt(self.rows)

    @property
    def widths(self) -> tuple[int, ...]:
        """Returns the widths that fit, in ascending order."""
        return tuple(option.bits for option in self.options if option.fits)

    @property
    def best(self) -> int | None:
        """Returns the greatest width that fits, which is the fastest to search."""
        return max(self.widths, default=None)

    @property
    def problem(self) -> str | None:
        """Explains why no width fits, or returns None if one does."""
        if self.widths:
            return None
        if self.max_coincidences <= MIN_COINCIDENCES:
            return "There are too few rows: 2 <= C < sqrt(R) needs more than 4."
        if self.options[0].too_wide:
            return (
                "Even 1 bit leaves fewer than 2 coincidences. "
                "Narrow or drop the column's other indexes."
            )
        if self.options[-1].too_narrow:
            return (
                "The input has too few distinct values: every width leaves sqrt(R) coincidences "
                "or more. Index it together with another column, or not at all."
            )
        return (
            "One width leaves sqrt(R) coincidences or more, and the next leaves fewer than 2. "
            "The narrower of the two is slower but gives away less."
        )


def coincidences(rows: int, indexes: Iterable[tuple[int, float]]) -> float:
    """Computes C for a column's indexes, each given as (bits, entropy of its input in bits)."""
    if not 1 <= rows <= _MAX_ROWS:
        raise SchemaError("The number of rows must be from 1 to 2**64.")
    return rows * math.pow(2, -sum(min(index) for index in _checked(indexes)))


def plan(
    rows: int,
    *,
    entropy: float = math.inf,
    others: Iterable[tuple[int, float]] = (),
    backend: str = "gcm",
) -> Plan:
    """Weighs the widths of a new index beside the column's `others`, given as (bits, entropy)."""
    existing = [(real_bits(backend, bits), known) for bits, known in _checked(others)]
    options = []
    for bits in range(1, _MAX_BITS + 1):
        real = real_bits(backend, bits)
        expected = coincidences(rows, [*existing, (real, entropy)])
        too_wide, too_narrow = expected < MIN_COINCIDENCES, expected >= math.sqrt(rows)
        options.append(Option(bits, real, expected, too_wide, too_narrow))
        # More bits would leave C as it is, yet part the few values that still share a term.
        if real >= entropy:
            break
    return Plan(rows, tuple(options))


def _checked(indexes: Iterable[tuple[int, float]]) -> list[tuple[int, float]]:
    checked = list(indexes)
    for bits, entropy in checked:
        if not 1 <= bits <= _MAX_BITS:
            raise SchemaError(f"A blind index has 1 to {_MAX_BITS} bits.")
        if not entropy >= 0:
            raise SchemaError("Entropy is a number of bits, 0 or more.")
    return checked
