"""Other connections write between a statement's look-up and the statement itself."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import date

import pytest
from sqlalchemy import (
    Column,
    Integer,
    MetaData,
    String,
    Table,
    delete,
    event,
    exists,
    insert,
    select,
    text,
    union_all,
    update,
)
from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import Session

from sqla_searchcrypt import BlindIndex, EncryptedString, Keyring, configure, term
from tests.support.contents import assert_terms_are_fresh, stored
from tests.support.databases import captured
from tests.support.models import Patient
from tests.support.rings import KEY_1, KEY_2

rows = Table(
    "race",
    MetaData(),
    Column("id", Integer, primary_key=True),
    Column("secret", EncryptedString(), BlindIndex(bits=1)),
    Column("truth", String(10)),  # the plaintext, written beside each secret
    Column("touched", Integer),
)
LEVELS = ["READ COMMITTED", "REPEATABLE READ"]


@pytest.fixture
def server(engine):
    if engine.name == "sqlite":
        pytest.skip("needs a server")
    return engine


@pytest.fixture
def neighbour(server):
    """Fills the table with "a", "a", and twice another value from the same bucket."""
    other = next(v for v in "bcdefghijk" if term(rows.c.secret, v) == term(rows.c.secret, "a"))
    with server.begin() as connection:
        rows.create(connection)
        connection.execute(
            insert(rows), [{"secret": v, "truth": v} for v in ("a", "a", other, other)]
        )
    return other


@contextmanager
def after_the_look_up(connection, action):
    """Runs `action` on another connection just before the second statement on `connection`."""
    seen = []

    def before(conn, cursor, sql, *_):
        seen.append(sql)
        if len(seen) == 2:
            with connection.engine.begin() as other:
                action(other)

    event.listen(connection, "before_cursor_execute", before)
    yield
    event.remove(connection, "before_cursor_execute", before)
    assert len(seen) >= 2


def kept_in_sql(query):
    """A part of a UNION takes a look-up, where a bare SELECT is one statement."""
    return union_all(query, query.where(rows.c.id < 0))


def write(connection, id_, value):
    connection.execute(update(rows).where(rows.c.id == id_).values(secret=value, truth=value))


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("negate", [False, True])
def test_a_select_never_returns_a_row_that_changed_sides(server, neighbour, level, negate):
    def swap(other):
        write(other, 1, neighbour)
        write(other, 3, "a")
        other.execute(insert(rows), [{"secret": v, "truth": v} for v in ("a", neighbour)])

    condition = rows.c.secret != "a" if negate else rows.c.secret == "a"
    engine = server.execution_options(isolation_level=level)
    with engine.connect() as connection, after_the_look_up(connection, swap):
        found = sorted(connection.execute(kept_in_sql(select(rows).where(condition))))
    assert {row.secret for row in found} == {neighbour if negate else "a"}
    before, after = ([3, 4], [1, 4, 6]) if negate else ([1, 2], [2, 3, 5])
    assert [row.id for row in found] == (before if level == "REPEATABLE READ" else after)


@pytest.mark.parametrize("level", LEVELS)
def test_a_row_that_moves_to_a_new_key_is_not_missed(server, neighbour, level):
    configure(Keyring({1: KEY_1, 2: KEY_2}))
    cipher = rows.c.secret.type.searchable.field.cipher()

    def rotate(other):
        for row in stored(other, rows):
            moved = {"id": row["id"], "cell": cipher.reencrypt(row["secret"])}
            other.execute(text("UPDATE race SET secret = :cell WHERE id = :id"), moved)

    with server.connect().execution_options(isolation_level=level) as connection:
        with after_the_look_up(connection, rotate):
            found = sorted(connection.execute(kept_in_sql(select(rows.c.id, rows.c.secret == "a"))))
        assert found == [(1, True), (2, True), (3, False), (4, False)]
        connection.rollback()
        assert {cipher.key_id(row["secret"]) for row in stored(connection, rows)} == {2}


@pytest.mark.parametrize("verb", ["update", "delete"])
def test_a_write_waits_for_a_writer_and_then_sees_its_values(server, neighbour, verb):
    statement = update(rows).values(touched=1) if verb == "update" else delete(rows)
    with server.connect() as other, server.connect() as connection, ThreadPoolExecutor(1) as pool:
        connection.execute(select(rows)).all()  # on MariaDB this takes a snapshot
        write(other, 1, neighbour)
        write(other, 2, "a")
        write(other, 3, "a")
        started = threading.Event()
        event.listen(connection, "before_cursor_execute", lambda *_: started.set())
        pending = pool.submit(connection.execute, statement.where(rows.c.secret == "a"))
        assert started.wait(30)
        other.commit()
        assert pending.result(30).rowcount == 2
        untouched = select(rows.c.id).where(rows.c.touched == None).order_by(rows.c.id)
        assert connection.scalars(untouched).all() == [1, 4]


def test_a_plain_select_takes_no_locks_and_needs_no_writes(server, neighbour):
    with server.connect() as writer, server.connect() as reader, captured(server) as sent:
        write(writer, 1, "a")
        postgresql = server.name == "postgresql"
        reader.exec_driver_sql(("SET" if postgresql else "START") + " TRANSACTION READ ONLY")
        assert len(reader.execute(select(rows).where(rows.c.secret == "a")).all()) == 2
    assert not any(word in sql for sql, _ in sent[1:] for word in (" FOR ", "LOCK"))


@pytest.mark.parametrize("level", LEVELS)
def test_under_load_no_statement_touches_a_row_that_does_not_match(server, neighbour, level):
    engine = server.execution_options(isolation_level=level)

    def worker(seed):
        draw, finished = random.Random(seed), 0
        for _ in range(60):
            value, equal = draw.choice(["a", neighbour]), draw.random() < 0.5
            condition = rows.c.secret == value if equal else rows.c.secret != value
            try:
                with engine.begin() as connection:
                    write(connection, draw.randint(1, 4), draw.choice(["a", neighbour]))
                with engine.connect() as connection:
                    found = connection.scalars(select(rows.c.truth).where(condition)).all()
                    connection.execute(update(rows).where(condition).values(touched=seed))
                    mine = select(rows.c.truth).where(rows.c.touched == seed)
                    found += connection.scalars(mine).all()
            except OperationalError:
                continue  # a deadlock or serialisation failure, which plaintext has too
            assert all((truth == value) == equal for truth in found)
            finished += bool(found)
        return finished

    with ThreadPoolExecutor(3) as pool:
        assert sum(pool.map(worker, range(3))) > 30


def test_two_sessions_editing_different_members_keep_a_compound_index_right(session, engine):
    session.add(Patient(ssn="1", born=date(2000, 1, 1)))
    session.commit()
    with Session(engine) as other:
        mine, theirs = (s.scalars(select(Patient)).one() for s in (session, other))
        theirs.born = date(2001, 1, 1)
        other.commit()
        mine.ssn = "2"
        session.commit()
    assert mine.ssn_born == ("2", date(2001, 1, 1))
    assert session.scalars(select(Patient).where(Patient.ssn_born == mine.ssn_born)).all() == [mine]
    assert_terms_are_fresh(session, Patient.__table__)


def test_a_write_is_not_misled_when_a_match_of_its_subquery_is_saved_again(server, neighbour):
    parents = Table("parents", MetaData(), Column("id", Integer, primary_key=True))
    childless = ~exists().where(rows.c.id == parents.c.id, rows.c.secret == "a")

    def save_again(other):
        if server.name == "postgresql":
            write(other, 1, "a")  # As in a plain write, its subqueries take no locks.
            return
        other.exec_driver_sql("SET innodb_lock_wait_timeout = 1")
        with pytest.raises(OperationalError, match=r"(?i)lock.*timeout"):
            write(other, 1, "a")

    with server.begin() as connection:
        parents.create(connection)
        connection.execute(insert(parents), [{"id": 1}, {"id": 3}])
    with server.begin() as connection:
        with after_the_look_up(connection, save_again):
            connection.execute(delete(parents).where(childless))
        assert connection.scalars(select(parents)).all() == [1]
