"""Measures, with no key, what the indexes and lengths in a stolen dump give away."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection

from sqla_searchcrypt.maintenance.audit.audited import Target
from sqla_searchcrypt.maintenance.audit.bloom_filters import TextAudit, audit_text
from sqla_searchcrypt.maintenance.audit.coincidences import BlindAudit, audit_blind
from sqla_searchcrypt.maintenance.audit.exposure import RangeAudit, audit_range
from sqla_searchcrypt.maintenance.audit.lengths import Cells, LengthAudit, audit_lengths


@dataclass(frozen=True)
class Audit:
    blind: list[BlindAudit]
    range: list[RangeAudit]
    text: list[TextAudit]
    length: list[LengthAudit]


def audit(
    connection: Connection, targets: list[Target], columns: list[Cells], where: Any = None
) -> Audit:
    def others(target: Target) -> list[Target]:
        return [other for other in targets if other is not target]

    return Audit(
        [audit_blind(connection, t, others(t), where) for t in targets if t.kind == "blind"],
        [audit_range(connection, t, where) for t in targets if t.kind == "range"],
        [audit_text(connection, t, where) for t in targets if t.kind == "text"],
        [audit_lengths(connection, cells, where) for cells in columns],
    )
