"""Decides which clauses of a SELECT stay in SQL, and builds the `ClientSelect` for the others."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from sqlalchemy import func, or_, select
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import ColumnClause, Grouping, TextClause

from sqla_searchcrypt.dialects.base import number
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.compat.write_state import NewValue
from sqla_searchcrypt.sql.evaluate import grouping
from sqla_searchcrypt.sql.evaluate.expressions import ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.select import ClientSelect, Size
from sqla_searchcrypt.sql.evaluate.sorting import SortKey
from sqla_searchcrypt.sql.finish import keys
from sqla_searchcrypt.sql.finish.aggregates import Translator
from sqla_searchcrypt.sql.finish.clauses import Clauses, check_understood, is_raw
from sqla_searchcrypt.sql.finish.filters import Filters
from sqla_searchcrypt.sql.finish.new_values import new_value
from sqla_searchcrypt.sql.finish.wrapping import OuterTranslator
from sqla_searchcrypt.sql.ir import analysis, volatility
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.operands import named, value_of
from sqla_searchcrypt.sql.ir.syntax import call_in, redirected, signature, unwrapped


class Stage(IntEnum):
    """The steps of a SELECT, in order. Python does the first that needs it, and all after that."""

    WHERE = 0
    GROUP_BY = 1
    HAVING = 2
    WINDOWS = 3
    ORDER_BY = 4
    OUTPUTS = 5


def first_stage(ctx: Context, clauses: Clauses) -> Stage | None:
    """Returns the first step of a SELECT that needs Python, if any does."""
    ons = [join.onclause for join in clauses.inner_joins]
    if analysis.condition_needs_python(ctx, [*clauses.where, *ons]):
        return Stage.WHERE
    is_rollup = len(clauses.sets) > 1
    for key in clauses.group_by if is_rollup else analysis.independent(ctx, clauses.group_by):
        if analysis.key_needs_python(ctx, key) or (is_rollup and ctx.encrypted(key)):
            return Stage.GROUP_BY
    if any(analysis.needs_python(ctx, call) for call in clauses.aggregates):
        return Stage.GROUP_BY
    if analysis.condition_needs_python(ctx, clauses.having):
        return Stage.HAVING
    if any(analysis.needs_python(ctx, over) for over in clauses.windows):
        return Stage.WINDOWS
    distinct = [*clauses.distinct_on, *(clauses.outputs if clauses.is_distinct else ())]
    if any(analysis.key_needs_python(ctx, key) for key in analysis.independent(ctx, distinct)):
        return Stage.ORDER_BY
    if any(analysis.key_needs_python(ctx, key, sorts=True) for key, _ in clauses.order):
        return Stage.ORDER_BY
    for output in clauses.outputs:
        column = ctx.encrypted(output)
        if analysis.needs_python(ctx, output) or (column and column.is_choice):
            return Stage.OUTPUTS
    return None


def _picks_rows(client: ClientSelect | None) -> bool:
    """Returns whether the order of a SELECT's rows, or of its source's, decides which are kept."""
    if client is None:
        return False
    return bool(client.limit or client.offset or client.distinct_on) or _picks_rows(client.source)


def _written_out(ctx: Context, key: Any) -> Any:
    """Replaces an output's name or position in GROUP BY, since the query selects other columns."""
    name, levels = call_in(unwrapped(key))
    if name == "rollup":
        return func.rollup(*(named(ctx, level) for level in levels))
    return named(ctx, key)


class Planner:
    """Plans the SELECT that is being rendered, from `stage` on.

    `where`, `having` and `order_by` are what stays in SQL. With `sorts_in_sql` False, Python does
    not rely on the order in which rows arrive.
    """

    def __init__(self, ctx: Context, clauses: Clauses, stage: Stage, sorts_in_sql: bool) -> None:
        check_understood(clauses)
        self.ctx, self.clauses, self.stage = ctx, clauses, stage
        self.translator = self.innermost = Translator(ctx)
        self.select = ClientSelect()
        self.having: list[Expression] = []
        self.groups_in_sql = clauses.is_aggregated and stage > Stage.GROUP_BY
        if self.groups_in_sql:
            ctx.first("group_by", ctx, ctx.scope)
            ctx.scope.group_by = [_written_out(ctx, key) for key in ctx.scope.group_by]
        with ctx.before_grouping():
            self._filter_rows()
        self.translator.is_cautious = stage < Stage.OUTPUTS
        if not self.groups_in_sql:
            self._group(clauses)
        elif clauses.having:
            filters = Filters(self.translator, may_lose_rows=False)
            self.having, left = filters.split(clauses.having)
            self.select.where = [filters.test(part, is_narrowed=True) for part in left]
        if stage <= Stage.WINDOWS:
            self.translator.windows = self.select.windows
        self.order_by = self._arrange(clauses, sorts_in_sql)

    def _filter_rows(self) -> None:
        scope = self.ctx.scope
        filters = Filters(self.translator, scope.may_lose_rows(self.ctx.plan.is_write))
        self.where, left = filters.split(self.clauses.where)
        self.ons: dict[Any, list[Expression]] = {}
        for join in self.clauses.inner_joins:
            implied, more = filters.split([join.onclause])
            if more:
                self.ons[join], left = implied, left + more
        self.select.where = [filters.test(part, is_narrowed=True) for part in left]

    def _group(self, clauses: Clauses) -> None:
        if not clauses.is_aggregated:
            return
        ctx, translator = self.ctx, self.translator
        is_rollup = len(clauses.sets) > 1
        given = clauses.group_by if is_rollup else analysis.independent(ctx, clauses.group_by)
        with translator.on_rows():
            found = [translator.key(key, "GROUP BY", sorts=False) for key in given]
        sets = clauses.sets if is_rollup else [tuple(range(len(given)))]
        self.select.grouping = translator.grouping = grouping.Grouping(found, sets)
        if is_rollup:
            translator.rolled_up = {signature(key): at for at, key in enumerate(given)}
        self.select.having = Filters(translator, may_lose_rows=False).tests(clauses.having)
        has_extreme = any(call_in(call)[0] in ("min", "max") for call in clauses.aggregates)
        grouped = set(map(signature, clauses.group_by))
        columns = (o for o in map(unwrapped, clauses.outputs) if isinstance(o, ColumnClause))
        bare = (key for c in columns for key in analysis.independent(ctx, [*clauses.group_by, c]))
        is_picked = has_extreme and ctx.database.takes_row_of_extreme
        free = analysis.independent(ctx, [*clauses.group_by, *bare]) if is_picked else ()
        if set(map(signature, free)) - grouped:
            raise Unsupported("a bare column beside min() or max()")  # It is taken from that row.

    def _arrange(self, clauses: Clauses, sorts_in_sql: bool) -> list[Any]:
        """Plans DISTINCT, ORDER BY and LIMIT, and returns the keys that SQL is to sort by."""
        ctx, translator, client = self.ctx, self.translator, self.select
        distinct = analysis.independent(ctx, clauses.outputs) if clauses.is_distinct else []
        client.distinct = [translator.key(key, "DISTINCT", sorts=False) for key in distinct]
        client.distinct_on = [translator.key(k, "DISTINCT ON", False) for k in clauses.distinct_on]
        client.limit, client.offset = self._size(clauses.limit), self._size(clauses.offset)
        is_page = clauses.limit is not None
        keeps_order = sorts_in_sql and not (
            client.grouping or (clauses.windows and self.stage <= Stage.WINDOWS)
        )
        prefix = self._sorted_in_sql(clauses) if keeps_order else []
        if len(prefix) < len(clauses.order) or any(is_partial for _, is_partial in prefix):
            client.order = [k for key in clauses.order for k in self._sort_keys(*key, is_page)]
            if not is_page or client.distinct or client.distinct_on:
                prefix = []
            client.presorted = len(prefix)
        if client.grouping and not client.order and ctx.database.sorts_groups:
            self.sort_groups(clauses)
        return [key for key, _ in prefix]

    def sort_groups(self, clauses: Clauses) -> None:
        """Gives groups the order that the database would, with each total after its groups."""
        translator, found = self.translator, self.select.grouping
        assert found is not None
        if not translator.rolled_up:
            ties = (SortKey(key, nulls_first=True) for key in found.keys)
            self.select.order = [*self.select.order, *ties]
            return
        self.select.order = [
            SortKey(values, nulls_first=True)
            for key in clauses.group_by
            for values in (translator.grouping_bits([key]), translator.key(key, "GROUP BY", False))
        ]

    def _sorted_in_sql(self, clauses: Clauses) -> list[tuple[Any, bool]]:
        """Lists the first keys that SQL can sort by. The last may be a bucket, which is partial."""
        found: list[tuple[Any, bool]] = []
        for value, modifiers in clauses.order:
            column = self.ctx.encrypted(value)
            index = column and (column.searchable.order or column.searchable.buckets)
            is_local = not analysis.needs_python(self.ctx, value)
            if (
                not is_local
                or (column and not index)
                or (is_raw(value) and not self._keeps_names())
            ):
                break
            sql = column.term(index) if column and index else unwrapped(value)
            is_text = is_raw(value) and not column
            sql = sql if is_text else sql.self_group(operators.desc_op)
            found.append((redirected(sql, modifiers), bool(index and not index.exact)))
            if found[-1][1]:
                break
        return found

    def _keeps_names(self) -> bool:
        """Returns whether the query will select just the outputs, by name and by position."""
        outputs = self.clauses.outputs
        is_unique = len(set(map(signature, outputs))) == len(outputs)
        is_statement = self.ctx.scope.depth == 1
        return is_statement and is_unique and all(map(self.translator.is_local, outputs))

    def _sort_keys(self, value: Any, modifiers: Sequence[Any], is_page: bool) -> list[SortKey]:
        translator, column = self.translator, self.ctx.encrypted(value)
        if is_raw(value):
            raise Unsupported("a key in raw SQL beside one that Python sorts by")
        buckets = column.searchable.buckets if column and is_page else None
        if not (column and buckets):
            return [translator.directed(translator.key(value, "ORDER BY"), modifiers)]
        translator.allow(keys.sorting_limit(column, column.searchable.scan))
        found = [translator.term(column, buckets)] if translator.is_local(value) else []
        found.append(translator.held_key(column, "ORDER BY", None))
        return [translator.directed(values, modifiers) for values in found]

    def _size(self, element: Any) -> Size | None:
        if element is None:
            return None
        if (value := value_of(self.ctx, element)) is None:
            raise Unsupported("a LIMIT that SQL computes")
        self.ctx.plan.use(value.inputs)
        if not self.ctx.database.ignores_negative_limits:
            return value.get

        def unless_negative(parameters: Any) -> Any:
            size = value.get(parameters)
            return None if isinstance(size, int) and size < 0 else size

        return unless_negative

    @property
    def filters_in_python(self) -> bool:
        """Whether Python drops or reorders rows, so that the database cannot apply the LIMIT."""
        client = self.select
        return bool(client.where or not client.streams or client.source)

    def check_rows(self, clauses: Clauses) -> None:
        """Raises if an output could merge or multiply rows, although nothing may read it."""
        for output in clauses.outputs:
            is_word = isinstance(output, TextClause) and "(" not in output.text
            if volatility.is_unsafe(output, is_strict=False) and not is_word:
                self.translator.value(output)  # The evaluator refuses what it does not know.

    def wrap(self, clauses: Clauses, inner: Clauses, subquery: Any) -> None:
        """Adds the SELECT around the one that has been planned so far."""
        check_understood(clauses)
        self.check_rows(inner)
        below = self.translator
        self.translator = outer = OuterTranslator(below, inner, subquery)
        self.select = ClientSelect(self.select)
        self.select.where = Filters(below, False).tests(list(map(outer.inlined, clauses.where)))
        self._group(clauses)
        outer.windows = self.select.windows
        self._arrange(clauses, sorts_in_sql=False)
        calls = {call_in(call)[0] for call in clauses.aggregates}
        if calls == {"count"} and not clauses.group_by and not _picks_rows(self.select.source):
            self.order_by = []  # A count needs no order.

    def output(self, element: Any) -> tuple[ClientExpr, bool]:
        """Returns what a result holds for an output, and whether that is as the driver gives it."""
        translator = self.translator
        translator.in_outputs = self.innermost.in_outputs = True
        if isinstance(assigned := unwrapped(element), NewValue):
            return new_value(translator, assigned), False
        try:
            return translator.raw(private.column_expression(element)), True
        except Unsupported:
            return translator.builder.to_result(translator.value(element), element.type), False

    def narrow_to_end_buckets(self) -> None:
        """Has a bare `min` or `max` of a column with buckets read only the first or last bucket."""
        ctx, clauses = self.ctx, self.clauses
        calls = [call_in(output) for output in map(unwrapped, clauses.outputs)]
        is_bare = all(hasattr(unwrapped(o), "clauses") for o in clauses.outputs)
        if not is_bare or {name for name, _ in calls} - {"min", "max"} or self.stage is Stage.WHERE:
            return
        column = ctx.encrypted(calls[0][1][0])
        is_one_column = len({signature(arguments) for _, arguments in calls}) == 1
        if not (column and column.searchable.buckets and is_one_column) or clauses.group_by:
            return
        froms = ctx.scope.froms
        is_table = len(froms.sources) == 1 and volatility.is_table(froms.elements[0])
        if clauses.having or not is_table or any(map(volatility.is_volatile, self.where)):
            return
        term = column.term(column.searchable.buckets)
        rows = select(term).where(*self.where, term.is_not(None)).correlate(None).limit(number(1))
        ends = (term.desc() if name == "max" else term for name in {name for name, _ in calls})
        self.where.append(
            Grouping(or_(*(term == rows.order_by(e).scalar_subquery() for e in ends)))
        )
