"""How full a text index's filters are, which decides what they narrow and what they show."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection

from sqla_searchcrypt.maintenance.audit.audited import Target

# Past this share of set bits, a trigram's two bits rule out under half of the rows.
_SATURATED = 0.7


@dataclass(frozen=True)
class TextAudit:
    """The audit of a text index. `mean_trigrams` estimates a row's trigrams from its set bits.

    `mean_coincidence` is the chance that a row which lacks a trigram has its bits all the same.
    The lower it is, the more surely a dump shows which rows share a part of their text.
    """

    index: str
    bits: int
    rows: int
    distinct_terms: int
    mean_set_bits: float
    mean_trigrams: float
    mean_coincidence: float
    verdict: str
    advice: str


def audit_text(connection: Connection, target: Target, where: Any) -> TextAudit:
    bits, rows, distinct = target.bits, 0, 0
    ones = trigrams = coincidence = 0.0
    for term, count in target.counted_terms(connection, where):
        set_bits = min(term.bit_count(), bits)
        rows, distinct = rows + count, distinct + 1
        ones += count * set_bits
        # T trigrams are expected to set bits * (1 - exp(-2 T / bits)) bits.
        trigrams += count * -bits / 2 * math.log1p(-min(set_bits, bits - 0.5) / bits)
        coincidence += count * (set_bits / bits) ** 2
    ones, trigrams, coincidence = (total / (rows or 1) for total in (ones, trigrams, coincidence))
    figures = round(ones, 3), round(trigrams, 3), round(coincidence, 3)
    return TextAudit(target.label, bits, rows, distinct, *figures, *_judge(rows, ones, bits))


def _judge(rows: int, ones: float, bits: int) -> tuple[str, str]:
    if not rows:
        return "too few rows", "Audit again when the column has values."
    if ones > _SATURATED * bits:
        return "saturated", "Most bits are set, so a search decrypts most rows. Raise bits=."
    return "revealing", (
        "A dump shows which rows are equal or have parts in common, and common names can be"
        " recovered from that. Use Scan() alone if the table is small enough."
    )
