"""Arithmetic, rounding and casts give each database's own answer."""

import asyncio
import math
import operator
import random
from decimal import Decimal
from itertools import product

import pytest
from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    Float,
    Integer,
    Numeric,
    SmallInteger,
    case,
    cast,
    func,
    literal_column,
    type_coerce,
)
from sqlalchemy.dialects import mysql
from sqlalchemy.exc import DBAPIError
from sqlalchemy.util import greenlet_spawn

from sqla_searchcrypt.sql.evaluate.builder import Builder
from sqla_searchcrypt.sql.evaluate.errors import EvaluationError
from tests.sql.evaluate.harness import FAILS, sample
from tests.support import databases

DRAW = random.Random(18)
OPERATORS = [
    operator.add,
    operator.sub,
    operator.mul,
    operator.truediv,
    operator.floordiv,
    operator.mod,
]


def decimals(digits, scale, *awkward):
    drawn = [DRAW.randrange(-(10**n), 10**n) for n in DRAW.choices(range(1, digits + 1), k=12)]
    return Numeric(digits, scale), [Decimal(n).scaleb(-scale) for n in (0, *awkward, *drawn)]


COLUMNS = {
    "small": (SmallInteger, [0, 1, -1, 2, 3, -7, 200, 32767, -32768]),
    "whole": (Integer, [0, 1, -1, 3, -3, 7, 15, -25, 10_000, 46_341, 2**31 - 1, -(2**31)]),
    "big": (BigInteger, [0, -1, 5, 9999, 2**32, 2**53 + 1, 2**63 - 1, -(2**63)]),
    "money": decimals(12, 2, 50, -50, 150, 250, -250, 100, 300, 1, 267, 999_999_999_999),
    "rate": decimals(9, 6, 5000, -5000, 2_675_000, 1_005_000, 333_333, 1),
    "ratio": (
        Double,
        [0.0, 0.1, 0.5, -0.5, 1.5, 2.5, -2.5, 2.675, 3.0, 1e-7, 1e15 + 0.5, 1e300, -1e-300],
    ),
}
PARAMETERS = [0, 3, -2, 70_000, 2**40, 1.1, 2.0, Decimal("1.075"), Decimal(3), Decimal("-0.50")]


@pytest.fixture(scope="module")
def rows(server):
    with sample(server, **COLUMNS) as found:
        yield found


def numbers(rows):
    return [rows.c[name] for name in COLUMNS]


def is_possible(rows, op, *operands):
    """PostgreSQL has no remainder of floats."""
    is_float = any(
        isinstance(o, float) or isinstance(getattr(o, "type", 0), Float) for o in operands
    )
    return not (rows.database == "postgresql" and op is operator.mod and is_float)


@pytest.mark.parametrize("op", OPERATORS)
def test_arithmetic_on_columns(rows, op):
    pairs = product(numbers(rows), repeat=2)
    expressions = [op(a, b) for a, b in pairs if is_possible(rows, op, a, b)]
    # MariaDB misses the overflow of 0 - (-2**63), and gives the wrong sign.
    wraps = rows.database == "mariadb" and op is operator.sub
    rows.check(
        *expressions, same=lambda theirs, ours: wraps and (theirs, ours) == (-(2**63), FAILS)
    )


def check_parameters(rows):
    c = rows.c
    for op in OPERATORS:
        pairs = product((c.small, c.whole, c.money, c.ratio), PARAMETERS)
        pairs = [pair for pair in pairs if is_possible(rows, op, *pair) and pair[1]]
        rows.check(*(op(a, b) for a, b in pairs), *(op(b, a) for a, b in pairs[::3]))
    for column in (c.whole, c.money):
        rows.check(*(func.coalesce(column, value) for value in PARAMETERS))
        rows.check(*(column >= value for value in PARAMETERS), column.in_([3, 7]))
        rows.check(case((c.small > 0, column * Decimal("0.9")), else_=column) / 7)
    rows.check_groups(
        func.sum(c.money * Decimal("1.075")), func.avg(c.money * 1.5), func.sum(c.small + 1)
    )


def test_arithmetic_with_parameters(rows):
    check_parameters(rows)


@pytest.mark.parametrize(("name", "driver"), databases.OTHER_DRIVERS)
def test_other_drivers_type_parameters_in_their_own_way(name, driver, tmp_path):
    with (
        databases.scratch(name, tmp_path) as url,
        databases.connected(databases.with_driver(url, driver)) as engine,
        sample(engine, size=25, **COLUMNS) as rows,
    ):
        check_parameters(rows)


def test_asyncpg_casts_each_parameter(tmp_path):
    def check(url):
        with databases.connected(url) as engine, sample(engine, size=25, **COLUMNS) as rows:
            check_parameters(rows)

    with databases.scratch("postgresql", tmp_path) as url:
        asyncio.run(greenlet_spawn(check, databases.with_driver(url, "asyncpg")))


def test_nested_arithmetic(rows):
    c, draw = rows.c, random.Random(19)

    def drawn(depth):
        if not depth:
            return draw.choice([c.small, c.whole, c.money, c.money, c.rate, c.rate])
        right = draw.choice([drawn(depth - 1), drawn(0), 7, Decimal("0.25")])
        return draw.choice(OPERATORS)(drawn(depth - 1), right)

    rows.check(*(drawn(2) for _ in range(60)), c.whole / 3 * 3, c.ratio + (c.rate + c.money))


def test_quotients_compare_as_they_do_in_the_database(rows):
    third = rows.c.small / 3
    rows.check(
        third == Decimal("0.3333"),
        third > Decimal("0.3333"),
        third < Decimal("0.66669"),
        third * 3 == rows.c.small,
        third > 0.33331,
        third.between(Decimal("0.33331"), Decimal("0.66669")),
        func.coalesce(third, 0) * 3,
        func.nullif(third, Decimal("0.3333")),
    )


def test_signs(rows):
    rows.check(*(-n for n in numbers(rows)), *(func.abs(n) for n in numbers(rows)))


@pytest.mark.parametrize("name", ["floor", "ceil", "ceiling", "round"])
def test_whole_numbers(rows, name):
    values = [*numbers(rows), rows.c.money / 7, rows.c.money * rows.c.money]
    rows.check(*(getattr(func, name)(value) for value in values))


@pytest.mark.parametrize("places", [0, 1, 2, 8, -1, -3])
def test_rounding(rows, places):
    values = [*numbers(rows), rows.c.money / 7]
    rounded = [func.round(value, places) for value in values]
    rows.check(
        *(e for e, v in zip(rounded, values, strict=True) if is_possible(rows, operator.mod, v))
    )


@pytest.mark.parametrize(
    "type_", [Integer, SmallInteger, BigInteger, Numeric, Numeric(6, 1), Numeric(20, 8), Double]
)
def test_casts(rows, type_):
    values = [*numbers(rows), rows.c.small / 3]
    rows.check(*(cast(value, type_) for value in values), cast(rows.c.money, type_) / 7)


def test_arithmetic_on_rounded_numbers(rows):
    c = rows.c
    values = [
        func.round(c.money, 1),
        func.round(c.ratio),
        func.ceil(c.ratio),
        func.ceil(c.rate),
        cast(c.rate, Integer),
    ]
    if rows.database != "postgresql":
        values.append(func.round(c.ratio, 2))
    rows.check(*(value / 7 for value in values), *(value * c.rate for value in values))
    if rows.database == "mariadb":
        # There the digits of a rounded float carry over to its sum and its mean.
        rows.check_groups(*map(func.sum, values), *map(func.avg, values))


def test_unsigned_integers(server):
    if server.dialect.name not in ("mysql", "mariadb"):
        pytest.skip("only MySQL and MariaDB have them")
    unsigned = (mysql.BIGINT(unsigned=True), [0, 1, 7, 2**63, 2**64 - 1])
    with sample(server, u=unsigned, n=(Integer, [0, 2, -3])) as rows:
        u, n = rows.c.u, rows.c.n
        rows.check(*(op(u, n) for op in OPERATORS), *(op(n, u) for op in OPERATORS))
        rows.check(-u, func.abs(u), func.coalesce(u, n), u > n, func.floor(u))
        rows.check_groups(func.sum(u), func.max(u))


def test_floats_that_are_not_finite(server):
    if server.dialect.name in ("mysql", "mariadb"):
        pytest.skip("MySQL and MariaDB have none")
    floats = (Double, [math.inf, -math.inf, math.nan, 0.0, 2.5])
    with sample(server, a=floats, b=floats) as rows:
        a, b = rows.c.a, rows.c.b
        rows.check(a + b, a - b, a * b, a / b, -a, func.abs(a), func.ceil(a), func.round(a))
        rows.check(cast(a, Integer), a > b)
        rows.check_groups(func.sum(a), func.avg(a), func.max(a))


def test_a_division_by_zero_fails_in_a_write_unless_on_sqlite(rows):
    quotient = rows.c.rate / (rows.c.small - rows.c.small)

    def resolve(element):
        return rows.builder.build(element) if isinstance(element, Column) else None

    node = Builder(rows.dialect, resolve, None, is_write=True).build(quotient)
    write = rows.table.update().values(rate=quotient).where(rows.c.small == 1)
    if rows.database == "sqlite":
        assert set(rows.batch()[node]) == {None}
        return
    with pytest.raises(DBAPIError, match=r"(?i)division by"):
        rows.connection.execute(write)
    with pytest.raises(EvaluationError, match="division by zero"):
        rows.batch()[node]


def test_constants_in_the_sql(rows):
    constants = [literal_column(sql) for sql in ("2", "-3", "1.50", "3000000000")]
    rows.check(*(op(rows.c.whole, constant) for op in OPERATORS for constant in constants))


def test_coerced_types_change_only_how_a_result_is_read(rows):
    c = rows.c
    rows.check(
        type_coerce(c.money, Float),
        type_coerce(c.whole, Numeric(12, 1)) * 2,
        type_coerce(c.ratio, Numeric(9, 2)),
    )
