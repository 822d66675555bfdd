"""Aggregate functions, which fold the rows of a group into a state."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal, localcontext
from functools import partial, reduce
from typing import Any

from sqla_searchcrypt.sql.evaluate import decimals
from sqla_searchcrypt.sql.evaluate.comparisons import sort_key
from sqla_searchcrypt.sql.evaluate.conditionals import extreme_key
from sqla_searchcrypt.sql.evaluate.decimals import EXACT, INT64, as_decimal, shown
from sqla_searchcrypt.sql.evaluate.errors import OVERFLOW, EvaluationError, without_values
from sqla_searchcrypt.sql.evaluate.expressions import ClientExpr, Unsupported, Values
from sqla_searchcrypt.sql.evaluate.functions import ANY, MYSQL, Site, define
from sqla_searchcrypt.sql.evaluate.numbers import NUMBER, widest
from sqla_searchcrypt.sql.evaluate.sql_types import DECIMAL, FLOAT, INTEGER, SqlType, derived

_NAMES = """
    count sum avg min max bool_and bool_or every
    variance var_pop var_samp std stddev stddev_pop stddev_samp percentile_cont percentile_disc mode
    array_agg string_agg group_concat aggregate_strings
    json_agg jsonb_agg json_group_array json_arrayagg
"""
NAMES = frozenset(_NAMES.split())
"""The aggregates that this module, `statistics` and `lists` define for some database."""


class Aggregate(ClientExpr):
    """An aggregate, whose children are its arguments. Whoever groups puts its values in a batch."""

    def start(self) -> Any:
        """Returns the state of a group without rows."""
        raise NotImplementedError

    def add(self, state: Any, *columns: Values) -> Any:
        """Folds some rows of one group into its state, and returns the state."""
        raise NotImplementedError

    def result(self, state: Any) -> Any:
        """Returns the group's value so far, and leaves the state as it is."""
        raise NotImplementedError


class Fold(Aggregate):
    """An aggregate that skips the rows whose first argument is NULL, and is NULL without rows.

    `step` takes the state, which is None at first, and the remaining rows as columns.
    """

    def __init__(
        self,
        type_: SqlType,
        step: Callable[..., Any],
        finish: Callable[[Any], Any],
        *arguments: ClientExpr,
    ) -> None:
        super().__init__(type_, *arguments)
        self.step, self.finish = step, finish

    def start(self) -> Any:
        return None

    def add(self, state: Any, *columns: Values) -> Any:
        first = columns[0]
        kept = [
            [v for v, lead in zip(c, first, strict=True) if lead is not None] for c in columns[1:]
        ]
        values = [value for value in first if value is not None]
        return without_values(self.step, state, values, *kept) if values else state

    def result(self, state: Any) -> Any:
        return None if state is None else without_values(self.finish, state)


class Count(Aggregate):
    """Counts the values that are not NULL, or all rows if it has no argument."""

    def start(self) -> int:
        return 0

    def add(self, state: int, *columns: Values) -> int:
        (values,) = columns
        return state + (sum(v is not None for v in values) if self.children else len(values))

    def result(self, state: int) -> int:
        return state


class Distinct(Aggregate):
    """Passes each distinct value of its first argument on to another aggregate."""

    def __init__(self, database: str, inner: Aggregate) -> None:
        if not inner.children:
            raise Unsupported("count(DISTINCT *)")
        first, *rest = inner.children
        super().__init__(inner.type, shown(first), *rest, sort_key(database, first))
        self.inner = inner

    def start(self) -> Any:
        return set(), self.inner.start()

    def add(self, state: Any, *columns: Values) -> Any:
        seen, inner = state
        rows = []
        for row, key in enumerate(columns[-1]):
            if key not in seen:
                seen.add(key)
                rows.append(row)
        return seen, self.inner.add(inner, *([c[row] for row in rows] for c in columns[:-1]))

    def result(self, state: Any) -> Any:
        return self.inner.result(state[1])


def entry_name(name: str) -> str:
    """Returns an aggregate's name in the table of functions, where SQLite has a scalar max too."""
    return f"{name} of a group"


def define_aggregate(names: str, *kinds: Any, **options: Any) -> Callable[[Any], Any]:
    """Adds an entry for each of some aggregates, whose names are separated by spaces."""
    return define(tuple(map(entry_name, names.split())), *kinds, **options)


@define_aggregate("count")
@define_aggregate("count", ANY, any_number=True)
def _count(site: Site, *arguments: ClientExpr) -> Aggregate:
    return Count(INTEGER, *arguments)


def _extreme(pick: Callable[..., Any], site: Site, value: ClientExpr) -> Aggregate:
    key = extreme_key(site.database, value.type)
    # Of equal values, such as 1.0 and 1.00, PostgreSQL keeps the last.
    order = -1 if site.database == "postgresql" else 1

    def step(state: Any, values: list[Any]) -> Any:
        return pick((values if state is None else [state, *values])[::order], key=key)

    kind = "text" if value.type.kind == "enum" and site.database in MYSQL else value.type.kind
    type_ = replace(value.type, kind=kind, affinity=None, literal=False)
    return Fold(type_, step, lambda state: state, value)


define_aggregate("bool_and every", "boolean", on=["postgresql"])(partial(_extreme, min))
define_aggregate("bool_or", "boolean", on=["postgresql"])(partial(_extreme, max))
define_aggregate("min", ANY, any_number=True)(partial(_extreme, min))
define_aggregate("max", ANY, any_number=True)(partial(_extreme, max))


def _add_up(state: Any, values: list[Any]) -> tuple[Any, int]:
    """Keeps the total and the count. Floats are added one by one, as a database adds them."""
    zero: Any = timedelta() if isinstance(values[0], timedelta) else 0
    total, count = state or (zero, 0)
    with localcontext(EXACT):
        result: Any = reduce(operator.add, values, total)
    if (
        isinstance(result, float)
        and math.isinf(result)
        and all(map(math.isfinite, [total, *values]))
    ):
        raise EvaluationError(OVERFLOW)
    return result, count + len(values)


def _add_up_on_sqlite(is_exact: bool, state: Any, values: list[Any]) -> tuple[Any, int]:
    total, count = state or (0, 0)
    if isinstance(total, int) and set(map(type, values)) <= {int, bool}:
        total += sum(values)
    elif is_exact:
        total = reduce(EXACT.add, map(Decimal, map(str, values)), total)
    else:
        total = reduce(operator.add, (float(value + 0) for value in values), float(total))
    return total, count + len(values)


@define_aggregate("sum", NUMBER, on=["sqlite"])
def _sum_on_sqlite(site: Site, value: ClientExpr) -> Aggregate:
    is_exact = value.type.exact

    def finish(state: Any) -> Any:
        total = state[0]
        if isinstance(total, int) and total in INT64:
            return total
        if is_exact:
            number = decimals.on_sqlite(as_decimal(total))
            return float(number) if isinstance(number, int) and abs(number) < 2**53 else number
        if isinstance(total, int):
            raise EvaluationError(OVERFLOW)
        return total if total == total else None

    type_ = SqlType(widest(value.type), exact=is_exact)
    return Fold(type_, partial(_add_up_on_sqlite, is_exact), finish, value)


@define_aggregate("avg", NUMBER, on=["sqlite"])
def _mean_on_sqlite(site: Site, value: ClientExpr) -> Aggregate:
    def finish(state: Any) -> Any:
        return float(state[0]) / state[1] if state[0] == state[0] else None

    return Fold(FLOAT, partial(_add_up_on_sqlite, value.type.exact), finish, value)


@define_aggregate("sum", NUMBER, on=("postgresql", *MYSQL), any_number=True)
def _sum(site: Site, value: ClientExpr) -> Aggregate:
    def type_of_sum(type_: SqlType) -> SqlType:
        if type_.kind == "float":
            return replace(FLOAT, scale=type_.scale, unrounded=type_.scale is not None)
        if site.database in MYSQL:
            return replace(
                DECIMAL, digits=type_.digits + 22, scale=type_.scale, unrounded=type_.unrounded
            )
        return (
            INTEGER
            if type_.kind != "decimal" and (type_.bits < 64 or type_.kind == "boolean")
            else DECIMAL
        )

    type_ = derived(type_of_sum, value.type)

    def finish(state: Any) -> Any:
        total = state[0]
        return Decimal(total) if isinstance(total, int) and type_.kind != "integer" else total

    return Fold(type_, _add_up, finish, value)


@define_aggregate("avg", NUMBER, on=("postgresql", *MYSQL), any_number=True)
def _mean(site: Site, value: ClientExpr) -> Aggregate:
    def type_of_mean(type_: SqlType) -> SqlType:
        kind = "float" if type_.kind == "float" else "decimal"
        if site.database == "postgresql" or type_.scale is None:
            return SqlType(kind)
        scale = min(type_.scale + decimals.DIVISION_DIGITS, decimals.MAX_SCALE[site.database])
        return SqlType(kind, digits=type_.digits, scale=scale, unrounded=True)

    type_ = derived(type_of_mean, value.type)

    def finish(state: Any) -> Any:
        total, count = state
        if isinstance(total, float):
            return total / count
        if site.database == "postgresql":
            return decimals.postgresql_quotient(total, count)
        has_scale = type_.scale is not None or type_.late is not None
        mean = decimals.Mean(decimals.mysql_quotient(total, count, has_scale))
        mean.as_float = float(total) / count
        return mean

    return Fold(type_, _add_up, finish, value)


@define_aggregate("sum", "interval")
def _sum_of_intervals(site: Site, value: ClientExpr) -> Aggregate:
    return Fold(SqlType("interval"), _add_up, lambda state: state[0], value)


@define_aggregate("avg", "interval")
def _mean_of_intervals(site: Site, value: ClientExpr) -> Aggregate:
    return Fold(SqlType("interval"), _add_up, lambda state: state[0] / state[1], value)
