"""Corners of sorting, LIKE and sums by decryption, and the limits of a server's packets."""

import enum
import sqlite3
from decimal import Decimal
from types import SimpleNamespace

import pytest
from sqlalchemy import (
    Column,
    Enum,
    Integer,
    MetaData,
    Numeric,
    Table,
    desc,
    func,
    insert,
    literal,
    literal_column,
    select,
    text,
    union_all,
)

from sqla_searchcrypt import EncryptedString, Scan, UnsupportedQuery
from sqla_searchcrypt.dialects.rank_tables import RankTable
from tests.support import databases
from tests.support.pairs import Pair


def names(connection, values, **options):
    table = Table(
        "names",
        MetaData(),
        Column("id", Integer, primary_key=True),
        Column("name", EncryptedString(), Scan(**options)),
    )
    table.create(connection)
    for value in values:
        connection.execute(insert(table), {"name": value})
    return table


def test_null_is_not_ranked_as_a_row_whose_handle_ends_in_zero(engine, monkeypatch):
    with engine.begin() as connection:
        nonces = iter(range(1, 100))
        with monkeypatch.context() as patch:
            patch.setattr("os.urandom", lambda size: (bytes([next(nonces)]) * 6).ljust(size, b"\0"))
            t = names(connection, ["b", None, "a", None])
        stored = connection.scalar(text("SELECT name FROM names WHERE id = 1"))
        assert bytes(stored)[9:15] == bytes(6)
        groups = connection.execute(select(t.c.name, func.count()).group_by(t.c.name))
        assert dict(groups.all()) == {"a": 1, "b": 1, None: 2}


@pytest.mark.parametrize(
    ("database_name", "driver"), databases.OTHER_DRIVERS, indirect=["database_name"]
)
def test_a_driver_that_quotes_bytes_as_text_moves_no_rank(url, driver):
    """With this many rows, some bytes of the rank table look like one UTF-8 character."""
    values = [f"{n * 37 % 700:03}" for n in range(1000)]
    with databases.connected(databases.with_driver(url, driver)) as engine, engine.begin() as c:
        t = names(c, [])
        c.execute(insert(t), [{"name": value} for value in values])
        assert c.scalars(select(t.c.name).order_by(t.c.name)).all() == sorted(values)
        assert c.scalar(select(func.count(t.c.name.distinct()))) == 700


def test_rows_that_share_one_cell_of_two_do_not_share_a_slot():
    verdicts = {"ab" * 12 + f"{n:04x}" * 6: n for n in range(5000)}
    table = RankTable.of(SimpleNamespace(by_handle=verdicts), 24)
    assert table.slots * table.slot_size < 2 * len(verdicts)


def test_a_sort_key_need_not_be_hashable(engine):
    with engine.begin() as connection:
        values = ["10.1", "9.10", "9.2", "9.2"]
        t = names(connection, values, order=lambda value: list(map(int, value.split("."))))
        ordered = select(t.c.name).order_by(t.c.name)
        assert connection.scalars(ordered).all() == ["9.2", "9.2", "9.10", "10.1"]
        assert connection.scalars(ordered.distinct().limit(2)).all() == ["9.2", "9.10"]


class Size(enum.Enum):
    small = 1
    big = 2
    medium = 3


def test_an_enum_has_the_extremes_that_its_database_gives(engine):
    pair = Pair(engine, Enum(Size, name="size"), scanned=True)
    pair.write(*Size)
    pair.agreed(lambda t: select(func.min(t.c.x)))
    pair.agreed(lambda t: select(func.max(t.c.x)))
    pair.agreed(lambda t: select(func.max(t.c.x)).group_by(t.c.x).order_by(t.c.x))


def test_a_total_has_the_scale_that_its_database_gives(engine):
    pair = Pair(engine, Numeric(10, 2), scanned=True)
    pair.write(Decimal("1.00"), Decimal("1.00"), Decimal("2.00"))
    for build in (
        lambda t: select(func.coalesce(func.sum(t.c.x), 0)).where(t.c.id < 0),
        lambda t: select(func.avg(t.c.x, type_=Numeric(10, 2))),
    ):
        with engine.connect() as connection:
            assert str(pair.agreed(build)[0]) == str(connection.scalar(build(pair.plain)))


def test_odd_escapes(scanned):
    scanned.assert_same_rows(
        lambda t: select(t.Person.id).where(t.Person.name.ilike("AAda", escape="A"))
    )
    if scanned.engine.name != "sqlite":
        scanned.assert_same_rows(
            lambda t: select(t.Person.id).where(t.Person.note.like("note\\ 1", escape=""))
        )


RAW_KEYS = {
    "a list": lambda t: select(t.c.id).order_by(text("x DESC, id")),
    "a page": lambda t: select(t.c.id).order_by(text(f"{t.name}.x asc, id desc")).limit(4),
    "a position": lambda t: select(t.c.x).order_by(text("1 desc")),
    "a label": lambda t: select(t.c.x.label("y")).order_by(desc(text("y"))),
    "a label that hides it": lambda t: select((-t.c.id).label("x")).order_by(text("x")),
    "a literal column": lambda t: select(t.c.x).order_by(literal_column("x desc")),
    "groups": lambda t: select(func.count()).select_from(t).group_by(text("x")).order_by(text("x")),
}


def test_a_key_in_raw_sql_means_the_value_and_not_its_ciphertext(engine):
    pair = Pair(engine, Integer(), scanned=True)
    pair.write(5, 3, 9, 3, 1, 7, 8, 2, 9, 9, 4)
    for build in RAW_KEYS.values():
        pair.agreed(build)
    if engine.name in ("sqlite", "postgresql"):
        pair.agreed(lambda t: select(t.c.id).order_by(text(f"{t.name.upper()}.X, id")))

    def totals(t):
        return select(func.sum(t.c.x).label("total")).group_by(t.c.id)

    assert pair.agreed(lambda t: totals(t).order_by(text("total DESC")))[:4] == [9, 9, 9, 8]
    for build in (
        lambda t: totals(t).order_by(text("-total")),
        lambda t: totals(t).having(text("total > 5")),
    ):
        with pytest.raises(UnsupportedQuery, match=r"\.x\b.*(raw SQL|computed on fetch)"):
            pair.own(build)
    assert len(pair.own(lambda t: totals(t).having(text("count(*) = 1 AND 'total' != ''")))) == 11


UNSPELLED_KEYS = {
    "a function": lambda t: select(t.c.id).order_by(text("abs(x)")),
    "a group": lambda t: select(func.count()).select_from(t).group_by(literal_column("x % 2")),
    "a window": lambda t: select(func.rank().over(order_by=text("x"))).select_from(t),
    "a position in a list": lambda t: select(t.c.x).order_by(text("1 desc, id + 1")),
    "a position in brackets": lambda t: select(t.c.x).order_by(text("(1) desc")),
    "a position in a rollup": lambda t: select(t.c.x).group_by(text("ROLLUP(1)")),
    "the same as a function": lambda t: select(t.c.x).group_by(func.rollup(literal_column("1"))),
    "a union": lambda t: union_all(select(t.c.x), select(t.c.x)).order_by(text("x")),
    "a union's position": lambda t: union_all(select(t.c.x), select(t.c.x)).order_by(text("1")),
}


def test_a_raw_key_that_would_compute_on_ciphertext_is_refused(engine):
    pair = Pair(engine, Integer(), scanned=True)
    pair.write(5, None, 3)
    for build in UNSPELLED_KEYS.values():
        with pytest.raises(UnsupportedQuery, match=r"\.x\b.*raw SQL"):
            pair.own(build)
    assert pair.agreed(lambda t: select(t.c.id).order_by(text("x IS NULL, id"))) == [1, 3, 2]
    pair.agreed(lambda t: select(t.c.id).group_by(t.c.id).order_by(text("count(x), id")))
    pair.agreed(lambda t: select(t.c.x).order_by(text("coalesce(id, 1, 1), id + 1")))


@pytest.mark.filterwarnings("ignore:Passing expression to ``distinct``")
def test_a_raw_key_of_distinct_on_means_the_value_too(engine):
    if engine.name != "postgresql":
        pytest.skip("only PostgreSQL has DISTINCT ON")
    pair = Pair(engine, Integer(), scanned=True)
    pair.write(5, 3, 5)
    assert pair.agreed(lambda t: select(t.c.x).distinct(text("1")).order_by(t.c.x)) == [3, 5]
    with pytest.raises(UnsupportedQuery, match=r"\.x\b.*raw SQL"):
        pair.own(lambda t: select(t.c.x).distinct(text("abs(x)")))


def test_a_rollup_that_takes_in_an_encrypted_key_is_answered_or_refused(engine):
    if engine.name not in ("mysql", "mariadb"):
        pytest.skip("elsewhere a rollup lists its own keys")
    pair = Pair(engine, Integer(), scanned=True)
    pair.write(5, 3, 5)
    for build in (
        lambda t: select(t.c.x).group_by(t.c.x).suffix_with("WITH ROLLUP"),
        lambda t: select(func.count()).group_by(t.c.x).select_from(t).suffix_with("WITH ROLLUP"),
        lambda t: select(t.c.x).group_by(t.c.x, func.rollup(t.c.id)),
    ):
        pair.agreed(build)
    with pytest.raises(UnsupportedQuery, match=r"\.x\b.*(WITH ROLLUP|raw SQL)"):
        pair.own(lambda t: select(t.c.x, func.count()).group_by(t.c.x, text("id WITH ROLLUP")))
    assert pair.agreed(lambda t: select(func.max(t.c.x)).group_by(func.rollup(t.c.id)))[-1] == 5


def test_what_nests_too_deeply_for_an_old_sqlite_is_refused(engine):
    if engine.name != "sqlite" or sqlite3.sqlite_version_info >= (3, 46):
        pytest.skip("only that has the limit")
    pair = Pair(engine, Integer(), scanned=True)
    pair.write(5, 3)

    def nested(t, depth):
        first = select(t.c.id).order_by(t.c.x).limit(1)
        for _ in range(depth):
            first = select(first.scalar_subquery())
        return first

    assert pair.agreed(lambda t: nested(t, 11)) == [2]
    with engine.connect() as connection:
        assert connection.scalar(nested(pair.plain, 17)) == 2
    with pytest.raises(UnsupportedQuery, match=r"\.x: .*SQLite 3\.46"):
        pair.own(lambda t: nested(t, 17))


def test_a_statement_too_large_for_the_server_is_refused_and_the_transaction_goes_on(engine):
    if engine.name not in ("mysql", "mariadb"):
        pytest.skip("only these limit a statement's size")
    with engine.begin() as connection:
        t = names(connection, ["ada"])
        limit = connection.scalar(text("SELECT @@max_allowed_packet"))

        def found(size):
            twice = func.length(literal("x" * size))
            return connection.scalar(select(twice + twice).where(t.c.name.like("a%")))

        with pytest.raises(UnsupportedQuery, match=r"names\.name.*max_allowed_packet"):
            found(limit // 2)
        assert found(2**20) == 2**21
