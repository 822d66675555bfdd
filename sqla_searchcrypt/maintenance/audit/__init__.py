"""Measures, with no key, what the indexes and lengths in a stolen dump give away."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sqlalchemy import Connection

from sqla_searchcrypt.maintenance.audit.audited import Target
from sqla_searchcrypt.maintenance.audit.bloom_filters import TextAudit, audit_text
from sqla_searchcrypt.maintenance.audit.coincidences import BlindAudit, audit_blind
from sqla_searchcrypt.maintenance.audit.exposure import RangeAudit, audit_range
from sqla_searchcrypt.maintenance.audit.lengths import Cells, LengthAudit, audit_lengths

_OWNED = "Each owner's terms are under its own key; these figures are of the one with most rows."
_SHARED = "Its terms are under the process's key, so they outlive an erasure."


@dataclass(frozen=True)
class Audit:
    blind: list[BlindAudit]
    range: list[RangeAudit]
    text: list[TextAudit]
    length: list[LengthAudit]


def audit(
    connection: Connection, targets: list[Target], columns: list[Cells], where: Any = None
) -> Audit:
    def measured(target: Target) -> Any:
        others = [other for other in targets if other is not target]
        audits: dict[str, Any] = {
            "blind": partial(audit_blind, others=others),
            "range": audit_range,
            "text": audit_text,
        }
        found = audits[target.kind](connection, target, where=target.under_one_key(where))
        if target.index is None or target.index.fields[0].owner is None:
            return found
        note = _OWNED if target.index.owner else _SHARED
        return replace(found, advice=f"{found.advice} {note}".lstrip())

    return Audit(
        [measured(target) for target in targets if target.kind == "blind"],
        [measured(target) for target in targets if target.kind == "range"],
        [measured(target) for target in targets if target.kind == "text"],
        [audit_lengths(connection, cells, where) for cells in columns],
    )
