"""Generated statements give the plain answer.

A longer run: TEST_STATEMENTS=20000 tests/run tests/sql/test_generated.py
"""

import os
from itertools import product
from uuid import UUID

import pytest
from sqlalchemy import select
from sqlalchemy.exc import DBAPIError

from sqla_searchcrypt import UnsupportedQuery, configure
from tests.sql.generator import Statements, Twin
from tests.support import databases
from tests.support.contents import assert_terms_are_fresh
from tests.support.rings import RING

COUNT = int(os.environ.get("TEST_STATEMENTS", 150))
FIRST = int(os.environ.get("TEST_FIRST_SEED", 0))

pytestmark = pytest.mark.filterwarnings("ignore:.*cartesian product")


@pytest.fixture(scope="module")
def pair(database_name, tmp_path_factory):
    configure(RING)
    folder = tmp_path_factory.mktemp("generated")
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        twins = Twin(encrypted=False), Twin(encrypted=True)
        with engine.begin() as connection:
            for twin in twins:
                twin.fill(connection)
        yield engine, twins


def _plain(twin, rows):
    """With each value's type, since 1 == True == Decimal(1)."""
    cells = ([twin.internal(v) if isinstance(v, UUID) else v for v in row] for row in rows)
    return [[(type(value).__name__, value) for value in row] for row in cells]


def _compare(pair, count, run, variants):
    engine, (plain, encrypted) = pair
    compared, wrong = 0, {}
    for seed, variant in product(range(FIRST, FIRST + count), range(variants)):
        with engine.connect() as connection:
            if engine.name == "mysql" and not engine.dialect.is_mariadb:
                # Some of MySQL 9.6's plans for EXISTS in an outer join's ON repeat rows.
                connection.exec_driver_sql("SET optimizer_switch = 'semijoin=off'")
            try:
                expected = run(connection, plain, Statements(plain, seed, engine.name, variant))
            except DBAPIError:
                continue  # this database has no such statement
            try:
                statements = Statements(encrypted, seed, engine.name, variant)
                if run(connection, encrypted, statements) != expected:
                    wrong[seed] = "another answer"
            except Exception as error:
                if isinstance(error, UnsupportedQuery) and "SQLite 3.46" in str(error):
                    continue
                wrong[seed] = repr(error)[:200]
        compared += 1
    assert not wrong, "\n".join(f"seed {seed}: {what}" for seed, what in wrong.items())
    assert compared > 0.8 * count * variants


def read(connection, twin, statements):
    statement, is_ordered = statements.read()
    rows = _plain(twin, connection.execute(statement))
    return rows if is_ordered else sorted(rows, key=repr)


def write(connection, twin, statements):
    counts = []
    for _ in range(2):
        counts.append(connection.execute(*statements.write()).rowcount)
        assert_terms_are_fresh(connection, twin.item)
    return counts, _plain(twin, connection.execute(select(twin.item).order_by(twin.item.c.id)))


def test_any_select_gives_the_plain_rows(pair):
    _compare(pair, COUNT, read, variants=2)


def test_any_write_has_the_plain_effect_and_keeps_every_term_fresh(pair):
    _compare(pair, COUNT // 5, write, variants=1)
