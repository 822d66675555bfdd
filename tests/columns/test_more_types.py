"""Times, intervals, arrays, addresses and unsigned integers, each beside a plain column."""

import operator
from datetime import UTC, time, timedelta, timezone
from decimal import Decimal as D
from ipaddress import ip_address, ip_interface

import pytest
import sqlalchemy as sa
from sqlalchemy import func, select
from sqlalchemy.dialects import mysql, postgresql

from sqla_searchcrypt import BlindIndex, Encrypted, InvalidValue, RangeIndex, UnsupportedQuery, term
from tests.support import databases
from tests.support.pairs import Pair

COMPARISONS = (operator.lt, operator.le, operator.eq, operator.ne, operator.ge, operator.gt)


@pytest.fixture
def postgres_url(tmp_path):
    with databases.scratch("postgresql", tmp_path) as url:
        yield url


def assert_ordered_alike(pair, values, bounds=()):
    pair.write(*values, None)
    assert pair.values() == [*values, None]
    for bound in (*values, *bounds):
        for compare in COMPARISONS:
            pair.ids(lambda x: compare(x, bound))  # noqa: B023
    pair.agreed(lambda t: select(t.c.id).where(t.c.x.is_not(None)).order_by(t.c.x))
    pair.agreed(lambda t: select(func.max(t.c.x)))


def test_times_and_intervals(engine):
    times = [time(23, 59, 59), time(), time(9, 30)]
    assert_ordered_alike(Pair(engine, sa.Time(), ranged=True), times, [time(12)])
    spans = [timedelta(days=400), timedelta(seconds=-1), timedelta(), timedelta(minutes=90)]
    assert_ordered_alike(Pair(engine, sa.Interval(), ranged=True), spans, [timedelta(hours=1)])


@pytest.mark.parametrize("scanned", [False, True])
def test_times_with_a_zone_compare_as_on_postgresql(postgres_url, scanned):
    east, west = timezone(timedelta(hours=2)), timezone(timedelta(hours=-5))
    times = [time(12, tzinfo=UTC), time(14, tzinfo=east), time(1, tzinfo=east)]
    times += [time(23, 0, 0, 1, west), time(7, tzinfo=west)]
    with databases.connected(postgres_url) as engine:
        assert_ordered_alike(
            Pair(engine, sa.Time(timezone=True), ranged=True, scanned=scanned), times
        )


@pytest.mark.parametrize(("type_", "bits"), [(mysql.SMALLINT, 16), (mysql.BIGINT, 64)])
def test_unsigned_integers(engine, type_, bits):
    is_mysql = engine.name in ("mysql", "mariadb")
    unsigned = type_(unsigned=True)
    pair = Pair(engine, unsigned, ranged=True)
    half = 2 ** (bits - 1)
    values = [half, 0, 2 * half - 1, half - 1, half + 1]
    if is_mysql:
        assert_ordered_alike(pair, values, [-1, 2 * half])
    else:
        pair.write(*values, tables=[pair.encrypted])
        assert (
            pair.own(lambda t: select(t.c.x).where(t.c.x > 0).order_by(t.c.x)) == sorted(values)[1:]
        )
    for value in [2 * half, *[-1] * is_mysql]:
        with pytest.raises(InvalidValue):
            pair.write(value, tables=[pair.encrypted])


def test_an_unsigned_type_has_the_signed_types_terms():
    signed, unsigned = (
        sa.Table("t", sa.MetaData(), sa.Column("x", Encrypted(type_), RangeIndex())).c.x
        for type_ in (mysql.BIGINT(), mysql.BIGINT(unsigned=True))
    )
    assert term(unsigned, 2**63 - 1) == term(signed, 2**63 - 1)
    low = term(signed, -1)
    assert term(unsigned, 2**64 - 1) == bytes([low[0] + 2]) + low[1:]


def test_an_unsigned_variant_counts():
    type_ = Encrypted(sa.BigInteger().with_variant(mysql.BIGINT(unsigned=True), "mysql"))
    assert type_.make_codec().encode(2**64 - 1) == b"\xff" * 8 + b"\0"


ARRAYS = [
    (sa.ARRAY(sa.Integer), [[], [1, None], [1], [[1, 2], [3, 4]], [1, 2, 3, 4]]),
    (postgresql.ARRAY(sa.Text, as_tuple=True), [("a", "b"), ("ab",), ("",), (None,)]),
    (sa.ARRAY(sa.Numeric(6, 2)), [[D("1.5")], [D("1.5"), D("0")]]),
    (sa.ARRAY(sa.Interval), [[timedelta(days=1)]]),
]


def test_arrays_are_as_on_postgresql(postgres_url):
    with databases.connected(postgres_url) as engine:
        for type_, values in ARRAYS:
            pair = Pair(engine, type_)
            pair.write(*values, None)
            assert pair.values() == [*values, None]
            for number, value in enumerate(values, 1):
                assert pair.ids(lambda x, value=value: x == value) == [number]


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_addresses_come_back_as_the_driver_gives_them(postgres_url, driver):
    with databases.connected(databases.with_driver(postgres_url, driver)) as engine:
        pair = Pair(engine, postgresql.INET())
        pair.write("192.0.2.1/32", "192.0.2.0/24", "2001:DB8:0::1", "192.0.2.1/24", None)
        pair.values()
        for number, spelled in enumerate(["192.0.2.1", "192.0.2.0/24", "2001:db8::1"], 1):
            assert pair.ids(lambda x: x == sa.literal(spelled, x.type)) == [number]  # noqa: B023


def test_arrays_and_addresses_work_where_the_plain_types_do_not(engine):
    table = sa.Table(
        "visit",
        sa.MetaData(),
        sa.Column("tags", Encrypted(sa.ARRAY(sa.String(3))), BlindIndex(bits=1)),
        sa.Column("host", Encrypted(postgresql.INET()), BlindIndex(bits=1)),
    )
    with engine.begin() as connection:
        table.create(connection)
        rows = [(["a", None], ip_address("::1")), ([], ip_interface("10.0.0.1/8"))]
        connection.execute(table.insert().values(rows))
        assert connection.execute(select(table).where(table.c.host == "0::1")).all() == rows[:1]
        assert connection.execute(select(table).where(table.c.tags == [])).all() == rows[1:]
        endless = []
        endless.append(endless)
        for bad in [{"tags": "abc"}, {"tags": ["four"]}, {"tags": endless}, {"host": "1.2.3"}]:
            with pytest.raises(InvalidValue, match=r"^visit\."):
                connection.execute(table.insert(), bad)


def test_a_scan_orders_addresses_and_arrays_as_postgresql_does(postgres_url):
    hosts = [ip_interface("10.0.0.9/8"), ip_address("10.0.0.1"), ip_address("::1")]
    hosts += [ip_address("9.0.0.1"), ip_interface("10.0.0.0/24")]
    with databases.connected(postgres_url) as engine:
        pair = Pair(engine, postgresql.INET(), scanned=True)
        assert_ordered_alike(pair, hosts)
        pair = Pair(engine, postgresql.ARRAY(sa.Integer), scanned=True)
        assert_ordered_alike(pair, [[2], [1, None], [], [1, 5], [1]])
        with pytest.raises(UnsupportedQuery):
            pair.own_ids(lambda x: x.contains([1]))
