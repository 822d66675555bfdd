"""Finds the look-ups that may stop early: those of a SELECT with LIMIT, and of EXISTS.

Such a look-up repeats the SELECT itself, so every part of that has to be free of doubt.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sqlalchemy import Column, Select
from sqlalchemy.sql import operators

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Prepared
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.comparison import value_of
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.scope import RenderedSQL, Scope, Source, Wanted
from sqla_searchcrypt.sql.ir.syntax import directed, redirected
from sqla_searchcrypt.sql.prefetch import predicates
from sqla_searchcrypt.sql.prefetch.filters import Filter
from sqla_searchcrypt.sql.prefetch.targets import Target, select_of
from sqla_searchcrypt.sql.rewrite import keys
from sqla_searchcrypt.sql.runtime.lookup import Lookup
from sqla_searchcrypt.sql.runtime.pages import PagedLookup, Ranking, SeveralPages
from sqla_searchcrypt.sql.runtime.parameters import BindValues
from sqla_searchcrypt.sql.runtime.questions import Columns

_MARKER = re.compile("\0\\d+\0")


def record_order(ctx: Context) -> None:
    """Keeps the ORDER BY of the scope at hand, while its subqueries can still be correlated."""
    scope = ctx.scope
    for key in scope.order_by:
        bare, modifiers = directed(key)
        if isinstance(bare, predicates.Decided) and bare.ask.is_rank:
            descending = operators.desc_op in modifiers
            nulls_first = ctx.database.nulls_sort_first != descending
            if operators.nulls_first_op in modifiers or operators.nulls_last_op in modifiers:
                nulls_first = operators.nulls_first_op in modifiers
            scope.sort_keys.append((bare.ask, descending, nulls_first))
            return
        value = keys.named(ctx, bare)
        piece = ctx.record(redirected(value.self_group(operators.desc_op), modifiers))
        # A constant would be taken for a position.
        piece.volatile |= volatility.is_volatile_part(value) or not piece.sources
        scope.sort_keys.append(piece)
        if not (piece.volatile or piece.asks or _is_primary_key(value)):
            scope.movable.append(ctx.record(value))


def _is_primary_key(value: Any) -> bool:
    return isinstance(value, Column) and value.primary_key and volatility.is_table(value.table)


def paged(ctx: Context, target: Target, whole: Lookup) -> Lookup | None:
    source = target.source
    if source is None or not _has_page(ctx, target, source):
        return None
    if source.scope.extremes:
        return _ends(ctx, target, source.scope, whole)
    return _page(ctx, target, source.scope, whole, source.scope.sort_keys)


def _ends(ctx: Context, target: Target, scope: Scope, whole: Lookup) -> Lookup | None:
    """For `min` and `max`: a page of one row from either end."""
    ranks = [ask for ask in target.asks if ask.is_rank and ask.scope is scope]
    if len(ranks) != 1:
        return None
    pages = []
    for term, descending in scope.extremes:
        key = replace(term, sql=f"{term.sql} DESC") if descending else term
        order, present = (
            (key, (ranks[0], descending, False)),
            RenderedSQL.of("{} IS NOT NULL", [term]),
        )
        pages.append(_page(ctx, target, scope, whole, order, present))
    found = list(filter(None, pages))
    return SeveralPages(**vars(whole), pages=found) if all(pages) else None


def _page(
    ctx: Context,
    target: Target,
    scope: Scope,
    whole: Lookup,
    sort_keys: Sequence[RenderedSQL | tuple[predicates.PredicateSite, bool, bool]],
    *further_bounds: RenderedSQL,
) -> PagedLookup | None:
    asks, lock = list(target.asks), ctx.database.lock(target.lock)
    conditions = scope.core.conditions
    asking_conditions = [c for c in conditions if any(leaf.ask for leaf in c.leaves())]
    leaves = [leaf for condition in conditions for leaf in condition.leaves()]
    plain = [leaf.piece for leaf in leaves if not leaf.ask]
    order = [key for key in sort_keys if isinstance(key, RenderedSQL)]
    froms = [scope.rendered.get(id(element)) for element in scope.froms]
    if not all(_is_repeatable(piece, scope) for piece in (*plain, *order, *froms)):
        return None
    if not _answers_all(scope, target, leaves):
        return None
    locks = lock or private.row_lock(scope.statement) is not None
    if locks and (len(scope.sources) > 1 or any(piece.subqueries for piece in plain)):
        return None

    movable = [] if lock else scope.movable
    columns = target.selected(ctx) + movable
    tests = [_test(condition, asks, columns) for condition in asking_conditions]
    ranking = None
    if sort_keys and not isinstance(last := sort_keys[-1], RenderedSQL):
        if last[0] not in asks or (order and lock):
            return None
        ranking = Ranking(asks.index(last[0]), last[1], last[2], bool(order))
        columns += [RenderedSQL.of("dense_rank() OVER (ORDER BY {})", order, ", ")] if order else []
    bounds = [condition.relaxed(lambda piece: True) for condition in conditions]
    rows = select_of(columns, list(filter(None, froms)), [*filter(None, bounds), *further_bounds])
    query = RenderedSQL.of(
        "{}", [rows, RenderedSQL.of(" ORDER BY {}" if order else "", order, ", ")]
    )
    sizes = None if scope.extremes else private.page_of(scope.statement)
    values = [value_of(ctx, size) for size in sizes or ()]
    if not all(values):
        return None
    return PagedLookup(
        whole.query,
        whole.probe,
        whole.fields,
        whole.questions,
        page=Prepared(
            _MARKER.sub("", query.sql), f" LIMIT {{rows}}{lock}", query.binds, len(columns)
        ),
        sizes=ctx.plan.use_operand(BindValues(list(filter(None, values)), "list"))
        if sizes
        else None,
        matches=partial(_combined, all, tests),
        ranking=ranking,
        movable=len(movable),
        is_result=scope.depth == 1 and not scope.extremes,
        only_named=any(ask.is_rank for ask in asks) or any(c.only_named for c in conditions),
        outer=[place for place, ask in enumerate(asks) if scope not in ask.scope.outwards()],
        locks=bool(lock),
        writes=target.lock.writes,
    )


def _has_page(ctx: Context, target: Target, source: Source) -> bool:
    scope, lock = source.scope, target.lock
    if (
        not isinstance(scope.statement, Select)
        or scope.summarises
        or source.region is not scope.core
    ):
        return False
    is_limited = private.has_row_limit(scope.statement)
    # Whether a set operation has a row can depend on any row of its branches.
    is_branch = scope.parent is not None and scope in scope.parent.branches
    is_test = scope.wanted is Wanted.EXISTENCE and not (is_limited or is_branch)
    needs_one_row = scope.extremes or is_test
    if private.page_of(scope.statement) is None and not needs_one_row:
        return False
    # A page that turns out short has the statement run again, unless locks prevent that.
    can_repeat = not ctx.has_writes or (lock.writes and bool(ctx.database.lock(lock)))
    # Only a look-up that skips the same rows knows where the page ends.
    skips = lock.skips and "SKIP LOCKED" not in ctx.database.lock(lock)
    return can_repeat and not skips and not any(ask.is_unsettled for ask in target.asks)


def _is_repeatable(piece: RenderedSQL | None, scope: Scope) -> bool:
    if piece is None or piece.volatile or piece.asks:
        return False
    return all(source.scope is scope for source in piece.sources)


def _answers_all(scope: Scope, target: Target, leaves: Sequence[Filter]) -> bool:
    """Whether this look-up knows which rows pass, and no other row can need one of its verdicts."""
    deciding = {leaf.ask for leaf in leaves if leaf.ask}
    guarded = {ask for r in (scope.core, *scope.joins.values()) for ask in r.guarded}
    bounds = (leaf.bound for leaf in leaves if leaf.bound)
    if not deciding | guarded <= set(target.asks) or not all(
        _is_repeatable(b, scope) for b in bounds
    ):
        return False
    ranked = [target.places_of(ask) for ask in guarded]
    return all(ask in deciding or target.places_of(ask) in ranked for ask in target.asks)


Test = Callable[[Columns, Columns], Iterable[Any]]


def _test(
    condition: Filter, asks: list[predicates.PredicateSite], columns: list[RenderedSQL]
) -> Test:
    """Evaluates `condition` for a batch. Its plain parts join `columns`, for the database to do."""
    if condition.parts:
        parts = [_test(part, asks, columns) for part in condition.parts]
        return partial(_combined, all if condition.joiner == " AND " else any, parts)
    if condition.ask:
        place = asks.index(condition.ask)
        return lambda cells, verdicts: verdicts[place]
    columns.append(RenderedSQL.of("CASE WHEN {} THEN 1 ELSE 0 END", [condition.piece]))
    column = len(columns) - 1
    return lambda cells, verdicts: cells[column]


def _combined(
    combine: Callable[[Any], bool], tests: Sequence[Test], cells: Columns, verdicts: Columns
) -> Sequence[Any]:
    if len(tests) == 1:
        return list(tests[0](cells, verdicts))
    if not tests:
        return [True] * len(cells[0])
    return list(map(combine, zip(*(test(cells, verdicts) for test in tests), strict=True)))
