"""A look-up reads only the rows that the statement's other conditions leave.

Every statement runs under a limit on candidates that is far below the size of the bucket.
"""

import re

import pytest
from sqlalchemy import (
    Column,
    ForeignKey,
    Integer,
    String,
    and_,
    bindparam,
    delete,
    event,
    exists,
    func,
    insert,
    literal_column,
    or_,
    select,
    text,
    update,
)
from sqlalchemy.orm import (
    DeclarativeBase,
    Session,
    aliased,
    joinedload,
    relationship,
    with_loader_criteria,
)

from sqla_searchcrypt import BlindIndex, EncryptedString, Scan, UnsupportedQuery, configure
from tests.support import databases
from tests.support.databases import captured
from tests.support.rings import RING


class Base(DeclarativeBase):
    pass


class Owner(Base):
    __tablename__ = "owner"
    id = Column(Integer, primary_key=True)
    login = Column(String(20))
    tasks = relationship("Task", back_populates="owner")


class Task(Base):
    __tablename__ = "task"
    id = Column(Integer, primary_key=True)
    owner_id = Column(ForeignKey(Owner.id))
    owner = relationship(Owner, back_populates="tasks")
    touched = Column(Integer)
    state = Column(EncryptedString(), BlindIndex(bits=1))
    title = Column(EncryptedString(), Scan(max_rows=100))


ROWS = range(1, 2801)
OPEN = [n for n in ROWS if n % 7]
OWNED = [n for n in OPEN if n % 140 == 3]
other = aliased(Task)
is_open, ids = Task.state == "open", select(Task.id)


@pytest.fixture(scope="module")
def filled(database_name, tmp_path_factory):
    configure(RING)
    folder = tmp_path_factory.mktemp("narrowing")
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        Base.metadata.create_all(engine)
        with engine.begin() as connection:
            connection.execute(insert(Owner), [{"id": n + 1, "login": f"u{n}"} for n in range(140)])
            rows = [
                {
                    "id": n,
                    "owner_id": n % 140 + 1,
                    "state": "open" if n % 7 else "done",
                    "title": f"t{n}",
                }
                for n in ROWS
            ]
            connection.execute(insert(Task), rows)
        yield engine


@pytest.fixture
def session(filled):
    with Session(filled.execution_options(searchcrypt_max_candidates=60)) as found:
        yield found


def _through_subquery():
    rows = select(Task).subquery()
    return select(rows.c.id).where(rows.c.id == 8, rows.c.state == "open")


mine = Owner.login == "u3"
NARROWED = {
    "key": (ids.where(Task.id == 8, is_open), [8]),
    "negated": (ids.where(Task.id.in_([7, 8]), Task.state != "open"), [7]),
    "either of two keys": (ids.where(or_(and_(Task.id == 8, is_open), Task.id == 14)), [8, 14]),
    "join": (ids.join(Task.owner).where(mine, is_open), OWNED),
    "has": (ids.where(Task.owner.has(mine), is_open), OWNED),
    "in": (ids.where(Task.owner_id.in_(select(Owner.id).where(mine)), is_open), OWNED),
    "any": (select(Owner.id).where(mine, Owner.tasks.any(is_open)), [4]),
    "on of an outer join": (
        ids.select_from(Owner).outerjoin(Owner.tasks.and_(is_open)).where(mine),
        OWNED,
    ),
    "loader criteria": (
        ids.where(is_open).options(with_loader_criteria(Task, Task.owner_id == 4)),
        OWNED,
    ),
    "subquery": (_through_subquery(), [8]),
    "scan": (ids.where(Task.owner_id == 4, Task.title.like("t%3"), is_open), OWNED),
    "sorting": (ids.where(Task.owner_id == 4).order_by(Task.title).limit(2), [1123, 1263]),
    "first page": (ids.where(is_open).order_by(Task.id).limit(20), OPEN[:20]),
    "later page": (ids.where(is_open).order_by(Task.id.desc()).limit(5).offset(9), OPEN[-14:-9]),
    "page of a join": (
        ids.join(Task.owner).where(is_open).order_by(Owner.id, Task.id).limit(2),
        [1, 141],
    ),
    "page with or": (
        ids.where(or_(is_open, Task.id == 7)).order_by(Task.id).limit(8),
        list(range(1, 9)),
    ),
    "page sorted by text second": (ids.order_by(Task.owner_id, Task.title).limit(1), [1120]),
    "unknown function": (ids.where(func.sign(Task.id - 8) == 0, is_open), [8]),
    "text": (ids.where(text("task.id = 8"), is_open), [8]),
    "literal column": (ids.where(literal_column("task.id") == 8, is_open), [8]),
    "limited subquery": (
        ids.where(
            Task.id == select(other.id).where(other.id == 8).limit(1).scalar_subquery(), is_open
        ),
        [8],
    ),
    "exists": (select(exists().where(is_open)), [True]),
}


@pytest.mark.parametrize("name", NARROWED)
def test_only_the_rows_that_matter_are_read(session, name):
    statement, expected = NARROWED[name]
    assert sorted(session.scalars(statement)) == expected


def test_a_page_with_a_joined_collection_stops_early(session):
    tasks = select(Task).options(joinedload(Task.owner).joinedload(Owner.tasks))
    found = session.scalars(tasks.where(is_open).order_by(Task.id).limit(2)).unique()
    assert [task.id for task in found] == [1, 2]


def test_writes_are_narrowed(session):
    assert (
        session.execute(update(Task).where(Task.id == 8, is_open).values(state="done")).rowcount
        == 1
    )
    assert session.execute(delete(Task).where(Task.owner_id == 4, is_open)).rowcount == len(OWNED)
    tasks = Task.__table__
    each = update(tasks).where(tasks.c.id == bindparam("key"), tasks.c.state == "open")
    assert session.execute(each.values(touched=1), [{"key": 7}, {"key": 9}]).rowcount == 1


NOT_NARROWED = {
    "or": ids.where(or_(Task.id == 8, is_open)),
    "text with or": ids.where(text("task.id = 9 OR task.id = 10"), Task.id == 8, is_open),
    "where on the nullable side": select(Owner.id)
    .outerjoin(Owner.tasks.and_(is_open))
    .where(Task.id.is_(None)),
    "count with a limit": select(func.count()).where(is_open).limit(1),
    "distinct page": select(Task.owner_id).where(is_open).distinct().limit(1),
    "window": select(func.count().over()).where(is_open).limit(1),
}


@pytest.mark.parametrize("name", NOT_NARROWED)
def test_when_in_doubt_the_whole_bucket_is_read(session, name):
    with pytest.raises(UnsupportedQuery, match="more than 60 candidates"):
        session.execute(NOT_NARROWED[name])


def test_text_with_or_keeps_its_meaning(filled):
    with filled.connect() as connection:
        assert connection.scalars(NOT_NARROWED["text with or"]).all() == [9]


def test_comparisons_on_one_table_take_one_statement(session, filled):
    tests = is_open, Task.state != "new", Task.title.like("t%")
    with captured(filled) as sent:
        assert session.scalars(ids.where(Task.id < 3, *tests).order_by(Task.title)).all() == [1, 2]
    assert len(sent) == 1


def test_many_candidates_are_streamed(filled):
    streamed = []
    with filled.connect() as connection:
        event.listen(
            connection,
            "before_cursor_execute",
            lambda *arguments: streamed.append(
                arguments[4].execution_options.get("stream_results")
            ),
        )
        assert connection.scalar(select(func.count()).where(is_open)) == len(OPEN)
    assert any(streamed)


def test_the_refusals_name_what_would_help(filled):
    with filled.connect() as connection:
        with pytest.raises(
            UnsupportedQuery, match=r"task.title.* 100 cand.*plain column.*TextIndex\(\).*max_rows"
        ):
            connection.execute(ids.where(Task.title.like("%9%")))
        with pytest.raises(UnsupportedQuery, match=r"task.state.*bits=256.*common value"):
            connection.execute(ids.where(is_open).execution_options(searchcrypt_max_candidates=9))


def test_only_the_narrowed_rows_are_locked(session, filled):
    if filled.name == "sqlite":
        pytest.skip("it has no row locks")
    session.execute(update(Task).where(Task.id == 8, is_open).values(touched=1))
    with filled.connect() as connection:
        assert connection.scalar(ids.where(Task.id == 9).with_for_update(nowait=True)) == 9


def _kept_in_sql(page):
    """A page that is joined to a table takes a look-up, where a bare page is one statement."""
    rows = page.subquery()
    return ids.join(rows, rows.c.id == Task.id).order_by(Task.id)


def test_a_page_stays_full_when_its_rows_vanish_after_the_look_up(filled):
    if filled.name == "sqlite":
        pytest.skip("needs a server")
    seen = []

    def close_the_first(connection, *_):
        seen.append(1)
        if len(seen) == 2:
            with filled.begin() as writer:
                writer.execute(update(Task).where(Task.id < 3).values(state="done"))

    page = ids.where(is_open).order_by(Task.id).limit(3)
    try:
        with filled.execution_options(isolation_level="READ COMMITTED").connect() as connection:
            event.listen(connection, "before_cursor_execute", close_the_first)
            found = connection.scalars(_kept_in_sql(page)).all()
    finally:
        with filled.begin() as writer:
            writer.execute(update(Task).where(Task.id < 3).values(state="open"))
    assert found == [3, 4, 5]


def test_a_plain_select_takes_one_round_trip_and_names_no_match(session, filled):
    with captured(filled) as sent:
        tasks = session.scalars(
            select(Task).where(Task.owner_id.in_([1, 4]), is_open).order_by(Task.id)
        ).all()
    assert [task.id for task in tasks] == OWNED
    assert len(sent) == 1
    assert not re.search("[0-9a-f]{24}", repr(sent))


def test_coincidences_are_dropped_however_the_rows_are_fetched(filled):
    values = [f"v{n}" for n in range(12)]
    statement = select(Task.id, Task.state).where(Task.id < 100, Task.state.in_([*values, "done"]))
    statement, expected = statement.order_by(Task.id), [(n, "done") for n in range(7, 100, 7)]
    with filled.connect() as connection:
        result = connection.execute(statement)
        assert [
            result.fetchone(),
            *result.fetchmany(2),
            next(iter(result)),
            *result.all(),
        ] == expected
        assert list(connection.execute(statement.execution_options(yield_per=4))) == expected
        assert connection.execute(statement).first() == expected[0]


def test_a_plain_select_with_many_candidates_falls_back_on_a_look_up(session, filled):
    statement = select(Task.id, Task.state).where(is_open).order_by(Task.id)
    with filled.connect() as connection:
        assert connection.scalars(statement).all() == OPEN
    with pytest.raises(UnsupportedQuery, match="more than 60 candidates"):
        session.execute(statement)


@pytest.mark.parametrize("step", [25, 5000])
def test_a_page_skips_no_row_when_its_rows_move_after_the_look_up(filled, step):
    if filled.name == "sqlite":
        pytest.skip("needs a server")
    seen, place = [], func.coalesce(Task.touched, Task.id)

    def move_the_first(connection, *_):
        seen.append(1)
        if len(seen) == 2:
            with filled.begin() as writer:
                writer.execute(update(Task).where(Task.id < 20).values(touched=Task.id + step))

    try:
        with filled.execution_options(isolation_level="READ COMMITTED").connect() as connection:
            event.listen(connection, "before_cursor_execute", move_the_first)
            found = connection.scalars(
                _kept_in_sql(ids.where(is_open).order_by(place).limit(3))
            ).all()
    finally:
        with filled.begin() as writer:
            writer.execute(update(Task).where(Task.id < 20).values(touched=None))
    assert found == [20, 22, 23]
