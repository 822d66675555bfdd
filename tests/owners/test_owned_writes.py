"""Each write leaves a row's cells and terms under the keys of the owner that the row then has."""

import asyncio

import pytest
from sqlalchemy import (
    JSON,
    ForeignKey,
    Integer,
    bindparam,
    create_engine,
    delete,
    insert,
    select,
    text,
    update,
)
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column, relationship

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    EncryptedString,
    InvalidValue,
    KeyStore,
    KeyUnavailable,
    OPEInteger,
    Scan,
    UnsupportedQuery,
    configure,
    decrypt,
    term,
)
from tests.support.databases import captured
from tests.support.rings import RING

ITSELF, OWNER = ("person", "id"), ("person", "person_id")
ASYNC_DRIVERS = {"sqlite": "aiosqlite", "postgresql": "asyncpg"}


class Base(DeclarativeBase):
    pass


class Person(Base):
    __tablename__ = "person"
    id = mapped_column(Integer, primary_key=True)
    name = mapped_column(EncryptedString(owner=ITSELF, pad=16), BlindIndex(unique=True), Scan())
    age = mapped_column(OPEInteger(8, owner=ITSELF))
    name_age = CompoundIndex("name", "age")


class Note(Base):
    __tablename__ = "note"
    id = mapped_column(Integer, primary_key=True)
    person_id = mapped_column(ForeignKey("person.id"))
    title = mapped_column(EncryptedString(owner=OWNER), BlindIndex(unique=True), Scan())
    pay = mapped_column(OPEInteger(32, owner=OWNER))
    mail = mapped_column(EncryptedString(owner=OWNER), BlindIndex(bits=256, shared="mail"))
    title_pay = CompoundIndex("title", "pay")
    person = relationship(Person)


class Memo(Base):
    __tablename__ = "memo"
    id = mapped_column(Integer, primary_key=True)
    person_id = mapped_column(Integer)
    body = mapped_column(EncryptedString(owner=OWNER, bind_to="id"), BlindIndex())


class Form(Base):
    __tablename__ = "form"
    id = mapped_column(Integer, primary_key=True)
    person_id = mapped_column(Integer)
    answers = mapped_column(
        Encrypted(JSON, owner=OWNER, coerce=True), BlindIndex(transform=lambda held: repr(held))
    )


@pytest.fixture
def session(engine, store):
    Base.metadata.create_all(engine)
    with Session(engine) as found:
        people = [Person(name="ann", age=age) for age in (30, 40, None)]
        found.add_all(people)
        found.flush()
        for person in people:
            found.add(Note(person=person, title=f"t{person.id}", pay=10, mail="m"))
            found.flush()
        found.commit()
        yield found


def stored(session, model):
    """Returns each row's owner and values, having checked every term against them."""
    table, found = model.__table__, []
    secrets = [column for column in table.c if getattr(column.type, "owner", None)]
    for row in session.execute(text(f"SELECT * FROM {table.name} ORDER BY id")):
        owner = getattr(row, secrets[0].type.owner[1])
        values = {c.name: decrypt(c, getattr(row, c.name), row) for c in secrets}
        for column in secrets:
            for index in (*column.type.searchable.indexes, *column.type.searchable.compounds):
                held = tuple(values[field.column] for field in index.fields)
                if all(getattr(row, field.column) is None for field in index.fields):
                    assert getattr(row, index.column) is None
                elif any(value is not None for value in held):
                    value = held if index.is_compound else held[0]
                    expected = term(column, value, index.column, owner=owner)
                    assert getattr(row, index.column) == expected, index.column
        found.append((owner, *values.values()))
    return found


NOTES = [(1, "t1", 10, "m"), (2, "t2", 10, "m"), (3, "t3", 10, "m")]


def test_a_generated_key_can_be_the_owner(session):
    assert stored(session, Person) == [(1, "ann", 30), (2, "ann", 40), (3, "ann", None)]
    assert stored(session, Note) == NOTES
    session.add_all([Person(), Memo(person_id=2, body="b"), Memo()])
    session.flush()
    assert stored(session, Person)[-1] == (4, None, None)
    assert stored(session, Memo) == [(2, "b"), (None, None)]


def test_a_bulk_write_fetches_its_keys_in_a_batch(session, tmp_path):
    configure(RING, owners=KeyStore(keys := create_engine(f"sqlite:///{tmp_path / 'keys.db'}")))
    with captured(keys) as sent:
        session.execute(insert(Person), [{"id": n, "name": f"p{n}"} for n in range(10, 60)])
    keys.dispose()
    assert len(sent) < 6
    session.execute(insert(Person).values([{"id": 60, "name": "x"}, {"id": 61, "name": "x"}]))
    session.execute(update(Person), [{"id": 10, "age": 1}, {"id": 11, "age": 2}])
    found = stored(session, Person)
    assert found[3:6] + found[-1:] == [
        (10, "p10", 1),
        (11, "p11", 2),
        (12, "p12", None),
        (61, "x", None),
    ]


def test_an_empty_store_gives_no_owner_a_second_key(session, store):
    (empty := KeyStore(keys := create_engine("sqlite://"))).create()
    configure(RING, owners=empty)
    for statement in (
        insert(Note).values(person_id=1, title="lost"),
        update(Note).values(mail="lost"),
        delete(Note).where(Note.person_id == 9, Note.pay > 1),
    ):
        with pytest.raises(KeyUnavailable, match="not the store that wrote them"):
            session.execute(statement)
    assert not empty._count_by_master_key()
    keys.dispose()
    configure(RING, owners=store)
    assert stored(session, Note) == NOTES


def test_an_update_finds_each_rows_owner(session, store):
    session.get(Note, 1).title = "new"
    session.get(Note, 2).title = None
    session.execute(update(Note).values(pay=Note.pay + Note.id, mail="all"))
    session.execute(update(Note).where(Note.id == 99).values(title="none"))
    session.execute(update(Note).where(Note.person_id == 3, Note.pay > 12).values(mail="3"))
    assert stored(session, Note) == [
        (1, "new", 11, "all"),
        (2, None, 12, "all"),
        (3, "t3", 13, "3"),
    ]
    store.erase("person", 2)
    session.execute(update(Note).values(pay=Note.pay * 2))
    assert [row[2] for row in stored(session, Note)] == [22, None, 26]


def test_a_row_that_moves_is_encrypted_anew(session, store):
    session.get(Note, 1).person = session.get(Person, 2)
    session.flush()
    assert stored(session, Note) == [(2, "t1", 10, "m"), *NOTES[1:]]
    store.erase("person", 3)
    moving = update(Note).where(Note.person_id == 2, Note.title == "t2")
    session.execute(moving.values(person_id=1, pay=5))
    session.execute(update(Note), [{"id": 1, "person_id": 1}, {"id": 3, "person_id": 1}])
    assert stored(session, Note) == [(1, "t1", 10, "m"), (1, "t2", 5, "m"), (1, None, None, None)]


def test_a_document_moves_with_its_terms(session):
    documents = [{"b": 1.5, "a": ["é"]}, "text", None]
    session.add_all(Form(id=n, person_id=1, answers=each) for n, each in enumerate(documents, 1))
    session.execute(update(Form).values(person_id=2))
    assert stored(session, Form) == [(2, each) for each in documents]
    assert session.scalar(text("SELECT count(answers) FROM form")) == 3
    assert session.scalar(text("SELECT count(answers_bidx) FROM form")) == 3


def test_an_upsert_stays_with_its_owner(session):
    name, note = session.bind.name, Note.__table__
    module = {"sqlite": sqlite, "postgresql": postgresql}.get(name, mysql)
    new = module.insert(note).values(id=9, person_id=2, title="t2", pay=7, mail="up")

    def upsert(target, *names):
        if module is mysql:
            return new.on_duplicate_key_update({name: new.inserted[name] for name in names})
        changes = {name: new.excluded[name] for name in names}
        return new.on_conflict_do_update(index_elements=[target], set_=changes)

    for names in (["person_id"], ["person_id", "mail"]):
        with pytest.raises(UnsupportedQuery, match="follow this upsert"):
            session.execute(upsert(note.c.id, *names))
    if module is not mysql:
        session.execute(upsert(note.c.title, "mail"))
        assert stored(session, Note)[1] == (2, "t2", 10, "up")
    session.execute(upsert(note.c.title, "person_id", "title", "pay", "mail"))
    assert stored(session, Note) == [NOTES[0], (2, "t2", 7, "up"), NOTES[2]]
    new = module.insert(note).values(id=1, person_id=3, mail="mine")
    session.execute(upsert(note.c.id, "mail"))  # It is encrypted anew, for the row's own owner.
    assert stored(session, Note)[0] == (1, "t1", 10, "mine")


def test_a_write_with_no_usable_owner_changes_nothing(session, store):
    store.erase("person", 3)
    before, note = stored(session, Note), Note.__table__
    by_id = update(note).where(note.c.id == bindparam("row")).values(mail="x")
    for error, statement, rows in [
        (InvalidValue, insert(note), [{"person_id": p, "title": "x"} for p in (1, None)]),
        (KeyUnavailable, insert(note), [{"person_id": p, "title": "x"} for p in (1, 3)]),
        (KeyUnavailable, update(note).values(mail="x"), None),
        (KeyUnavailable, by_id, [{"row": 1}, {"row": 3}]),
        (KeyUnavailable, update(note).values(person_id=3), None),
        (InvalidValue, update(note).values(person_id=None), None),
        (UnsupportedQuery, update(note).values(person_id=note.c.person_id + 1), None),
        (UnsupportedQuery, insert(Person.__table__).values(name="x"), None),
        (InvalidValue, insert(note).from_select(["mail"], select(note.c.mail)), None),
    ]:
        with pytest.raises(error, match=r"(note|person)\.\w+"):
            session.connection().execute(statement, rows)
        assert stored(session, Note) == before
    session.execute(update(Note).where(Note.id == 3).values(title=None, pay=None, mail=None))
    assert session.scalar(text("SELECT count(mail_bidx) FROM note")) == 2


def test_an_erased_owners_id_is_not_given_again(session, store):
    session.execute(delete(Note))
    session.execute(delete(Person).where(Person.id == 3))
    session.commit()
    store.erase("person", 3)
    session.add(Person(name="new"))
    session.flush()
    assert stored(session, Person)[-1] == (4, "new", None)
    session.commit()
    store.erase("person", 5)
    session.add(Person(name="too late"))
    with pytest.raises(KeyUnavailable, match="erased"):
        session.flush()
    session.rollback()
    assert len(stored(session, Person)) == 3


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_store_in_the_applications_file_is_refused(tmp_path, in_memory):
    engines = [create_engine(f"sqlite:///{tmp_path}/{name}") for name in ("app.db", "./app.db")]
    engines = [create_engine("sqlite://")] * 2 if in_memory else engines
    configure(RING, owners=(store := KeyStore(engines[1])))
    store.create()
    Base.metadata.create_all(engines[0])
    with Session(engines[0]) as session, pytest.raises(KeyUnavailable, match="file of its own"):
        session.add(Person(name="ann"))
        session.flush()
    for engine in engines:
        engine.dispose()


def test_an_async_session_writes_moves_and_searches(session, url):
    backend = url.get_backend_name()
    if backend not in ASYNC_DRIVERS:
        pytest.skip("the tests have no async driver for it")
    url = url.set(drivername=f"{backend}+{ASYNC_DRIVERS[backend]}")

    async def work():
        engine = create_async_engine(url)
        async with AsyncSession(engine) as own:
            note = await own.get(Note, 1)
            note.person = Person(name="eve", age=5)
            await own.commit()
            pinned = await own.scalars(select(Note.id).where(Note.person_id == 4, Note.pay > 5))
            names = await own.stream_scalars(select(Person.name).order_by(Person.name.desc()))
            found = pinned.all(), [name async for name in names]
        await engine.dispose()
        return found

    assert asyncio.run(work()) == ([1], ["eve", "ann", "ann", "ann"])
    assert stored(session, Note)[0] == (4, "t1", 10, "m")
