"""Whatever others commit meanwhile, a statement's outcome is one that plaintext could have given.

A longer run: TEST_RACES=500 tests/run tests/sql/test_one_moment.py
"""

import os
from functools import partial
from itertools import count, product

import pytest
from sqlalchemy import delete, exists, func, select, union_all, update
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session, joinedload

from sqla_searchcrypt import ConcurrentChange, UnsupportedQuery, configure
from sqla_searchcrypt.sql.runtime.guard import Guard
from tests.sql.generator import Statements
from tests.sql.outcomes import comparable, prepare, read
from tests.sql.racing import (
    GAVE_UP,
    LEVELS,
    Race,
    before_each_message,
    drawn_changes,
    inserted,
    saved,
    together,
)
from tests.support import databases
from tests.support.rings import RING

COUNT = int(os.environ.get("TEST_RACES", 6))
FIRST = int(os.environ.get("TEST_FIRST_SEED", 0))

pytestmark = pytest.mark.filterwarnings("ignore:.*cartesian product")


@pytest.fixture(scope="module")
def race(database_name, tmp_path_factory):
    configure(RING)
    folder = tmp_path_factory.mktemp("race")
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        found = Race(engine, database_name)
        with found.other:
            yield found


def _is_answered(race, action):
    """Whether the database has such a statement, and it is not refused even without a race."""
    with race.engine.connect() as connection:
        prepare(connection)
        try:
            action(connection, race.plain)
        except DBAPIError:
            return False
        try:
            action(connection, race.encrypted)
        except UnsupportedQuery:
            return False
    return True


@pytest.mark.parametrize("writes", [False, True], ids=["reads", "writes"])
def test_a_generated_statement_has_a_serial_outcome(race, writes):
    wrong, answered = [], 0
    seeds = range(FIRST, FIRST + (COUNT // 2 if writes else COUNT))
    for seed in seeds:

        def action(connection, twin, seed=seed):
            statements = Statements(twin, seed, race.engine.name)
            if not writes:
                return read(connection, twin, statements)
            statement, parameters = statements.write()
            # Each set of an executemany is a statement of its own.
            return connection.execute(statement, parameters and parameters[0]).rowcount

        for level in LEVELS if _is_answered(race, action) else ():
            result, is_serial = race.outcome(action, drawn_changes(seed, 6), level, writes)
            answered += result is not GAVE_UP
            wrong += [] if is_serial else [(seed, level)]
    assert not wrong
    assert answered >= len(seeds)


def _without_a_boss(owner, item, by_foreign_key=False):
    link = item.c.owner_id == owner.c.id if by_foreign_key else item.c.n == owner.c.n
    has_boss = exists().where(link, item.c.name == "boss")
    return delete(owner).where(owner.c.n > 6, ~has_boss)


def _by_look_up(owner, item):
    """The same through a UNION, which takes a look-up."""
    bosses = select(item.c.n).where(item.c.name == "boss")
    return delete(owner).where(owner.c.n > 6, owner.c.n.not_in(union_all(bosses, bosses)))


def _all_but_the_newest_two(owner, item):
    other = item.alias()
    newest = select(other.c.n).where(other.c.name == "bob").order_by(other.c.n.desc()).limit(2)
    return delete(item).where(item.c.name == "bob", item.c.n.not_in(select(newest.subquery())))


def _duplicates(owner, item):
    other = item.alias()
    firsts = select(func.min(other.c.n)).group_by(other.c.name)
    return delete(item).where(item.c.n.not_in(select(firsts.subquery())))


def _ninth(item):
    return select(item.c.n).where(item.c.name == "bob", item.c.n == 9)


# A statement, and a change that once made it lose data or miss a row.
CASES = {
    "delete where no boss exists": (
        _without_a_boss,
        together(inserted("owner", 50), inserted("item", 50, name="boss")),
    ),
    "the same under a foreign key": (
        partial(_without_a_boss, by_foreign_key=True),
        together(inserted("owner", 50), inserted("item", 50, owner=50, name="boss")),
    ),
    "the same by a look-up": (
        _by_look_up,
        together(inserted("owner", 50), inserted("item", 50, name="boss")),
    ),
    "keep the newest two": (_all_but_the_newest_two, inserted("item", 50, name="bob")),
    "delete duplicates": (_duplicates, inserted("item", 50, name="unique")),
    "get or create": (lambda owner, item: _ninth(item).limit(1), saved("item", 9)),
    "exists": (lambda owner, item: select(_ninth(item).exists()), saved("item", 9)),
    "union": (lambda owner, item: union_all(_ninth(item), _ninth(item)), saved("item", 9)),
    "add to a value": (
        lambda owner, item: update(item).where(item.c.n == 9).values(size=item.c.size + 1),
        saved("item", 9, size=100),
    ),
    "set a bound cell": (
        lambda owner, item: update(item).where(item.c.n == 9).values(tag="new"),
        saved("item", 9, k=7),
    ),
}


def _at_each_message(race, name, level):
    """Yields each outcome, with the case's change before the first message, the second, and on."""
    build, change = CASES[name]
    writes = build(race.plain.owner, race.plain.item).is_dml

    def action(connection, twin):
        result = connection.execute(build(twin.owner, twin.item))
        return result.rowcount if writes else result.all()

    for skipped in count():
        yield race.outcome(action, [*[None] * skipped, change], level, writes)
        if race.messages <= skipped + 1:
            return


@pytest.mark.parametrize("name", CASES)
def test_a_change_before_any_one_message_loses_no_row(race, name):
    for level in LEVELS:
        for result, is_serial in _at_each_message(race, name, level):
            assert is_serial, level
            assert result is not GAVE_UP or level == "REPEATABLE READ"


@pytest.mark.parametrize("name", ["union", "the same by a look-up"])
def test_without_the_guard_these_tests_would_fail(race, monkeypatch, name):
    if race.name != "postgresql":
        pytest.skip("the others have a snapshot or a lock as well")
    monkeypatch.setattr(Guard, "_check", lambda *arguments: None)
    assert not all(is_serial for _, is_serial in _at_each_message(race, name, "READ COMMITTED"))


def test_a_write_whose_rows_keep_changing_gives_up_with_nothing_written(race):
    if race.name != "postgresql":
        pytest.skip("elsewhere its locks keep other writers out")
    errors = []

    def action(connection, twin):
        try:
            return connection.execute(_by_look_up(twin.owner, twin.item)).rowcount
        except ConcurrentChange as error:
            errors.append(str(error))
            raise

    for level in ("READ COMMITTED", "AUTOCOMMIT"):
        arrivals = [
            together(inserted("owner", n), inserted("item", n, name="boss"))
            for n in range(100, 200)
        ]
        assert race.outcome(action, arrivals, level, writes=True) == (GAVE_UP, True)
    assert all("enc_item.name" in e and "REPEATABLE READ" in e for e in errors)
    assert "boss" not in repr(errors)


def test_a_constraint_that_stops_a_misinformed_write_has_it_run_again(race):
    if race.name != "postgresql":
        pytest.skip("only it has writes inside a SELECT, which cannot go by key")
    build, change = CASES["the same under a foreign key"]

    def action(connection, twin):
        gone = build(twin.owner, twin.item).returning(twin.owner.c.n).cte()
        return sorted(connection.scalars(select(gone)))

    for level, skipped in product(("READ COMMITTED", "AUTOCOMMIT"), range(5)):
        assert race.outcome(action, [*[None] * skipped, change], level, True) == ([7, 8], True)


def _page(twin):
    Item = twin.Item
    return select(Item).where(Item.tag.like("%a%")).order_by(Item.size, Item.n).limit(3)


STEADY = {
    "search": lambda t: select(t.Item.n).where(t.Item.tag.like("%a%")).order_by(t.Item.n),
    "count": lambda t: select(func.count()).select_from(_page(t).limit(None).subquery()),
    "exists": lambda t: select(exists().where(t.Item.tag.like("%a%"))),
    "page": _page,
    "joined page": lambda t: _page(t).options(joinedload(t.Item.owner).joinedload(t.Owner.items)),
    "report": lambda t: (
        select(t.Item.tag, func.sum(t.Item.size)).group_by(t.Item.tag).order_by(t.Item.tag)
    ),
}


def _steady(name):
    def action(connection, twin):
        with Session(connection) as session:
            rows = session.execute(STEADY[name](twin)).unique()
            if name == "page":
                return [item.n for item in rows.scalars()]
            return [comparable(twin, row) for row in rows]

    return action


@pytest.mark.parametrize("name", STEADY)
def test_a_common_read_never_starves_under_steady_saves(race, name):
    with race.engine.connect() as connection:
        shown = _steady("page")(connection, race.plain)
        matches = _steady("search")(connection, race.plain)
    others = [n for ((_, n),) in matches if n not in shown]
    saves = [saved("item", others[at % len(others)]) for at in range(100)]
    for level in LEVELS:
        result, is_serial = race.outcome(_steady(name), saves, level, writes=False)
        assert is_serial
        assert result is not GAVE_UP


def test_the_count_of_a_query_is_one_statement(race):
    def counted(twin):
        return session.query(twin.Item).filter(twin.Item.tag.like("%a%")).count()

    with Session(race.engine) as session:
        expected = counted(race.plain)
        with databases.captured(race.engine) as sent:
            assert counted(race.encrypted) == expected
    assert len(sent) == 1


_READ_ONLY = {
    "sqlite": "PRAGMA query_only = ON",
    "postgresql": "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY",
    "mariadb": "SET SESSION TRANSACTION READ ONLY",
    "mysql": "SET SESSION TRANSACTION READ ONLY",
}


def test_a_read_works_on_a_read_only_connection_and_locks_no_row(race):
    item = race.encrypted.item

    def union(connection, twin):
        return connection.execute(CASES["union"][0](twin.owner, twin.item)).all()

    def lock_all_rows():
        with race.other.begin():
            race.other.execute(update(item).values(n=item.c.n))

    for level, action in product(LEVELS, [union, _steady("joined page"), _steady("report")]):
        with race.connect(level) as connection:
            connection.detach()
            connection.exec_driver_sql(_READ_ONLY[race.name])
            connection.commit()
            expected = action(connection, race.plain)
            with before_each_message(connection, lock_all_rows):
                assert action(connection, race.encrypted) == expected
            with pytest.raises(DBAPIError, match=r"(?i)read.?only"):
                connection.execute(delete(race.plain.item))
