"""Generated statements give the plain answer.

A longer run: TEST_STATEMENTS=20000 tests/run tests/sql/test_generated.py
"""

import os
from functools import partial
from itertools import product

import pytest
from sqlalchemy.exc import DBAPIError

from sqla_searchcrypt import UnsupportedQuery, configure
from tests.sql.generated_tables import Twin
from tests.sql.generator import Statements
from tests.sql.outcomes import WRAPPINGS, prepare, read, write
from tests.support import databases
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


def _compare(pair, count, runs):
    """Each of `runs` is a function of a connection, a twin and its statements, with a variant."""
    engine, (plain, encrypted) = pair
    compared, wrong = 0, {}
    for seed, (name, (run, variant)) in product(range(FIRST, FIRST + count), runs.items()):
        with engine.connect() as connection:
            prepare(connection)
            try:
                expected = run(connection, plain, Statements(plain, seed, engine.name, variant))
            except DBAPIError:
                continue  # this database has no such statement
            try:
                statements = Statements(encrypted, seed, engine.name, variant)
                if run(connection, encrypted, statements) != expected:
                    wrong[seed, name] = "another answer"
            except Exception as error:
                if isinstance(error, UnsupportedQuery) and "SQLite 3.46" in str(error):
                    continue
                wrong[seed, name] = repr(error)[:200]
        compared += 1
    assert not wrong, "\n".join(f"seed {seed}: {what}" for seed, what in wrong.items())
    assert compared > 0.8 * count * len(runs)


def test_any_select_gives_the_plain_rows(pair):
    _compare(pair, COUNT, {"compiled": (read, 0), "from the cache": (read, 1)})


def test_wrapping_a_select_never_turns_its_answer_into_a_refusal(pair):
    _compare(pair, COUNT // 5, {form: (partial(read, form=form), 0) for form in WRAPPINGS})


def test_any_write_has_the_plain_effect_and_keeps_every_term_fresh(pair):
    _compare(pair, COUNT // 5, {"write": (write, 0)})
