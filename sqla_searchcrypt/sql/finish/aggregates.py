"""Translates aggregates and window functions."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

from sqlalchemy import BindParameter, func
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import FunctionFilter, Over, WithinGroup

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Deferred, Expression
from sqla_searchcrypt.sql.evaluate import windows
from sqla_searchcrypt.sql.evaluate.aggregates import Aggregate
from sqla_searchcrypt.sql.evaluate.conditionals import Choice
from sqla_searchcrypt.sql.evaluate.decimals import shown
from sqla_searchcrypt.sql.evaluate.expressions import (
    Call,
    ClientExpr,
    Constant,
    Literal,
    Unsupported,
)
from sqla_searchcrypt.sql.evaluate.grouping import (
    AggregateCall,
    CountDistinct,
    CountRows,
    Extreme,
    Grouping,
)
from sqla_searchcrypt.sql.evaluate.leaves import leaves_in
from sqla_searchcrypt.sql.evaluate.select import ClientSelect
from sqla_searchcrypt.sql.evaluate.sorting import SortKey
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, INTEGER, SqlType
from sqla_searchcrypt.sql.evaluate.values import retyped
from sqla_searchcrypt.sql.finish import selected
from sqla_searchcrypt.sql.finish.subqueries import SubqueryTranslator
from sqla_searchcrypt.sql.ir import analysis, volatility
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.syntax import (
    NAVIGATION,
    call_in,
    directed,
    flattened,
    has_columns,
    signature,
    unwrapped,
    without_distinct,
)
from sqla_searchcrypt.sql.runtime.fetching import Fetch
from sqla_searchcrypt.sql.types import refusals

Form = Callable[[Any], ClientExpr]
"""One of a translator's ways to have an expression, such as `value` or `raw`."""


class Translator(SubqueryTranslator):
    """Translates any expression of one SELECT.

    Python computes the aggregates once `grouping` is set, and the windows once `windows` is.
    """

    def __init__(self, ctx: Context) -> None:
        super().__init__(ctx)
        self.grouping: Grouping | None = None
        self.windows: list[ClientExpr] | None = None
        self.rolled_up: dict[Hashable, int] = {}
        """The position of each key that ROLLUP makes NULL in some groups, by its signature."""

    def type_in_subquery(self, output: Any) -> SqlType:
        inner = Translator(self.ctx)
        inner.grouping, inner.windows = Grouping([], [()]), []
        return shown(inner.value(without_distinct(output))).type

    def is_above_rows(self, element: Any) -> bool:
        return bool(
            (self.grouping and volatility.aggregates_in(element))
            or (self.windows is not None and volatility.windows_in(element))
            or (self.rolled_up and has_columns(element))
        )

    @contextmanager
    def on_rows(self) -> Iterator[None]:
        """Translates, in a block, what comes before grouping."""
        rolled_up, self.rolled_up = self.rolled_up, {}
        with self.ctx.before_grouping():
            yield
        self.rolled_up = rolled_up

    def _above(self, element: Any, form: Form, is_typed: bool = False) -> ClientExpr | None:
        """Returns a form of a rolled-up key, an aggregate or a window, if `element` is one."""
        if self.grouping and (position := self.rolled_up.get(signature(element))) is not None:
            with self.on_rows():
                key = form(element)
            pick = lambda value, kept: value if position in kept else None  # noqa: E731
            return Call(key.type, pick, key, self.grouping.current_set, strict=False)
        if isinstance(element, Over) and self.windows is not None:
            return self._window(element, form, is_typed)
        if self.grouping and volatility.is_aggregate(element):
            if call_in(element)[0] == "grouping":
                return self.grouping_bits(call_in(element)[1])
            with self.on_rows():
                self.grouping.aggregates.append(call := self._call(element, form, is_typed))
            return call
        return None

    def make_value(self, element: Any) -> ClientExpr:
        if not self.ctx.encrypted(element):
            if found := self._above(element, self.value, is_typed=True):
                return found
            is_computed = analysis.is_computed(self.ctx, element)
            if is_computed and volatility.is_aggregate(element):
                return self._gathered(element)
            if not is_computed and (isinstance(element, Over) or volatility.is_aggregate(element)):
                return self._plain(element) or self.take_apart(element)
        return super().make_value(element)

    def make_raw(self, element: Any) -> ClientExpr:
        if analysis.is_computed(self.ctx, element):
            # max(…, type_=Integer) could pass on a cell, but its type would not decrypt it.
            raise Unsupported("passing on a computed value")
        return self._above(element, self.raw) or super().make_raw(element)

    def make_cell(self, column: EncryptedExpr) -> ClientExpr:
        if not column.is_choice:
            return self._above(column.element, self.raw) or super().make_cell(column)
        if self.is_above_rows(column.element):
            raise Unsupported("coalesce() in this place")
        return super().make_cell(column)

    def make_key(self, element: Any, what: str, sorts: bool, compares: bool) -> ClientExpr:
        # Python cannot compare collated text, but it can take the least of its ranks.
        name, is_plain = call_in(element)[0], not self.ctx.is_concerned(element)
        if signature(element) in self.rolled_up or (name in ("min", "max") and is_plain):
            found = self._above(element, lambda part: self.key(part, what, sorts, compares))
            if found:
                return found
        return super().make_key(element, what, sorts, compares)

    def sort_keys(self, keys: Sequence[Any], what: str = "ORDER BY") -> list[SortKey]:
        """Translates the keys of an ORDER BY, with their directions."""
        found = []
        for value, modifiers in map(directed, keys):
            found.append(self.directed(self.key(value, what), modifiers))
        return found

    def directed(self, values: ClientExpr, modifiers: Sequence[Any]) -> SortKey:
        descending = operators.desc_op in modifiers
        nulls_first = self.ctx.database.nulls_sort_first != descending
        if operators.nulls_first_op in modifiers or operators.nulls_last_op in modifiers:
            nulls_first = operators.nulls_first_op in modifiers
        return SortKey(values, descending, nulls_first)

    def _call(self, element: Any, form: Form, is_typed: bool) -> AggregateCall:
        (name, arguments), where, order = call_in(element), None, []
        while isinstance(element, (FunctionFilter, *private.ORDERED_CALLS)):
            if isinstance(element, FunctionFilter):
                where, element = self.builder.truth(self.value(element.criterion)), element.func
                continue
            order = flattened(element.order_by.clauses)
            if isinstance(element, WithinGroup):
                arguments = [directed(order[0])[0], *arguments]
            element = element.element
        if arguments and hasattr(arguments[-1], "target"):  # PostgreSQL's aggregate_order_by()
            order = flattened([arguments[-1].order_by])
            arguments = [*arguments[:-1], arguments[-1].target]
        function = self._function(name, arguments, form, is_typed)
        return AggregateCall(function, where, [self._within(key) for key in order])

    def _within(self, key: Any) -> SortKey:
        """Returns a sort key inside an aggregate, which like an output needs no declaration."""
        value, modifiers = directed(key)
        if column := self.ctx.encrypted(value):
            return self.directed(
                self.held_key(column, "ORDER BY", column.searchable.scan), modifiers
            )
        if analysis.is_computed(self.ctx, value):
            return self.directed(self.builder.sort_key(self.value(value)), modifiers)
        return self.directed(self.key(value, "ORDER BY"), modifiers)

    def _function(self, name: str, arguments: list[Any], form: Form, is_typed: bool) -> Aggregate:
        ctx, what = self.ctx, f"{name.upper()}()"
        first = without_distinct(arguments[0]) if arguments else None
        is_distinct = bool(arguments) and first is not arguments[0]
        if name in ("min", "max") and not is_typed:
            return Extreme(form(first), self.key(first, what, compares=True), name == "max")
        if not is_typed:
            raise Unsupported(what)
        if name != "count":
            values = [self.value(argument) for argument in (first, *arguments[1:])]
            return self.builder.aggregate(name, values, distinct=is_distinct)
        if first is None or getattr(first, "name", None) == "*":
            return CountRows()
        column = ctx.encrypted(first)
        if is_distinct and not analysis.is_computed(ctx, func.count(arguments[0])):
            return CountDistinct(self.key(first, "COUNT(DISTINCT)", sorts=False))
        if is_distinct:
            key = self.held_key(column, what, None) if column else self._within(first).values
            return CountDistinct(key)
        if self.is_local(first) and not (column and column.searchable.spans_owners):
            present = (column.presence() if column else unwrapped(first).self_group()).is_not(None)
            flag = self.truth_leaf(present)
            return self.builder.aggregate(name, [Call(INTEGER, lambda is_: is_ or None, flag)])
        return self.builder.aggregate(name, [self.present(column) if column else self.value(first)])

    def grouping_bits(self, keys: Sequence[Any]) -> ClientExpr:
        """Returns SQL's `grouping()`: a bit for each key, which is set where it is rolled up."""
        assert self.grouping is not None
        positions = [self.rolled_up.get(signature(key)) for key in keys]

        def bits(kept: Sequence[int]) -> int:
            flags = (position is not None and position not in kept for position in positions)
            return reduce(lambda number, flag: 2 * number + flag, flags, 0)

        return Call(INTEGER, bits, self.grouping.current_set)

    def _gathered(self, element: Any) -> ClientExpr:
        """Has the database pack the rows of each of its groups, for Python to aggregate."""
        ctx, inner = self.ctx, Translator(self.ctx)
        inner.grouping, inner.packs_searches = Grouping([], [()]), self.packs_searches
        value = inner.value(element)
        fetch = Fetch(inner.label, ClientSelect(grouping=inner.grouping), [value])
        sql = packed_rows(ctx, fetch, is_aggregate=True)
        return retyped(value.type, self.unpacked(sql, element, self._only))

    def _window(self, over: Any, form: Form, is_typed: bool) -> ClientExpr:
        (name, arguments), frame = call_in(over), self._frame(over)
        parts: list[ClientExpr] = []
        has_default = is_typed and name in ("lag", "lead") and len(arguments) == 3
        if has_default or (name in NAVIGATION and len(arguments) in (1, 2)):
            parts = [form(arguments[0])]
            offset = self._integer(arguments[1]) if arguments[1:] else lambda parameters: 1
            function = windows.navigating(name, parts[0], offset)
        elif name in windows.RANKINGS and is_typed:
            function = windows.RANKINGS[name]
        elif name in volatility.AGGREGATES:
            parts = [call := self._call(over.element, form, is_typed)]
            function = windows.aggregating(call)
        else:
            raise Unsupported(f"{name}() over a window")
        keys = [self.key(key, "PARTITION BY", sorts=False) for key in flattened(over.partition_by)]
        order = self.sort_keys(flattened(over.order_by))
        assert self.windows is not None
        type_ = parts[0].type if parts else INTEGER
        self.windows.append(found := windows.Window(type_, function, parts, keys, order, frame))
        if not has_default:
            return found
        # The default stands for a row that is missing, and not for a NULL in one that is there.
        any_row = windows.navigating(name, Literal(BOOLEAN, True), offset)
        self.windows.append(has_row := windows.Window(BOOLEAN, any_row, [], keys, order, frame))
        return Choice(self.builder.database, [(has_row, found), (None, form(arguments[2]))])

    def _frame(self, over: Any) -> windows.Frame:
        found = private.frame_of(over)
        if found is None or private.has_range_offset(over):
            what = "a RANGE frame with an offset, or a frame of GROUPS"
            raise refusals.operation(analysis.label_of(self.ctx, over), what, "use rows=")

        def offset(end: tuple[int, Any] | None) -> windows.Offset | None:
            if end is None:
                return None
            sign, distance = end[0], None if end[1] is None else self._integer(end[1])
            return lambda parameters: sign * (distance(parameters) if distance else 1)

        by_rows, (start, end) = found
        return windows.Frame(offset(start), offset(end), by_peers=not by_rows)

    def _integer(self, element: Any) -> windows.Offset:
        if isinstance(element := unwrapped(element), BindParameter):
            return self.parameter(element)
        if isinstance(constant := self.value(element), Constant):
            return constant.get
        raise Unsupported("an offset that is not a Python value")


def packed_rows(ctx: Context, fetch: Fetch, is_aggregate: bool) -> Expression:
    """Returns the SQL that packs the leaves of `fetch`, for one row or for each row of a group."""
    leaves: Sequence[Any] = leaves_in([*fetch.outputs, *fetch.select.expressions()])
    if any(leaf.is_window for leaf in leaves):
        raise Unsupported("sorting by plain text inside an aggregate")
    fetch.columns = {leaf: at for at, leaf in enumerate(leaves)}
    rendered = (
        Deferred(lambda leaf=leaf, **kw: f"({leaf.render(ctx, kw).sql})") for leaf in leaves
    )
    row = selected.joined(
        ctx, [leaf.token(ctx, sql) for leaf, sql in zip(leaves, rendered, strict=True)]
    )

    def render(**kw: Any) -> str:
        with ctx.before_grouping(is_aggregate):
            return ctx.compiler.process(selected.packed(ctx, fetch, row, is_aggregate), **kw)

    return Deferred(render)
