"""How many rows share each blind term, against 2 <= C < sqrt(R)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, func, select

from sqla_searchcrypt.indexes.hashed import EXACT_WIDTH
from sqla_searchcrypt.indexes.planner import MIN_COINCIDENCES, plan
from sqla_searchcrypt.maintenance.audit.audited import Target

# Up to this many rows, no C is at least 2 and below sqrt(R).
_TOO_FEW_ROWS = MIN_COINCIDENCES**2


@dataclass(frozen=True)
class BlindAudit:
    """The audit of a blind index. `coincidences` is the mean number of other rows with a row's
    term.

    `joint_coincidences` counts those that have its terms in all the column's blind indexes. With
    no key, a row with the very same value cannot be told from a coincidence.
    """

    index: str
    bits: int
    rows: int
    distinct_terms: int
    coincidences: float
    joint_coincidences: float
    verdict: str
    advice: str
    linked: list[str]
    """The other indexes that have the same terms for the same values."""


def audit_blind(
    connection: Connection, target: Target, others: list[Target], where: Any
) -> BlindAudit:
    beside = [other for other in others if other.source == target.source]
    blind = [other for other in beside if other.kind == "blind"]
    finer = [other for other in beside if other not in blind and not other.is_coarse]
    rows, distinct, alone = _buckets(connection, target, [], where)
    joint = _buckets(connection, target, blind, where)[2] if blind else alone
    verdict, advice = _judge(target, blind, rows, distinct, alone, joint)
    if finer and verdict not in ("exact", "too few rows"):
        verdict = "undercut"
        advice = f"The column's {finer[0].kind} index already shows equal values, and serves ==."
    linked = [o.label for o in others if o not in beside and o.agrees_with(target)]
    if linked or (target.index and target.index.shared):
        verdict = "shared"
        elsewhere = ", ".join(linked) or "any column with its shared name"
        advice = f"Equal values have equal terms in {elsewhere}, so a dump links their rows."
    figures = rows, distinct, round(alone, 3), round(joint, 3)
    return BlindAudit(target.label, target.bits, *figures, verdict, advice, linked)


def _buckets(
    connection: Connection, target: Target, others: list[Target], where: Any
) -> tuple[int, int, float]:
    """Counts the rows, the buckets, and the mean number of other rows in a row's bucket."""
    grouped = target.select(func.count().label("size"), where=where)
    size = grouped.group_by(*(t.column for t in (target, *others))).subquery().c.size
    totals = select(func.sum(size), func.count(), func.sum(size * size))
    rows, buckets, squares = (int(total or 0) for total in target.fetch(connection, totals)[0])
    return rows, buckets, squares / rows - 1 if rows else 0.0


def _judge(
    target: Target, others: list[Target], rows: int, distinct: int, alone: float, joint: float
) -> tuple[str, str]:
    if target.unique:
        return "exact", "Unique, so a dump shows no equal values; a known row names its term."
    if rows <= _TOO_FEW_ROWS:
        return "too few rows", "Audit again when the table has grown."
    if target.bits >= EXACT_WIDTH:
        return (
            "exact",
            "Equal terms prove equal values. Narrow it unless joins or grouping need it.",
        )
    if values := _repeated_values(target.bits, rows, distinct):
        return "repeats", (
            f"About {values:,} different values have nearly a term each, so a dump shows how often"
            " each occurs. Narrow it, or index this column together with another."
        )
    if joint < MIN_COINCIDENCES:
        return "too wide", f"Equal terms all but prove equal values. {_width(rows, others)}"
    if alone >= math.sqrt(rows) > joint:
        return "fits", "A search on this index alone decrypts many rows."
    if joint >= math.sqrt(rows):
        return "too narrow", f"A search decrypts many rows. {_width(rows, others)}"
    return "fits", ""


def _repeated_values(bits: int, rows: int, distinct: int) -> int | None:
    """Estimates the different values if they are far fewer than the rows and rarely share terms."""
    possible = 2.0**bits
    if distinct >= possible:
        return None
    # V values are expected to take 2^L (1 - exp(-V / 2^L)) terms.
    values = -possible * math.log1p(-distinct / possible)
    return round(values) if values < min(rows / 2, possible * MIN_COINCIDENCES) else None


def _width(rows: int, others: list[Target]) -> str:
    advice = plan(rows, others=[(other.bits, math.inf) for other in others if other.bits])
    return advice.problem or f"For this many different values, use bits={advice.best}."
