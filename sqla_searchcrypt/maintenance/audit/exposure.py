"""How many bits of its plaintexts a range index exposes.

Two terms differ by about 128 * 256^k, where k counts the bits below the first one in which their
values differ. That bit is 0 in the lower value and 1 in the higher. So the sorted terms show the
binary tree of the values, and a row gives away one bit at each fork on its path. The
carries between a term's bytes give away some more: see `carries.py`.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from itertools import compress
from typing import Any

from sqlalchemy import Connection

from sqla_searchcrypt.maintenance.audit.audited import Target
from sqla_searchcrypt.maintenance.audit.carries import Side, shown_below_fork, shows_sign

# The leading byte of a difference: 128, give or take what the lower bytes carry.
_LEADING_BYTES = range(126, 130)
_DENSE = 0.75


@dataclass(frozen=True)
class RangeAudit:
    """The audit of a range index. `varying_bits` counts the places where two values first differ.

    The exposed bits are those of a row's value that can be read from the dump for certain.
    `mean_carry_bits` is the part of them that the carries add.
    """

    index: str
    bits: int
    rows: int
    distinct_terms: int
    varying_bits: int
    mean_exposed_bits: float
    max_exposed_bits: int
    mean_carry_bits: float
    verdict: str
    advice: str


@dataclass
class _Branch:
    """A part of the tree, with the height of the fork between it and the branch before it."""

    fork: int
    rows: int
    lowest_term: int
    own_fork: int | None = None
    """The height of the highest fork inside it."""
    exposed: int = 0
    carried: int = 0
    deepest: int = 0

    def side(self, height: int) -> Side:
        return Side(self.lowest_term, forks_next=self.own_fork == height - 1)

    def count_carried_bit(self) -> None:
        self.carried += self.rows
        self.deepest += 1


def audit_range(connection: Connection, target: Target, where: Any) -> RangeAudit:
    branches: list[_Branch] = []
    forks: Counter[int] = Counter()
    previous, distinct, one_key = None, 0, True
    carry = 1 << 8 * target.bits
    unsigned = target.index is not None and target.index.fields[0].codec.unsigned
    for term, rows in target.counted_terms(connection, where):
        if unsigned and term >= 2 * carry:
            term -= carry  # which leaves the upper half one fork above the lower
        fork = target.bits
        if previous is not None:
            fork = (abs(term - previous).bit_length() - 1) // 8
            one_key = one_key and (term - previous) >> 8 * fork in _LEADING_BYTES
            forks[fork] += 1
        _join_below(branches, fork)
        branches.append(_Branch(fork, rows, term))
        previous, distinct = term, distinct + 1
    _join_below(branches, None)
    tree = branches[0] if branches else _Branch(0, 0, 0)
    if tree.rows and shows_sign(tree.side(target.bits), target.bits):
        tree.count_carried_bit()
    mean, carried = (bits / (tree.rows or 1) for bits in (tree.exposed, tree.carried))
    return RangeAudit(
        target.label,
        target.bits,
        tree.rows,
        distinct,
        len(forks),
        round(mean + carried, 3),
        tree.deepest,
        round(carried, 3),
        *_judge(target, tree.rows, forks, mean, one_key),
    )


def _join_below(branches: list[_Branch], height: int | None) -> None:
    """Joins the branches that meet at or below `height`, so that one a level remains at most."""
    while len(branches) > 1 and (height is None or branches[-1].fork <= height):
        upper, lower = branches.pop(), branches[-1]
        shown = shown_below_fork(lower.side(upper.fork), upper.side(upper.fork), upper.fork)
        for branch in compress((lower, upper), shown):
            branch.count_carried_bit()
        lower.own_fork = upper.fork
        lower.carried += upper.carried
        lower.rows += upper.rows
        lower.exposed += upper.exposed + lower.rows
        lower.deepest = max(lower.deepest, upper.deepest) + 1


def _judge(
    target: Target, rows: int, forks: Counter[int], mean: float, one_key: bool
) -> tuple[str, str]:
    if not one_key:
        return "mixed keys", (
            "The terms are under several keys or damaged, so these figures mean nothing."
            " Audit one tenant's rows at a time."
        )
    if target.is_coarse and rows:
        buckets = forks.total() + 1
        return "coarse", (
            f"A dump shows only which of {buckets:,} buckets a row is in, with about"
            f" {rows / buckets:,.0f} rows to a bucket, and nothing within one."
        )
    if not forks:
        return "too few rows", "Audit again when the column has more values."
    if mean >= _DENSE * len(forks):
        return "dense", (
            "Most bits that vary are exposed, so a dump all but shows the values."
            f" {_advise_bucket(target, forks)} Drop the index if they must stay secret."
        )
    return (
        "partial",
        "A dump shows the order, equal values and the exposed bits; more rows expose more.",
    )


def _advise_bucket(target: Target, forks: Counter[int]) -> str:
    """Suggests a bucket that hides the lower half of the bits that vary."""
    heights = sorted(forks)
    hidden = (len(heights) + 1) // 2
    steps = 2 << heights[hidden - 1]
    left = 1 + sum(forks[height] for height in heights[hidden:])
    width = target.index and target.index.bucket_of(steps)
    bucket = f"RangeIndex(bucket={width!r})" if width else "A RangeIndex(bucket=...)"
    return (
        f"{bucket} would hide {hidden} of those {len(heights)} bits, with {left:,} buckets"
        f" for {forks.total() + 1:,} values."
    )
