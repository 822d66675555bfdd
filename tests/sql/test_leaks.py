"""Neither the database, nor a log, nor an error ever sees a plaintext or a key."""

import logging
import struct
import traceback
from datetime import date
from pathlib import Path

import pytest
from sqlalchemy import (
    Column,
    Date,
    Integer,
    MetaData,
    Table,
    bindparam,
    delete,
    event,
    func,
    insert,
    select,
    update,
)
from sqlalchemy.exc import IntegrityError, StatementError
from sqlalchemy.orm import Session

from sqla_searchcrypt import BlindIndex, EncryptedString, InvalidValue, SearchCryptError
from tests.support.databases import captured, connected
from tests.support.models import Base, Patient
from tests.support.rings import KEY_1

EMAIL, SSN, NOTE = "hidden.person@example.org", "987-65-4321", "confidential"
INCOME, BORN = 73_519_246_801, date(1983, 7, 19)
TRACES = ["hidden.person", SSN, NOTE, str(INCOME), "1983-07-19", "1983, 7, 19", KEY_1.hex()]
ROW = {"email": EMAIL, "ssn": SSN, "income": INCOME, "born": BORN, "notes": {"x": NOTE}}


def assert_clean(text):
    assert [trace for trace in TRACES if trace.lower() in text.lower()] == []


def work(session):
    session.add(Patient(**ROW))
    session.commit()
    bulk = insert(Patient)
    if session.get_bind().dialect.insert_returning:
        session.execute(bulk.returning(Patient), [{**ROW, "email": EMAIL + "2"}]).all()
    else:
        session.execute(bulk, [{**ROW, "email": EMAIL + "2"}])
    session.execute(insert(Patient).values([{**ROW, "email": EMAIL + n} for n in "34"]))
    for condition in [
        Patient.email == EMAIL.upper(),
        Patient.ssn.in_([SSN]),
        Patient.ssn.by("last4") == SSN,
        Patient.income.between(INCOME, INCOME),
        Patient.ssn_born == (SSN, BORN),
    ]:
        assert session.scalars(select(Patient).where(condition)).first().ssn == SSN
    assert session.scalar(select(func.max(Patient.income))) == INCOME
    session.scalars(select(Patient)).first().ssn = SSN + "0"
    session.execute(update(Patient).where(Patient.ssn == SSN).values(income=INCOME))
    session.execute(delete(Patient).where(Patient.email == EMAIL + "2"))
    session.commit()


def test_no_plaintext_reaches_the_driver_or_the_file(session, engine):
    with captured(engine) as sent:
        work(session)
    assert len(sent) > 12
    assert_clean(repr(sent))
    if engine.name == "sqlite":
        contents = Path(engine.url.database).read_bytes()
        assert b"ssn_last4_bidx" in contents
        assert_clean(contents.decode("latin-1"))
        assert struct.pack("<q", INCOME) not in contents
        assert KEY_1 not in contents


def test_the_debug_log_shows_no_plaintext(url, caplog):
    caplog.set_level(logging.DEBUG, "sqlalchemy.engine")
    with connected(url) as engine, Session(engine) as session:
        Base.metadata.create_all(engine)
        work(session)
    assert "INSERT INTO patient" in caplog.text
    assert_clean(caplog.text)


def whole_story(error):
    """The traceback, and each exception in the chain, even those that a traceback leaves out."""
    story = traceback.format_exception(error)
    while error is not None:
        story += [repr(error), repr(error.args), repr(getattr(error, "params", None))]
        error = error.__cause__ or error.__context__
    return "".join(story)


def test_errors_show_no_plaintext(session):
    table = Patient.__table__
    failures = [
        (IntegrityError, lambda: session.execute(insert(table), [ROW, ROW])),
        (StatementError, lambda: session.execute(insert(table), [ROW, {"email": EMAIL}])),
        (InvalidValue, lambda: session.execute(insert(table), {**ROW, "income": SSN})),
        (InvalidValue, lambda: session.execute(insert(table), {**ROW, "ssn": SSN * 3})),
        (InvalidValue, lambda: session.execute(insert(table), {**ROW, "email": EMAIL + "\ud800"})),
        (InvalidValue, lambda: session.execute(insert(table), {**ROW, "clinic_id": 1})),
        (InvalidValue, lambda: session.execute(select(table).where(table.c.ssn.in_(SSN)))),
        (InvalidValue, lambda: session.execute(select(table).where(table.c.income > SSN))),
        (
            StatementError,
            lambda: session.execute(
                select(table).where(table.c.ssn == bindparam("a"), table.c.ward == bindparam("b")),
                {"a": SSN},
            ),
        ),
    ]
    for expected, fail in failures:
        with pytest.raises(expected) as caught:
            fail()
        session.rollback()
        assert_clean(whole_story(caught.value))


def test_another_column_or_a_transform_failing_shows_no_plaintext():
    def broken_default():
        raise RuntimeError("no default")

    table = Table(
        "t",
        MetaData(),
        Column("x", EncryptedString()),
        Column("y", EncryptedString(), BlindIndex(transform=int)),
        Column("day", Date),
        Column("n", Integer, default=broken_default),
    )
    with connected("sqlite://") as engine, engine.begin() as connection:
        table.create(connection)
        for row in [{"x": SSN, "day": "x", "n": 1}, {"x": SSN}, {"y": SSN, "n": 1}]:
            with pytest.raises((StatementError, SearchCryptError)) as caught:
                connection.execute(insert(table), row)
            assert_clean(whole_story(caught.value))


def test_a_failure_to_reconnect_shows_no_plaintext(session, engine):
    def refuse(*_):
        raise engine.dialect.loaded_dbapi.OperationalError("the server is away")

    with engine.connect() as connection:
        connection.invalidate()
        engine.pool.dispose()
        event.listen(engine, "do_connect", refuse)
        with pytest.raises(StatementError, match="away") as caught:
            connection.execute(insert(Patient.__table__), ROW)
    assert_clean(whole_story(caught.value))


def test_literal_binds_render_terms_or_refuse(session, engine):
    def rendered(statement):
        return str(statement.compile(engine, compile_kwargs={"literal_binds": True}))

    session.add(Patient(**ROW))
    session.flush()
    sql = rendered(select(Patient.ward).where(Patient.income >= INCOME, Patient.email.in_([EMAIL])))
    assert_clean(sql)
    assert len(session.connection().exec_driver_sql(sql).all()) == 1
    for statement in (select(Patient).where(Patient.ssn == SSN), insert(Patient).values(ssn=SSN)):
        with pytest.raises(SearchCryptError, match="literal_binds"):
            rendered(statement)


def test_parameters_taken_from_a_compiled_statement_are_sealed_or_refused(session, engine):
    table, connection = Patient.__table__, session.connection()

    def run(statement):
        expanded = statement.compile(engine).construct_expanded_state()
        assert_clean(repr(expanded.parameters))
        given = expanded.positional_parameters if engine.dialect.positional else expanded.parameters
        return connection.exec_driver_sql(expanded.statement, given)

    run(insert(table).values(ward=3, **ROW))
    assert run(select(table.c.ward).where(table.c.income.in_([INCOME]))).all() == [(3,)]
    assert session.scalar(select(Patient.email).where(Patient.ssn == SSN)) == EMAIL
    with pytest.raises(SearchCryptError, match="look-up"):
        run(select(table).where(table.c.ssn == SSN))
    with pytest.raises(SearchCryptError, match="render_postcompile"):
        listed = select(table).where(table.c.income.in_([INCOME]))
        listed.compile(engine, compile_kwargs={"render_postcompile": True})
