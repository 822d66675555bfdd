"""Variance, standard deviation, percentiles and the mode."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

from sqla_searchcrypt.sql.evaluate import decimals
from sqla_searchcrypt.sql.evaluate.aggregates import Aggregate, Fold, define_aggregate
from sqla_searchcrypt.sql.evaluate.comparisons import sort_key
from sqla_searchcrypt.sql.evaluate.decimals import EXACT, as_float, rounded, scale_of
from sqla_searchcrypt.sql.evaluate.errors import OVERFLOW, EvaluationError
from sqla_searchcrypt.sql.evaluate.expressions import ClientExpr
from sqla_searchcrypt.sql.evaluate.functions import ANY, MYSQL, Site
from sqla_searchcrypt.sql.evaluate.numbers import NUMBER
from sqla_searchcrypt.sql.evaluate.sql_types import DECIMAL, FLOAT, SqlType, derived

_PROPER_NUMBER = "integer decimal float"


def _exact_sums(state: Any, values: list[Any]) -> tuple[int, Any, Any]:
    count, total, squares = state or (0, 0, 0)
    for value in values:
        total, squares = EXACT.add(total, value), EXACT.fma(value, value, squares)
    return count + len(values), total, squares


def _exact_spread(lost: int, is_root: bool, state: Any) -> Decimal | None:
    count, total, squares = state
    if count == lost:
        return None
    numerator = EXACT.subtract(EXACT.multiply(count, squares), EXACT.multiply(total, total))
    if not numerator:
        return Decimal(0)
    variance = decimals.postgresql_quotient(numerator, count * (count - lost))
    if not is_root:
        return variance
    scale = scale_of(variance)
    root = math.isqrt(int(EXACT.scaleb(variance, 2 * scale + 2)))
    return rounded(EXACT.scaleb(root, -scale - 1), scale)


def _youngs_cramer(state: Any, values: list[Any]) -> tuple[int, float, float]:
    """Adds up squared deviations as PostgreSQL does, since the last digits follow the method."""
    count, total, squares = state or (0, 0.0, 0.0)
    for value in values:
        count, total = count + 1, total + value
        deviation = value * count - total
        squares += deviation * deviation / (count * (count - 1) or 1)
        if math.isinf(squares):
            raise EvaluationError(OVERFLOW)
    return count, total, squares


def _welford(state: Any, values: list[Any]) -> tuple[int, float, float]:
    """Adds up squared deviations as MySQL does."""
    count, mean, squares = state or (0, 0.0, 0.0)
    for value in map(as_float, values):
        count, deviation = count + 1, value - mean
        mean += deviation / count
        squares += deviation * (value - mean)
    if not math.isfinite(squares):
        raise EvaluationError(OVERFLOW)
    return count, mean, squares


def _float_spread(lost: int, is_root: bool, state: Any) -> float | None:
    count, _, squares = state
    if count == lost:
        return None
    variance: float = squares / (count - lost)
    return math.sqrt(variance) if is_root else variance


def _spread_on_postgresql(lost: int, is_root: bool, site: Site, value: ClientExpr) -> Aggregate:
    if value.type.kind == "float":
        return Fold(FLOAT, _youngs_cramer, partial(_float_spread, lost, is_root), value)
    return Fold(DECIMAL, _exact_sums, partial(_exact_spread, lost, is_root), value)


def _spread_on_mysql(lost: int, is_root: bool, site: Site, value: ClientExpr) -> Aggregate:
    def type_of_spread(type_: SqlType) -> SqlType:
        if site.database == "mysql" or type_.scale is None:
            return FLOAT
        return replace(FLOAT, scale=type_.scale + decimals.DIVISION_DIGITS, unrounded=True)

    finish = partial(_float_spread, lost, is_root)
    return Fold(derived(type_of_spread, value.type), _welford, finish, value)


# A sample loses one degree of freedom. The databases disagree on what the short names mean.
for _lost, _is_root, _on_postgresql, _on_mysql in (
    (0, False, "var_pop", "var_pop variance"),
    (1, False, "var_samp variance", "var_samp"),
    (0, True, "stddev_pop", "stddev_pop stddev std"),
    (1, True, "stddev_samp stddev", "stddev_samp"),
):
    define_aggregate(_on_postgresql, _PROPER_NUMBER, on=["postgresql"])(
        partial(_spread_on_postgresql, _lost, _is_root)
    )
    define_aggregate(_on_mysql, NUMBER, on=MYSQL, any_number=True)(
        partial(_spread_on_mysql, _lost, _is_root)
    )


def _sorted_values(state: Any, values: list[Any], fractions: list[Any]) -> tuple[list[Any], Any]:
    """Keeps the values, which arrive in their order, and the fraction that is asked for."""
    if fractions[0] is not None and not 0 <= float(fractions[0]) <= 1:
        raise EvaluationError("a percentile is not between 0 and 1")
    kept, fraction = state or ([], fractions[0])
    kept += values
    return kept, fraction


@define_aggregate(
    "percentile_cont", _PROPER_NUMBER, _PROPER_NUMBER, on=["postgresql"], any_number=True
)
def _interpolated(site: Site, value: ClientExpr, fraction: ClientExpr) -> Aggregate:
    def finish(state: Any) -> float | None:
        values, asked = state
        if asked is None:
            return None
        position = float(asked) * (len(values) - 1)
        low, high = as_float(values[math.floor(position)]), as_float(values[math.ceil(position)])
        return low + position % 1 * (high - low) if position % 1 else low

    return Fold(FLOAT, _sorted_values, finish, value, fraction)


@define_aggregate("percentile_disc", ANY, _PROPER_NUMBER, on=["postgresql"], any_number=True)
def _percentile(site: Site, value: ClientExpr, fraction: ClientExpr) -> Aggregate:
    def finish(state: Any) -> Any:
        values, asked = state
        return None if asked is None else values[max(math.ceil(float(asked) * len(values)) - 1, 0)]

    return Fold(value.type, _sorted_values, finish, value, fraction)


@define_aggregate("mode", ANY, on=["postgresql"], any_number=True)
def _mode(site: Site, value: ClientExpr) -> Aggregate:
    def step(state: Any, values: list[Any], keys: list[Any]) -> Any:
        counts, firsts = state or (Counter(), {})
        counts.update(keys)
        for key, found in zip(keys, values, strict=True):
            firsts.setdefault(key, found)
        return counts, firsts

    def finish(state: Any) -> Any:
        counts, firsts = state
        return firsts[max(counts, key=counts.get)]

    return Fold(value.type, step, finish, value, sort_key(site.database, value))
