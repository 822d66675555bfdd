"""Which raw and session-dependent conditions narrow a look-up, and what the DEBUG record says."""

import logging
import re

import pytest
from sqlalchemy import and_, delete, func, literal_column, not_, or_, select, text, update
from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import aliased

from sqla_searchcrypt import UnsupportedQuery
from tests.sql.test_narrowing import OPEN, OWNED, Owner, Task, filled, ids, is_open, session

__all__ = ["filled", "session"]


def by_look_up(*conditions):
    """Returns a search that must stay in SQL, as the branch of a UNION does."""
    return ids.where(*conditions, is_open).union(ids.where(Task.id == 0))


STABLE = {
    "bare": text("owner_id = 4"),
    "qualified": text("task.owner_id = :owner").bindparams(owner=4),
    "functions": text("COALESCE(OWNER_ID, 0) IN (4) AND 'a%' LIKE 'a%' AND touched IS NULL"),
    "literal column": literal_column("task.owner_id") == 4,
    "operand": Task.owner_id == text("abs(-4)"),
    "negated": not_(or_(Task.owner_id != text("4"), Task.state == "new")),
    "in a subquery": Task.owner_id.in_(select(Owner.id).where(text("login = 'u3'"))),
    "correlated": select(Owner.id).where(text("id = task.owner_id AND login = 'u3'")).exists(),
}


@pytest.mark.parametrize("name", STABLE)
def test_stable_raw_sql_narrows(session, name):
    assert sorted(session.scalars(by_look_up(STABLE[name]))) == OWNED


def test_raw_sql_narrows_a_write_by_each_executions_value(session):
    for owner in (4, 5):
        mine = text("owner_id = :owner").bindparams(owner=owner)
        changed = session.execute(update(Task).where(mine, is_open).values(touched=1)).rowcount
        assert changed == sum(n % 140 + 1 == owner for n in OPEN)


IN_SUBQUERY = Task.owner_id.in_(select(Owner.id).where(Owner.login == "u3"))


@pytest.mark.parametrize("mine", [IN_SUBQUERY, Task.owner.has(login="u3")], ids=["in", "exists"])
def test_a_subquery_narrows_a_write(session, mine):
    assert session.execute(delete(Task).where(mine, is_open)).rowcount == len(OWNED)


def test_a_writes_subquery_sees_what_was_committed_after_the_snapshot(filled):
    if filled.name == "sqlite":
        pytest.skip("needs a server")

    def rename(login):
        with filled.begin() as other:
            other.execute(update(Owner).where(Owner.id == 5).values(login=login))

    def changed(*conditions):
        try:
            with filled.connect() as connection:
                connection.execute(select(Owner)).all()
                rename("u3")
                write = update(Task).where(IN_SUBQUERY, *conditions).values(touched=1)
                return connection.execute(write).rowcount
        except OperationalError as error:  # MariaDB's innodb_snapshot_isolation
            return error.orig.args[0]
        finally:
            rename("u4")

    assert changed(is_open) == changed(Task.id % 7 != 0) != len(OWNED)


def test_a_bare_name_keeps_its_table_in_the_look_up(session):
    """The look-up reads the inner table, whose own `id` would take the name."""
    inner = aliased(Task)
    has_open = select(inner.id).where(inner.owner_id == Owner.id, inner.state == "open").exists()
    owners = select(Owner.id).where(text("id = 4"), has_open)
    assert session.scalars(owners.union(ids.where(Task.id == 0))).all() == [4]


def test_a_setting_narrows(session, filled):
    if filled.name != "postgresql":
        pytest.skip("only PostgreSQL has current_setting()")
    by_function = Task.owner_id == func.current_setting("app.owner").cast(Task.id.type)
    for mine in (by_function, text("owner_id = current_setting('app.owner')::int")):
        for owner in (4, 5):
            session.execute(select(func.set_config("app.owner", str(owner), True)))
            expected = [n for n in OPEN if n % 140 + 1 == owner]
            assert sorted(session.scalars(by_look_up(mine))) == expected


@pytest.mark.parametrize(
    "sql",
    [
        "owner_id = 4 AND sign(id) = 1",
        "owner_id = 4 AND CURRENT_TIMESTAMP IS NOT NULL",
        "owner_id = (SELECT 4)",
        "owner_id = 4 /* and more */",
        "owner_id = 4 OR id = 0",
    ],
)
def test_other_raw_sql_does_not_narrow(session, sql):
    with pytest.raises(UnsupportedQuery, match="more than 60 candidates"):
        session.execute(by_look_up(text(sql)))


@pytest.fixture
def logged(filled, caplog):
    """Runs a statement, and returns its records without their times."""
    caplog.set_level(logging.DEBUG, "sqla_searchcrypt.candidates")

    def run(statement, **options):
        with filled.connect() as connection:
            connection.execution_options(**options).execute(statement).all()
        return [re.sub(r" in [\d.]+ ms", "", message) for message in caplog.messages]

    return run


TITLED = Task.owner_id == 4, Task.title.like("t1%")


@pytest.mark.parametrize("options", [{}, {"stream_results": True}], ids=["buffered", "streamed"])
@pytest.mark.parametrize(
    "statement",
    [
        ids.where(*TITLED),
        select(func.count()).where(*TITLED),
        ids.where(*TITLED).union(ids.where(Task.id == 0)),
    ],
    ids=["rows", "count", "look-up"],
)
def test_one_record_counts_the_rows(logged, statement, options):
    kept = sum(str(n).startswith("1") for n in range(3, 2801, 140))
    assert logged(statement, **options) == [
        f"task.title: read 20 rows and kept {kept}; not narrowed by a condition on task.title"
    ]


def test_the_record_names_conditions_and_shows_no_value(logged):
    raw = text("sign(id) = 1 AND 'secret' <> ''")
    either = or_(func.sign(Task.touched) == 31337, and_(Task.id > 0, Task.state != "secret"))
    (record,) = logged(by_look_up(raw, either, Task.id < 50))
    assert "not narrowed by a condition on raw SQL" in record
    assert "not narrowed by an OR on sign(), task.touched, task.id, task.state" in record
    assert "secret" not in record and "31337" not in record


def test_a_refused_statement_is_logged_and_a_plain_one_is_not(logged, caplog):
    assert logged(select(Task.title).where(Task.id == 1)) == []
    with pytest.raises(UnsupportedQuery):
        logged(ids.where(Task.title == "t1"))
    assert len(caplog.messages) == 1
