"""A column that `Staged` encrypts while two releases use its table."""

import datetime
import itertools
import threading
from contextlib import contextmanager, suppress
from decimal import Decimal

import pytest
from sqlalchemy import Engine, bindparam, create_engine, event, insert, select, update
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.exc import DBAPIError, InvalidRequestError
from sqlalchemy.orm import Session

from sqla_searchcrypt import KeyStore, SearchCryptError, configure
from tests.support.projects import table
from tests.support.rings import RING

STAGES = ["write", "read", "only", "done"]
MODEL = """
from sqlalchemy.orm import DeclarativeBase, mapped_column

class Base(DeclarativeBase):
    metadata = metadata

class Patient(Base):
    __tablename__ = "patient"
    __table_args__ = (UniqueConstraint("ward", "code", name="one_code"),)
    id = mapped_column(Integer, primary_key=True, autoincrement=False)
    ward = mapped_column(Integer, default=1)
    email = mapped_column({email}, nullable=False)
    code = mapped_column({code}, server_default="0")

patient = Patient.__table__
"""


def model(stage):
    if stage == "plain":
        return MODEL.format(email="String(60), unique=True", code="Integer")
    staged = f", Staged({stage!r})" if stage else ""
    return MODEL.format(
        email=f"EncryptedString(60), BlindIndex(unique=True), TextIndex(), Scan(){staged}",
        code=f"Encrypted(Integer), BlindIndex(bits=256), RangeIndex(){staged}",
    )


def release(project, stage):
    """Migrates to a stage, and returns the model of the release that is then deployed."""
    project.migrate_to(model(stage))
    return project.models.Patient


def up_to(project, stage):
    return [release(project, s) for s in ["plain", *STAGES[: STAGES.index(stage) + 1]]][-2:]


def emails(project, Patient):
    return dict(project.execute(select(Patient.id, Patient.email)))


@contextmanager
def in_use(project, Patient, ids, expected, serial):
    """Has a release write and read its own rows on another connection, throughout the block."""
    stop, rounds, failures = threading.Event(), threading.Semaphore(0), []

    def once(session, n):
        id_, email = ids[n * 7 % len(ids)], f"changed{n}@x"
        if n % 2 or id_ not in expected:
            session.merge(Patient(id=id_, email=email, code=1000 + n))
        else:
            session.execute(update(Patient).where(Patient.id == id_).values(email=email))
        session.commit()
        expected[id_] = email
        assert session.scalars(select(Patient.id).where(Patient.email == email)).all() == [id_]
        other = ids[n % len(ids)]
        assert session.scalar(select(Patient.email).filter_by(id=other)) == expected.get(other)

    def work():
        while not stop.wait(0.02):
            try:
                with Session(project.engine) as session:
                    once(session, next(serial))
            except Exception as error:
                # MySQL picks a writer as the victim when its transaction and DDL deadlock.
                if "Deadlock found" not in str(error):
                    failures.append(error)
            rounds.release()

    thread = threading.Thread(target=work)
    thread.start()
    try:
        rounds.acquire()
        yield
        for _ in range(3):
            rounds.acquire()
    finally:
        stop.set()
        thread.join()
    if failures:
        raise failures[0]


def test_no_write_is_lost_while_two_releases_run(project):
    old, serial = release(project, "plain"), itertools.count()
    expected = {n: f"person{n}@x" for n in range(1, 201)}
    project.insert([{"id": n, "email": email, "code": n} for n, email in expected.items()])
    odd, even = range(1, 260, 2), range(2, 260, 2)
    for stage in STAGES:
        new = project.declare(model(stage)).Patient
        project.autogenerate()
        with in_use(project, old, odd, expected, serial):
            project.upgrade()
            with in_use(project, new, even, expected, serial):
                pass
        assert emails(project, old) == emails(project, new) == expected
        project.assert_settled()
        old, odd, even = new, even, odd

    assert "email" not in project.columns()
    last = release(project, None)
    assert {"email", "email_bidx", "code"} <= project.columns()
    assert emails(project, last) == expected
    assert project.ids(last.email.in_(expected.values())) == sorted(expected)
    with pytest.raises(DBAPIError):
        project.insert([{"id": n, "email": f"{n}@x", "code": -1} for n in (900, 901)])


def test_each_stage_before_the_last_rolls_back(project):
    plain = release(project, "plain")
    project.insert([{"id": 1, "email": "a@x", "code": 1}, {"id": 2, "email": "b@x", "code": 2}])
    only = [release(project, stage) for stage in STAGES[:3]][-1]
    project.execute(update(only).where(only.id == 1).values(email="new@x", code=None))
    project.insert([{"id": 3, "email": "a@x"}])
    project.downgrade("-3")

    assert project.columns() == {"id", "ward", "email", "code"}
    project.execute("INSERT INTO patient (id, email) VALUES (4, 'd@x')")
    found = project.execute(select(plain.email, plain.code).order_by(plain.id))
    assert found == [("new@x", None), ("b@x", 2), ("a@x", 0), ("d@x", 0)]
    with pytest.raises(DBAPIError):
        project.execute("INSERT INTO patient (id, email) VALUES (5, 'd@x')")
    project.upgrade()
    assert emails(project, only) == emails(project, plain)


def test_raw_sql_is_honoured_and_then_rejected(project):
    _, write = up_to(project, "write")
    project.insert([{"id": n, "email": f"{n}@x", "code": n} for n in (1, 2)])
    project.execute("UPDATE patient SET email = 'raw@x', code = NULL WHERE id = 1")
    project.execute(update(write).where(write.id == 2).values(email="1@x", code=write.code + 1))
    project.execute("INSERT INTO patient (id, email) VALUES (3, '3@x')")
    for stage in ("read", "only"):
        Patient = release(project, stage)
        for sql in (
            "UPDATE patient SET email = 'lost@x' WHERE id = 1",
            "UPDATE patient SET code = NULL WHERE id = 2",
            "UPDATE patient SET code = 9, code_encrypted = NULL WHERE id = 2",
            "INSERT INTO patient (id, email) VALUES (4, 'lost@x')",
        ):
            with pytest.raises(DBAPIError):
                project.execute(sql)
        found = project.execute(select(Patient.email, Patient.code).order_by(Patient.id))
        assert found == [("raw@x", None), ("1@x", 3), ("3@x", 0)]

    project.execute(update(Patient).where(Patient.id == 1).values(email="newer@x"))
    with pytest.raises(DBAPIError, match="is being encrypted"):
        project.execute("UPDATE patient SET email = 'raw@x' WHERE id = 1")


def upsert(project, patient, row, changes):
    name = project.engine.dialect.name
    if name in ("mysql", "mariadb"):
        statement = mysql.insert(patient).values(row)
        return statement.on_duplicate_key_update(changes(statement.inserted))
    statement = {"sqlite": sqlite, "postgresql": postgresql}[name].insert(patient).values(row)
    return statement.on_conflict_do_update(index_elements=["id"], set_=changes(statement.excluded))


@pytest.mark.parametrize("stage", ["write", "read"])
def test_every_kind_of_write_sets_both_columns(project, stage):
    plain, write = up_to(project, "write")
    read = release(project, "read")
    Patient = write if stage == "write" else read
    t, run = Patient.__table__, project.execute
    for n in (10, 20):  # the second time from SQLAlchemy's cache
        run(insert(t).values(id=n, email=f"a{n}", code=n))
        run(insert(t), [{"id": n + i, "email": f"b{n + i}", "code": None} for i in (1, 2)])
        run(insert(t).values([{"id": n + i, "ward": n + i, "email": f"c{n + i}"} for i in (3, 4)]))
        run(update(t).where(t.c.id == n).values(code=n + 99))
        run(update(t).where(t.c.email == f"a{n}").values(code=t.c.code + 1))
        by_key = update(t).where(t.c.id == bindparam("key"))
        run(by_key, [{"key": n + 1, "email": f"d{n}"}])
        run(by_key.values(email=bindparam("new")), [{"key": n + 2, "new": f"e{n}"}])
        row = {"id": n + 3, "email": f"f{n}", "code": None}
        run(upsert(project, t, row, lambda new, n=n: {"email": new.email, "code": n + 200}))
        with Session(project.engine) as session, session.begin():
            session.add_all(Patient(id=n + i, email=f"g{n + i}", code=n + i) for i in (5, 6))
            session.execute(update(Patient), [{"id": n + 4, "email": f"h{n}"}])
            session.execute(insert(Patient), [{"id": n + 7, "ward": n, "email": f"i{n}"}])

    rows = project.rows(plain.__table__)
    assert rows == project.rows(read.__table__) == project.rows(write.__table__)
    assert [(row["email"], row["code"]) for row in rows[8:]] == [
        *[("a20", 120), ("d20", None), ("e20", None), ("f20", 220), ("h20", 0)],
        *[("g25", 25), ("g26", 26), ("i20", 0)],
    ]


@pytest.mark.parametrize("stage", STAGES)
def test_the_application_sees_the_declared_name(project, stage):
    Patient = project.declare(model(stage)).Patient
    t, names = Patient.__table__, ["id", "ward", "email", "code"]
    t.create(project.engine)
    project.insert([{"id": 1, "email": "a@x"}])
    finished = select(t).where(t.c.email.like("%x")).order_by(t.c.email)
    for query in (select(t), select(t.alias()), select(select(t).subquery()), finished):
        (row,) = project.execute(query)
        assert row._asdict() == dict(zip(names, (1, 1, "a@x", 0), strict=True))
    if project.engine.dialect.update_returning:
        (row,) = project.execute(update(t).values(ward=2).returning(t.c.email))
        assert row.email == "a@x"
    with Session(project.engine) as session:
        found = session.get(Patient, 1)
        assert {key: getattr(found, key) for key in t.c.keys()}["email"] == "a@x"  # noqa: SIM118
    assert all(map(Patient.__mapper__.get_property_by_column, t.c))
    with pytest.raises(DBAPIError):
        project.insert([{"id": 2, "ward": 9, "email": "a@x"}])


@pytest.mark.parametrize("type_", ["Encrypted({}(JSON()))", "{}(Encrypted(JSON()))"])
def test_an_edit_in_place_is_still_written(sqlite_project, type_):
    column = f"mapped_column({type_.format('MutableDict.as_mutable')}, Staged('write'))"
    source = model("write").replace("\npatient =", f"    notes = {column}\npatient =")
    models = sqlite_project.declare("from sqlalchemy.ext.mutable import MutableDict\n" + source)
    models.metadata.create_all(sqlite_project.engine)
    with Session(sqlite_project.engine) as session:
        session.add(patient := models.Patient(id=1, email="a@x", notes={}))
        session.commit()
        patient.notes["seen"] = True
        session.commit()
        both = select(models.patient.c.notes, models.patient.c.notes_encrypted)
        assert session.execute(both).all() == [({"seen": True}, {"seen": True})]


def test_a_bound_value_follows_its_row(project):
    def declared(stage):
        secret = f"EncryptedString(20, bind_to='ward'), BlindIndex(), Staged({stage!r})"
        return table("Column('ward', Integer)", f"Column('ssn', {secret})")

    project.migrate_to(table("Column('ward', Integer)", "Column('ssn', String(20))"))
    project.insert([{"id": 1, "ward": 1, "ssn": "a"}])
    project.migrate_to(declared("write"))
    project.insert([{"id": 2, "ward": 1, "ssn": "b"}])
    project.execute("UPDATE patient SET ward = 2")
    for stage in STAGES[1:]:
        project.migrate_to(declared(stage))
        project.execute(project.models.patient.update().values(ward=len(stage) + 10))
        assert [row["ssn"] for row in project.rows()] == ["a", "b"]
        if stage != "done":
            with pytest.raises(DBAPIError, match="is being encrypted"):
                project.execute("UPDATE patient SET ward = 3")


def test_an_owned_value_is_copied_under_its_owners_key(project, tmp_path):
    store = KeyStore(create_engine(f"sqlite:///{tmp_path / 'keys.db'}"))
    store.create()
    project.migrate_to(table("Column('name', String(20))"))
    project.insert([{"id": 1, "name": "a"}])
    for n, stage in enumerate(STAGES, 2):
        owned = f"EncryptedString(20, owner=('person', 'id')), Scan(), Staged({stage!r})"
        project.declare(table(f"Column('name', {owned})"))
        project.autogenerate()
        configure(RING, owners=store)
        project.upgrade()
        project.insert([{"id": n, "name": stage}])
    store.erase("person", 1)
    assert [row["name"] for row in project.rows()] == [None, *STAGES]


def test_values_of_other_types_pass_through_each_stage(project):
    types = ["JSON", "Numeric(9, 2)", "Date", "Boolean", "Enum('a', 'b', name='letter')"]
    values = [{"a": [1]}, Decimal("1.50"), datetime.date(2020, 2, 29), True, "b"]
    row = {f"c{n}": value for n, value in enumerate(values)}
    project.migrate_to(table(*(f"Column('c{n}', {type_})" for n, type_ in enumerate(types))))
    before = project.models.patient
    project.insert([{"id": 1, **row}])
    expected = project.rows()
    for n, stage in enumerate(STAGES, 1):
        columns = (
            f"Column('c{i}', Encrypted({t}), Staged({stage!r}))" for i, t in enumerate(types)
        )
        project.migrate_to(table(*columns))
        expected += [{"id": 10 + n, **row}, {"id": 20 + n, **dict.fromkeys(row)}]
        project.insert(expected[-2:])
        expected.sort(key=lambda found: found["id"])
        assert project.rows() == project.rows(before) == expected
        before = project.models.patient


def test_each_stage_resumes_after_each_of_its_statements(project):
    project.migrate_to(table("Column('email', String(20), nullable=False)"))
    project.insert([{"id": 1, "email": "a@x"}])
    seen = set()

    def interrupt(connection, cursor, sql, *rest):
        changes = sql.lstrip().startswith(("ALTER", "CREATE", "DROP"))
        if changes and "searchcrypt_progress" not in sql and sql not in seen:
            seen.add(sql)
            raise KeyboardInterrupt

    for stage in STAGES:
        project.declare(email("BlindIndex()", f"Staged({stage!r})", "nullable=False"))
        project.autogenerate()
        seen.clear()
        event.listen(Engine, "after_cursor_execute", interrupt)
        try:
            while True:
                # The interrupt drops the connection, which Alembic may then stumble over.
                with suppress(KeyboardInterrupt, InvalidRequestError):
                    project.upgrade()
                    break
        finally:
            event.remove(Engine, "after_cursor_execute", interrupt)
        assert seen
        project.assert_settled()
        assert project.rows() == [{"id": 1, "email": "a@x"}]


def email(*items):
    return table(f"Column('email', EncryptedString(), {', '.join(items)})")


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        (email("Staged('only')"), r"declare Staged\('read'\)"),
        (email("Scan()"), "its model has no Staged"),
        (table("Column('email', Text)"), "its model has no Staged"),
        (email("BlindIndex()", "Staged('read')"), "cannot change while"),
        (email("Staged('write')", "nullable=False"), "cannot change while"),
        (email("Staged('write')") + email("Staged('write')").replace("patient", "new"), "new col"),
    ],
)
def test_a_wrong_step_is_refused(sqlite_project, source, problem):
    sqlite_project.migrate_to(table("Column('email', Text)"))
    sqlite_project.migrate_to(email("Staged('write')"))
    sqlite_project.declare(source)
    with pytest.raises(SearchCryptError, match=problem):
        sqlite_project.autogenerate()


def test_what_the_stages_cannot_move_is_refused(sqlite_project):
    project, partial = sqlite_project, "Index('some', 'email', sqlite_where=text('id > 5'))"
    project.migrate_to(table("Column('email', Text)", partial))
    staged = "Column('email', EncryptedString(), BlindIndex(), Staged('write'))"
    project.declare(table(staged, partial))
    with pytest.raises(SearchCryptError, match="cannot move some"):
        project.autogenerate()
    with pytest.raises(SearchCryptError, match="cannot be in a CompoundIndex"):
        project.declare(
            table(staged, "Column('n', EncryptedString())", "CompoundIndex('both', 'email', 'n')")
        )
