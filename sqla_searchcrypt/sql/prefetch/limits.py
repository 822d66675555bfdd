"""Has a look-up run a whole SELECT that must stay in SQL, and name the rows that are left of it.

That serves a page inside a joined load, or a subquery whose HAVING is on a sum. The statement then
selects just the named rows, so it needs no HAVING and no LIMIT.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sqlalchemy import CTE, and_, func
from sqlalchemy.sql import visitors

from sqla_searchcrypt.dialects.base import Lock
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Deferred, Expression
from sqla_searchcrypt.sql.evaluate.expressions import ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.grouping import AggregateCall, Collect
from sqla_searchcrypt.sql.evaluate.leaves import leaves_in
from sqla_searchcrypt.sql.finish import selected
from sqla_searchcrypt.sql.finish.clauses import Clauses, is_raw
from sqla_searchcrypt.sql.finish.planner import Planner, Stage
from sqla_searchcrypt.sql.finish.queries import Compose, Query
from sqla_searchcrypt.sql.ir import analysis, volatility
from sqla_searchcrypt.sql.ir.conditions import condition_of
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.prefetch.guards import PlannedLookup
from sqla_searchcrypt.sql.prefetch.predicates import filler, named_by_digest
from sqla_searchcrypt.sql.runtime.guard import ShortPage
from sqla_searchcrypt.sql.runtime.lookup import Question


def prefetching(ctx: Context, clauses: Clauses, stage: Stage) -> Prefetch | None:
    """Plans the look-up for the SELECT that is being rendered, if verdicts on cells will not do."""
    scope, select = ctx.scope, clauses.select
    sources, lock = scope.froms.sources.values(), private.row_lock(select)
    has_cte = any(isinstance(part, CTE) for part in visitors.iterate(select))
    if stage is Stage.OUTPUTS or not sources or not all(source.primary_key for source in sources):
        return None
    if has_cte or volatility.is_random(select) or (_skips_unlocked(ctx, lock) and scope.depth > 1):
        return None
    # A row that is left out must change no other row's outputs, as it would under a window.
    is_total = clauses.is_aggregated and (not clauses.group_by or len(clauses.sets) > 1)
    is_unknown = not clauses.group_by and any(
        volatility.is_unsafe(o, False) for o in clauses.outputs
    )
    is_distinct = scope.depth == 1 and (clauses.is_distinct or clauses.distinct_on)
    # Raw SQL may name an output or its position, and the look-up selects other columns.
    is_unknown = is_unknown or any(is_raw(key) for key, _ in clauses.order)
    is_whole = not (is_total or is_unknown or is_distinct or clauses.windows)
    if is_whole and (clauses.limit is not None or _is_computed(ctx, clauses.having)):
        return Prefetch(ctx, _with_total_order(ctx, clauses), stage, is_whole=True)
    ons = [join.onclause for join in clauses.inner_joins]
    if stage is Stage.WHERE and _is_computed(ctx, [*clauses.where, *ons]):
        rows = Clauses(select, [], clauses.where, clauses.inner_joins)
        return Prefetch(ctx, rows, stage, is_whole=False)
    return None


def _is_computed(ctx: Context, clauses: Any) -> bool:
    """Returns whether some condition is more than a search of one column for Python values."""
    leaves = (leaf.element for leaf in condition_of(ctx, clauses).leaves())
    return any(
        leaf.search is None and leaf.narrow is None
        if isinstance(leaf, ClientPredicate)
        else analysis.is_computed(ctx, leaf)
        for leaf in leaves
    )


def _skips_unlocked(ctx: Context, lock: Any) -> bool:
    """Returns whether the look-up for SKIP LOCKED takes no lock, and so sees the locked rows."""
    own = Lock(False, False, lock, lock)
    return own.skips and bool(ctx.database.recall) and not ctx.database.lock(own)


def _with_total_order(ctx: Context, clauses: Clauses) -> Clauses:
    """Breaks ties, so that the guard comes to the same page as the look-up."""
    sources = ctx.scope.froms.sources.values()
    keys = [column for source in sources for column in source.element.primary_key]
    if clauses.limit is None or clauses.group_by:
        return clauses
    # In the last key's direction, one B-tree can still give the whole order.
    modifiers = clauses.order[-1][1][:1] if clauses.order else ()
    return replace(clauses, order=[*clauses.order, *((key, modifiers) for key in keys)])


class Prefetch:
    """`is_whole` is False where the look-up applies only the WHERE."""

    def __init__(self, ctx: Context, clauses: Clauses, stage: Stage, is_whole: bool) -> None:
        self.ctx, self.is_whole = ctx, is_whole
        self.lock = private.row_lock(clauses.select)
        self.skips = _skips_unlocked(ctx, self.lock)
        stage = min(stage, Stage.GROUP_BY)
        self.planner = planner = Planner(ctx, clauses, stage, sorts_in_sql=True)
        if planner.select.grouping:
            planner.sort_groups(clauses)
        scope, database = ctx.scope, ctx.database
        sources = list(scope.froms.sources.values())
        parts = [database.key_text(column) for source in sources for column in source.primary_key]
        # With no guard, a row's name must also vouch for the values that were tested.
        for leaf in leaves_in(planner.select.where) if self.skips else ():
            render = Deferred(lambda leaf=leaf, **kw: f"({leaf.render(ctx, kw).sql})")
            parts.append(leaf.version(ctx, render))  # type: ignore[attr-defined]
        _, handle, self.handles = named_by_digest(ctx, selected.joined(ctx, parts))
        keys = (source.integer_key for source in sources if source.group is scope.froms.core)
        self.key = next((key for key in keys if key is not None), None)
        key = None if self.key is None else self._of_rows(selected.integer_leaf(ctx, self.key))
        self.question = Question(planner.translator.label, None, self._of_rows(handle), True, key)

    def _of_rows(self, values: ClientExpr) -> ClientExpr:
        if (grouping := self.planner.select.grouping) is None:
            return values
        grouping.aggregates.append(listed := AggregateCall(Collect(values)))
        return listed

    def lookup(self, compose: Compose, lock: str, kw: dict[str, Any]) -> PlannedLookup:
        """Renders the look-up's query. `lock` is the SELECT's own FOR UPDATE."""
        ctx, scope, question = self.ctx, self.ctx.scope, self.question
        statements = [ctx.reads_for, *(outer.statement for outer in scope.outwards())]
        in_write = any(getattr(statement, "is_dml", False) for statement in statements)
        is_locked = bool(lock and ctx.database.lock(Lock(False, False, self.lock, self.lock)))
        if not is_locked:
            # MySQL's writes see the latest rows, and a plain read only a snapshot.
            lock = ctx.database.lock(Lock(False, True, None)) * (
                in_write and ctx.database.locks_see_latest_rows
            )
        query = Query(self.planner, list(filter(None, (question.handle, question.key))), kw)
        if self.skips:
            ctx.plan.checks.append(ShortPage(query.fetch).arm)
        with ctx.recording() as rendered:
            rendered.sql = query.rows("SELECT ", compose, lock, None)
        if any(source.scope is not scope for source in rendered.sources):
            raise Unsupported("a correlated page")
        for recording in ctx.recordings:
            recording.has_verdicts = True
        is_guarded = not (is_locked or self.skips)
        return PlannedLookup(rendered, "", query.fetch, [question], is_guarded, scope.depth - 0.5)

    def statement(self) -> Any:
        """Returns the SELECT, limited to the rows that the look-up names."""
        ctx, scope, database = self.ctx, self.ctx.scope, self.ctx.database
        new = filler(ctx, self.question, [])
        named: Expression = database.among(database.handle(self.handles), new, None)
        if self.key is not None:
            named = and_(database.by_key(self.key, new), named)
        where, select = [*self.planner.where, _with_verdicts(ctx, named)], scope.statement
        if not self.is_whole:
            having = private.select_clauses(select)["having"]
            kept = {"group_by": scope.group_by, "having": having, "order_by": scope.order_by}
            return private.with_only(select, limit=True, where=where, **kept)
        order = []
        if scope.depth == 1:
            place = database.rank(self.handles, new)
            order = [func.min(database.sortable_term(place)) if scope.group_by else place]
        return private.with_only(
            select, limit=self.skips, where=where, group_by=scope.group_by, order_by=order
        )


def _with_verdicts(ctx: Context, condition: Expression) -> Expression:
    """Marks a condition as one that no other look-up can repeat."""

    def render(**kw: Any) -> str:
        for recording in ctx.recordings:
            recording.has_verdicts = True
        return f"({ctx.compiler.process(condition, **kw)})"

    return Deferred(render)
