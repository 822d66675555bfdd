"""Measures, with no key, what the indexes in a stolen dump give away."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection

from sqla_searchcrypt.maintenance.audit.buckets import BlindAudit, audit_blind
from sqla_searchcrypt.maintenance.audit.exposure import RangeAudit, audit_range
from sqla_searchcrypt.maintenance.audit.targets import Target


@dataclass(frozen=True)
class Audit:
    blind: list[BlindAudit]
    range: list[RangeAudit]


def audit(connection: Connection, targets: list[Target], where: Any = None) -> Audit:
    def beside(target: Target) -> list[Target]:
        return [other for other in targets if other is not target and other.source == target.source]

    return Audit(
        [audit_blind(connection, t, beside(t), where) for t in targets if not t.is_range],
        [audit_range(connection, t, where) for t in targets if t.is_range],
    )
