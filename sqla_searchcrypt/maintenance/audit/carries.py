"""The bits that range terms give away through their carries.

Before it carries, a term's byte is a sum: a random byte, 128 if the value's bit is 1, and the carry
from below. So a sum under 128 proves a 0, and one over 256 proves a 1. A dump shows the sum's low
byte, which leaves only its carry to find. That can be read in two places:

- the term's first byte is the carry of the top bit, which is the sign;
- two terms have the same random byte where their values first differ, so those bytes differ by
  128 and by the carries of the next bit.

A bit's height is the number of bits below it.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple


class Side(NamedTuple):
    """The lowest term on one side of a fork, and whether that side forks at its very next bit."""

    term: int
    forks_next: bool


def shows_sign(tree: Side, bits: int) -> bool:
    return bits > 0 and _is_proven(tree, bits - 1, [_byte(tree, bits)])


def shown_below_fork(lower: Side, upper: Side, height: int) -> tuple[bool, bool]:
    """Tells, for each side of a fork, whether the carries prove the bit after the fork."""
    if height == 0:
        return False, False
    gap = (_byte(upper, height) - _byte(lower, height)) % 256 - 128
    of_upper = _possible_carries(upper, height - 1)
    carries = [carry for carry in _possible_carries(lower, height - 1) if carry + gap in of_upper]
    return (
        _is_proven(lower, height - 1, carries),
        _is_proven(upper, height - 1, [carry + gap for carry in carries]),
    )


def _possible_carries(side: Side, height: int) -> tuple[int, ...]:
    # At a fork, the lowest term's bit is 0.
    largest_sum = 256 if side.forks_next else 384
    return (0, 1) if 256 + _byte(side, height) <= largest_sum else (0,)


def _is_proven(side: Side, height: int, carries: Iterable[int]) -> bool:
    """Tells if the carries prove a bit. At a fork they do not, as its bit is counted already."""
    sums = [256 * carry + _byte(side, height) for carry in carries]
    return not side.forks_next and bool(sums) and (max(sums) < 128 or min(sums) > 256)


def _byte(side: Side, height: int) -> int:
    return side.term >> 8 * height & 0xFF
