"""Indexes are used, statements are cached, and large matches work or are refused."""

import subprocess
import sys

import pytest
from sqlalchemy import Column, Integer, MetaData, Table, delete, func, insert, select, update
from sqlalchemy.engine.interfaces import CacheStats

from sqla_searchcrypt import BlindIndex, EncryptedString, InvalidValue, OPEInteger, UnsupportedQuery
from sqla_searchcrypt.crypto.kernels import switched_off
from sqla_searchcrypt.sql.evaluate import select as client_select
from sqla_searchcrypt.sql.runtime import fetching
from tests.support.databases import captured
from tests.support.pairs import Pair

metadata = MetaData()
items = Table(
    "items",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("code", EncryptedString(), BlindIndex(unique=True)),
    Column("name", EncryptedString(), BlindIndex(bits=10)),
    Column("price", OPEInteger()),
)
votes = Table(
    "votes",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("counted", Integer),
    Column("choice", EncryptedString(), BlindIndex(bits=1)),
)


@pytest.fixture
def connection(engine):
    metadata.create_all(engine)
    with engine.begin() as connection:
        yield connection


def fill(connection, count):
    rows = [{"code": f"c{i}", "name": f"n{i}", "price": i} for i in range(count)]
    connection.execute(insert(items), rows)


def test_the_database_uses_the_siblings_b_tree(connection, engine):
    fill(connection, 5000)
    on_mariadb = engine.name in ("mysql", "mariadb")
    connection.exec_driver_sql("ANALYZE TABLE items" if on_mariadb else "ANALYZE items")
    explain = "EXPLAIN QUERY PLAN " if engine.name == "sqlite" else "EXPLAIN "
    if on_mariadb and not engine.dialect.is_mariadb:
        explain += "FORMAT=TRADITIONAL "  # the tree names no index for a unique key
    rows = select(items)
    for sibling, statement in [
        ("code_bidx", rows.where(items.c.code == "c7")),
        ("name_bidx", rows.where(items.c.name == "n7")),
        ("name_bidx", rows.where(items.c.name.in_(["n7", "n8"]))),
        ("price_ope", rows.where(items.c.price == 7)),
        ("price_ope", rows.where(items.c.price.between(7, 20))),
        ("price_ope", rows.where(items.c.price > 4990)),
        ("price_ope", rows.order_by(items.c.price.desc()).limit(5)),
    ]:
        with captured(engine) as sent:
            assert connection.execute(statement).all()
        for sql, parameters in sent:  # the look-up too
            plan = connection.exec_driver_sql(explain + sql, parameters).all()
            used = plan[0].key if "key" in plan[0]._fields else repr(plan)
            assert f"ix_items_{sibling}" in used, plan


def test_statements_and_their_look_ups_are_cached(connection):
    fill(connection, 5)
    for number in range(3):
        statement = select(items.c.price).where(items.c.name == f"n{number}", items.c.price < 9)
        result = connection.execute(statement.order_by(items.c.price))
        assert (result.context.cache_hit is CacheStats.CACHE_HIT) == (number > 0)
        assert result.all() == [(number,)]


def test_an_exact_index_needs_no_look_up(connection, engine):
    with captured(engine) as sent:
        connection.execute(select(items).where(items.c.code == "c1", items.c.price == 1))
    assert len(sent) == 1


def test_a_hundred_thousand_matches(connection):
    choices = ["yes"] * 100_000 + [f"other {i}" for i in range(2000)]
    connection.execute(insert(votes), [{"choice": choice} for choice in choices])
    count, yes = select(func.count()).select_from(votes), votes.c.choice == "yes"
    assert connection.scalar(count.where(yes)) == 100_000
    assert connection.scalar(count.where(~yes)) == 2000
    assert connection.execute(update(votes).where(yes).values(counted=1)).rowcount == 100_000


@pytest.mark.parametrize("distinct", [1, 1000])
def test_a_deep_page_is_not_sorted_again_for_each_batch(engine, monkeypatch, distinct):
    pair = Pair(engine, Integer(), scanned=True)
    sorted_rows, trimmed = [], client_select.first_rows
    with engine.begin() as connection:
        for table in pair.tables:
            connection.execute(insert(table), [{"x": n * 7 % distinct} for n in range(1000)])

    def counted(rows, order, needed):
        sorted_rows.append(rows.size)
        return trimmed(rows, order, needed)

    monkeypatch.setattr(client_select, "first_rows", counted)
    monkeypatch.setattr(fetching, "BATCH_ROWS", 10)
    pair.agreed(lambda t: select(t.c.id).order_by(t.c.x, t.c.id).limit(5).offset(400))
    assert 0 < sum(sorted_rows) < 5000


def test_ten_thousand_values_in_a_list(connection):
    fill(connection, 12_000)
    count = select(func.count()).select_from(items)
    for column, spell in [("code", "c{}".format), ("name", "n{}".format), ("price", int)]:
        listed = [spell(number) for number in range(3000, 13_000)]
        assert connection.scalar(count.where(items.c[column].in_(listed))) == 9000
        assert connection.scalar(count.where(items.c[column].not_in(listed))) == 3000


def test_too_many_candidates_are_refused_before_anything_changes(connection):
    connection.execute(insert(votes), [{"choice": "yes"}] * 11)
    statement = delete(votes).where(votes.c.choice == "yes")
    with pytest.raises(UnsupportedQuery, match=r"votes\.choice.*more than 10 .*bits"):
        connection.execute(statement.execution_options(searchcrypt_max_candidates=10))
    with pytest.raises(InvalidValue, match="takes an int"):
        connection.execute(statement.execution_options(searchcrypt_max_candidates="11"))
    assert (
        connection.execute(statement.execution_options(searchcrypt_max_candidates=11)).rowcount
        == 11
    )


PROGRAM = """
import os, sys
from sqlalchemy import *
from sqlalchemy.orm import *
from sqla_searchcrypt import Keyring, OPEInteger, configure
from sqla_searchcrypt.crypto.range_terms import kernel_loaded

class Base(DeclarativeBase): pass
class T(Base):
    __tablename__ = "t"
    id = mapped_column(Integer, primary_key=True)
    x = mapped_column(OPEInteger())

configure(Keyring({1: os.urandom(32)}))
session = Session(create_engine("sqlite://"))
Base.metadata.create_all(session.bind)
session.add(T(x=1))
assert session.query(T).filter(T.x.in_(range(5000)), T.x > 0).count() == 1
print("numba" in sys.modules)
for start in range(0, 1000, 500):
    session.add_all(T(x=x) for x in range(start, start + 500))
    assert session.query(T).filter(T.x >= start + 400).count() == 100
print(kernel_loaded())
"""


def test_only_a_large_write_loads_the_kernel():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.stdout.split() == ["False", str(not switched_off())], done.stderr
