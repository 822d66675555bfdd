"""Renders a WHERE or an ON, and keeps its parts for the look-ups to repeat."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sqlalchemy import ClauseElement, and_
from sqlalchemy.sql import operators

from sqla_searchcrypt.sql.ir.conditions import Condition, condition_of, spills
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.ir.scope import JoinGroup, RenderedCondition, RenderedSQL
from sqla_searchcrypt.sql.prefetch.raw_conditions import repeatable

EVERY_ROW = "1 = 1"


def render(
    ctx: Context, clauses: Sequence[ClauseElement], group: JoinGroup, kw: dict[str, Any]
) -> str:
    """Returns the AND of the clauses, or "" for none. They become conditions of `group`."""
    if spills(clauses):
        ctx.mark_volatile()
        ctx.scope.summarises = True
        group.conditions.append(RenderedCondition(description="any condition beside a raw OR"))
        return f"({ctx.compiler.process(and_(*clauses), **kw)})"  # type: ignore[arg-type]
    rendered = []
    for part in condition_of(ctx, clauses).conjuncts():
        sql, kept = _render(ctx, part, group, kw)
        rendered.append(sql)
        group.conditions.append(replace(kept, description=part.description))
    return " AND ".join(rendered)


def _render(
    ctx: Context, condition: Condition, group: JoinGroup, kw: dict[str, Any]
) -> tuple[str, RenderedCondition]:
    if condition.element is None:
        joiner = " OR " if condition.is_or else " AND "
        parts = [_render(ctx, part, group, kw) for part in condition.parts]
        kept = RenderedCondition(joiner=joiner, parts=[kept for _, kept in parts])
        return f"({joiner.join(sql for sql, _ in parts)})", kept
    scope, element = ctx.scope, condition.element
    origin = condition.origin
    with ctx.recording() as raw:
        repeated = origin if isinstance(origin, ClientPredicate) else repeatable(ctx, origin)

    def record(part: ClauseElement, negated: bool) -> RenderedSQL:
        with ctx.recording() as found:
            sql = ctx.compiler.process(part.self_group(operators.and_), **kw)
            if repeated is None:
                ctx.mark_volatile()
        found.sources |= raw.sources
        found.volatile |= raw.volatile
        found.sql = f"(NOT ({sql}))" if negated else f"({sql})"
        return found

    scope.admits_monotone = group is scope.froms.core and condition.is_semijoin
    whole = record(element, condition.negated)
    scope.admits_monotone = False
    if not isinstance(element, ClientPredicate):
        if element is origin and repeated is not None and repeated is not origin:
            return whole.sql, RenderedCondition(record(repeated, condition.negated))
        return whole.sql, RenderedCondition(whole)
    implied = None if element.test.negated else element.implied
    return whole.sql, RenderedCondition(None if implied is None else record(implied, False))
