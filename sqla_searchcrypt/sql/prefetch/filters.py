"""WHERE and ON, in a statement that needs a look-up: a tree of AND and OR, with NOT pushed down.

In such a tree a comparison only selects rows. So any part of it can be replaced by something that
holds more often, and the result still holds for every row that matters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import ClauseElement, and_
from sqlalchemy.sql import operators, visitors
from sqlalchemy.sql.elements import BinaryExpression, BooleanClauseList, UnaryExpression
from sqlalchemy.sql.selectable import ScalarSelect

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.comparison import Comparison
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.scope import JoinGroup, RenderedSQL
from sqla_searchcrypt.sql.ir.syntax import unwrapped
from sqla_searchcrypt.sql.prefetch import predicates

EVERY_ROW = "1 = 1"


@dataclass(eq=False)
class Filter:
    piece: RenderedSQL
    joiner: str = ""
    parts: Sequence[Filter] = ()
    ask: predicates.PredicateSite | None = None
    bound: RenderedSQL | None = None
    only_named: bool = False
    """These three are for a part that is `Decided`."""

    def leaves(self) -> list[Filter]:
        return [leaf for part in self.parts for leaf in part.leaves()] or [self]

    def conjuncts(self) -> list[Filter]:
        if self.joiner != " AND ":
            return [self]
        return [conjunct for part in self.parts for conjunct in part.conjuncts()]

    def relaxed(self, usable: Callable[[RenderedSQL], bool]) -> RenderedSQL | None:
        """A condition of usable pieces that holds wherever this does. None is always true."""
        if not self.parts:
            piece = self.bound if self.ask else self.piece
            return piece if piece and not (piece.volatile or piece.asks) and usable(piece) else None
        parts = [part.relaxed(usable) for part in self.parts]
        if not any(parts) or (self.joiner == " OR " and not all(parts)):
            return None
        return RenderedSQL.of("({})", list(filter(None, parts)), self.joiner)


def render(
    ctx: Context, clauses: Sequence[ClauseElement], region: JoinGroup, kw: dict[str, Any]
) -> str:
    """The clauses joined by AND, or "" for none. They become conditions of `region`."""
    renderer = _Renderer(ctx, region, kw)
    if any(map(_spills, clauses)) or (len(clauses) > 1 and any(map(_is_lambda_of_or, clauses))):
        ctx.mark_volatile()
        ctx.scope.summarises = True
        return f"({ctx.compiler.process(and_(*clauses), **kw)})"  # type: ignore[arg-type]
    whole = renderer.joined(clauses, " AND ", negated=False, volatile=False)
    region.conditions += whole.conjuncts() if whole else []
    return whole.piece.sql if whole else ""


def _spills(clause: ClauseElement) -> bool:
    inner = unwrapped(clause)
    if isinstance(inner, BooleanClauseList):
        return any(map(_spills, inner.clauses))
    return volatility.may_spill(inner)


def _is_lambda_of_or(clause: ClauseElement) -> bool:
    """SQLAlchemy puts no parentheses around that either."""
    inner = private.resolved(clause)
    return inner is not clause and getattr(inner, "operator", None) is operators.or_


@dataclass
class _Renderer:
    ctx: Context
    region: JoinGroup
    kw: dict[str, Any]

    def joined(
        self, clauses: Sequence[ClauseElement], joiner: str, negated: bool, volatile: bool
    ) -> Filter | None:
        parts = list(filter(None, (self.any(clause, negated, volatile) for clause in clauses)))
        if len(parts) < 2:
            return next(iter(parts), None)
        return Filter(RenderedSQL.of("({})", [part.piece for part in parts], joiner), joiner, parts)

    def any(self, clause: ClauseElement, negated: bool, volatile: bool) -> Filter | None:
        ctx, inner = self.ctx, unwrapped(clause)
        if isinstance(inner, BooleanClauseList):
            joiner = " AND " if (inner.operator is operators.and_) != negated else " OR "
            return self.joined(inner.clauses, joiner, negated, volatile)
        inverts = (operators.inv, operators.is_false)
        is_truth = isinstance(inner, UnaryExpression) and inner.operator in (
            *inverts,
            operators.is_true,
        )
        if is_truth and ctx.is_concerned(inner.element) and not _spills(inner.element):
            return self.any(inner.element, negated != (inner.operator in inverts), volatile)
        volatile = volatile or volatility.may_summarise(inner)
        test = Comparison.of(ctx, inner) if ctx.is_concerned(inner) else None
        if test is not None:
            found = ctx.condition(replace(test, negated=test.negated != negated, filtering=True))
            if isinstance(found, predicates.Decided):
                bound = None if found.bound is None else self.piece(found.bound, False, volatile)
                whole = self.piece(found, False, volatile)
                return Filter(whole, ask=found.ask, bound=bound, only_named=found.only_named)
            if found is not None:
                return self.any(found, False, volatile)
        scope = ctx.scope
        scope.admits_monotone = self.region is scope.core and not negated and _is_semijoin(inner)
        piece = self.piece(inner, negated, volatile)
        scope.admits_monotone = False
        return Filter(piece)

    def piece(self, element: ClauseElement, negated: bool, volatile: bool) -> RenderedSQL:
        with self.ctx.recording() as piece:
            rendered = self.ctx.compiler.process(element.self_group(operators.and_), **self.kw)
            if volatile:
                self.ctx.mark_volatile()
        piece.sql = f"(NOT ({rendered}))" if negated else f"({rendered})"
        return piece


def _is_semijoin(condition: ClauseElement) -> bool:
    """Whether fewer rows in any of its subqueries can only make it fail."""
    if isinstance(condition, BinaryExpression) and condition.operator is operators.in_op:
        has_other = any(isinstance(part, ScalarSelect) for part in visitors.iterate(condition.left))
        return isinstance(condition.right, ScalarSelect) and not has_other
    return getattr(condition, "operator", None) is operators.exists


def with_guards(ctx: Context, rendered: str, kw: dict[str, Any]) -> str:
    """Fills the markers of the scope at hand, which is a SELECT."""
    scope = ctx.scope
    for region in dict.fromkeys([scope.core, *scope.joins.values()]):
        guards = "".join(
            f" AND {ctx.compiler.process(guard, **kw)}" for guard in region.guarded.values()
        )
        if not guards:
            rendered = rendered.replace(f" \nWHERE {EVERY_ROW}{region.marker}", "")
        rendered = rendered.replace(region.marker, guards)
    return rendered
