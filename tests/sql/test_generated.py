"""Generated statements give the plain answer.

A longer run: TEST_STATEMENTS=20000 tests/run tests/sql/test_generated.py
"""

import os
from functools import partial

import pytest
from sqlalchemy.exc import DBAPIError

from sqla_searchcrypt import UnsupportedQuery, configure
from tests.sql.generated_tables import Twin
from tests.sql.generator import Statements
from tests.sql.outcomes import WRAPPINGS, prepare, read, write
from tests.support import databases
from tests.support.rings import RING

COUNT = int(os.environ.get("TEST_STATEMENTS", 60))
FIRST = int(os.environ.get("TEST_FIRST_SEED", 0))
# Places where SQL needs a verdict on a computed value, and no look-up can read its operands.
BEYOND_REACH = [
    "a comparison across an outer join in this place",
    "a comparison with an aggregate or a subquery in this place",
    "a subquery beside one that is computed in Python",
    "through a subquery that cannot be repeated",
]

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
    """`runs` has functions of a connection, a twin and its statements, each with a variant.

    Only the first may be refused, and then the others are not tried.
    """
    engine, (plain, encrypted) = pair
    compared, wrong = 0, {}
    for seed in range(FIRST, FIRST + count):
        for position, (name, (run, variant)) in enumerate(runs.items()):
            with engine.connect() as connection:
                prepare(connection)
                try:
                    expected = run(connection, plain, Statements(plain, seed, engine.name, variant))
                except DBAPIError:
                    break  # this database has no such statement
                statements = Statements(encrypted, seed, engine.name, variant)
                try:
                    if run(connection, encrypted, statements) != expected:
                        wrong[seed, name] = "another answer"
                except Exception as error:
                    known = ["SQLite 3.46", *(BEYOND_REACH if position == 0 else ())]
                    if isinstance(error, UnsupportedQuery) and any(w in str(error) for w in known):
                        break
                    wrong[seed, name] = repr(error)[:200]
            compared += 1
    assert not wrong, "\n".join(f"seed {seed}: {what}" for seed, what in wrong.items())
    assert compared > 0.7 * count * len(runs)


def test_any_select_gives_the_plain_rows(pair):
    _compare(pair, COUNT, {"compiled": (read, 0), "from the cache": (read, 1)})


def test_wrapping_a_select_never_turns_its_answer_into_a_refusal(pair):
    forms = ["read", *WRAPPINGS]
    _compare(pair, COUNT // 5, {form: (partial(read, form=form), 0) for form in forms})


def test_any_write_has_the_plain_effect_and_keeps_every_term_fresh(pair):
    _compare(pair, COUNT // 5, {"write": (write, 0)})
