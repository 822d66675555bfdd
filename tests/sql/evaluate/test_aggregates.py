"""Aggregates give each database's own answer."""

import math
from datetime import date, timedelta
from decimal import Decimal

import pytest
import sqlalchemy as sa
from sqlalchemy import case, func

from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr
from sqla_searchcrypt.sql.evaluate.sql_types import OPAQUE
from tests.sql.evaluate.harness import sample
from tests.sql.evaluate.test_comparisons import Cents, Level
from tests.sql.evaluate.test_numbers import COLUMNS

SPREADS = ["var_pop", "var_samp", "variance", "stddev_pop", "stddev_samp", "stddev"]
OTHERS = {
    "big": (sa.BigInteger, [0, -1, 5, 2**53 + 1, 2**62, 2**63 - 1]),
    "ratio": (sa.Double, [0.0, 0.1, 0.2, 0.3, -2.5, 1e-7, 1e15 + 0.5]),
    "same": (sa.Numeric(5, 2), [Decimal("2.50")]),
    "cents": (Cents, [Decimal(10), Decimal("0.25")]),
    "flag": (sa.Boolean, [True, True, True, False]),
    "span": (sa.Interval, [timedelta(days=-1, seconds=5), timedelta(hours=30), timedelta(0)]),
    "word": (sa.String(9), ["", "a", "A", 'é"\\', "a,b", "\n\x01", "\U0001f600"]),
    "level": (sa.Enum(Level), list(Level)),
    "day": (sa.Date, [date(2024, 2, 29), date(1999, 1, 1)]),
}


@pytest.fixture(scope="module")
def rows(server):
    with sample(server, **{**COLUMNS, **OTHERS}) as found:
        yield found


def numbers(rows):
    return [*(rows.c[name] for name in COLUMNS), rows.c.same]


def only_on(rows, *databases):
    if rows.database not in databases:
        pytest.skip(f"{rows.database} has no such aggregate")


def close_on_sqlite(rows):
    """Decimals are added exactly, and SQLite's way of adding floats depends on its version."""
    return lambda theirs, ours: (
        rows.database == "sqlite"
        and type(theirs) is type(ours) is float
        and math.isclose(theirs, ours, rel_tol=1e-13)
    )


@pytest.mark.parametrize("name", ["sum", "avg"])
def test_sums_and_means(rows, name):
    c, function = rows.c, getattr(func, name)
    values = [
        *numbers(rows),
        c.cents,
        c.small * c.rate,
        c.small / 7,
        case((c.flag, c.rate), else_=0),
    ]
    rows.check_groups(
        *map(function, values), function(c.whole.distinct()), same=close_on_sqlite(rows)
    )


def test_arithmetic_on_aggregates(rows):
    c, mean = rows.c, func.avg(rows.c.small)
    rows.check_groups(
        mean * 1000,
        mean * 1.5,
        mean / 7,
        mean > 3,
        func.round(mean, 2),
        func.floor(mean),
        func.coalesce(func.sum(c.same), 0),
        100 * func.sum(c.small) / func.count(),
        func.sum(c.small) // func.count(c.small),
        func.max(c.money) - func.min(c.money),
        sa.cast(mean, sa.Numeric(20, 7)),
        func.avg(c.rate, type_=sa.Numeric(9, 3)),
        func.avg(c.small, type_=sa.Float),
    )


def test_booleans(rows):
    flag = rows.c.flag
    if rows.database == "postgresql":
        rows.check_groups(func.bool_and(flag), func.bool_or(flag), func.every(rows.c.small > 0))
    else:
        rows.check_groups(func.sum(flag), func.avg(flag), func.sum(flag, type_=sa.Integer))


def test_intervals(rows):
    only_on(rows, "postgresql")
    rows.check_groups(func.sum(rows.c.span), func.avg(rows.c.span))


def test_wide_decimals_are_added_exactly(rows):
    values = [Decimal("12345678901234567890.12"), Decimal("0.10"), Decimal("123456789012.20"), None]
    leaf, type_, builder = ClientExpr(OPAQUE), sa.Numeric(30, 2), rows.builder
    total = builder.aggregate("sum", [builder.from_held(leaf, type_)])
    state = total.add(total.start(), Batch(4, {leaf: values}, None)[total.children[0]])
    found = Batch(1, {total: [total.result(state)]}, None)[builder.to_result(total, type_)]
    assert found == [Decimal("12345679024691356902.42")]


@pytest.mark.parametrize("name", SPREADS)
def test_variance_and_deviation(rows, name):
    only_on(rows, "postgresql", "mariadb", "mysql")
    function, small = getattr(func, name), rows.c.small
    rows.check_groups(*map(function, numbers(rows)))
    spread = function(small)
    rows.check_groups(
        func.round(spread, 2),
        spread * 2,
        spread / func.avg(small),
        spread > 3,
        func.coalesce(spread, 0),
    )


def test_percentiles_and_the_mode(rows):
    only_on(rows, "postgresql")
    c = rows.c
    for fraction in (0, 0.1, 0.5, Decimal("0.95"), 1):
        rows.check_groups(
            *(func.percentile_cont(fraction).within_group(v) for v in (c.whole, c.money, c.ratio)),
            *(func.percentile_disc(fraction).within_group(v) for v in (c.money, c.word, c.level)),
        )
    rows.check_groups(*(func.mode().within_group(v) for v in (c.small, c.word, c.level, c.day)))


def test_arrays(rows):
    only_on(rows, "postgresql")
    names = ["small", "money", "ratio", "cents", "flag", "word", "level", "day", "span"]
    rows.check_groups(*(func.array_agg(rows.c[name]) for name in names))


def test_joined_text(rows):
    c = rows.c
    rows.check_groups(func.aggregate_strings(c.word, "; "))
    if rows.database == "postgresql":
        rows.check_groups(func.string_agg(c.word, c.word))
    else:
        rows.check_groups(*(func.group_concat(v) for v in (c.word, c.level, c.small, c.money)))
    if rows.database == "sqlite":
        rows.check_groups(func.group_concat(c.word, c.word))


def test_json_lists(rows):
    names = {"postgresql": ["json_agg", "jsonb_agg"], "sqlite": ["json_group_array"]}
    for name in names.get(rows.database, ["json_arrayagg"]):
        function, c = getattr(func, name), rows.c
        rows.check_groups(
            *map(function, (c.big, c.money, c.word, c.level)), function(c.word, type_=sa.JSON)
        )
