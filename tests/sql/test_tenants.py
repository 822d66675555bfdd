"""Rows of several tenants in one table, each under its own keys."""

import asyncio
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from datetime import date
from hashlib import sha256
from pathlib import Path

import pytest
from sqlalchemy import Column, MetaData, Table, delete, insert, select
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session

from sqla_searchcrypt import (
    DecryptionError,
    EncryptedString,
    Keyring,
    KeyUnavailable,
    configure,
    tenant,
)
from tests.support import databases
from tests.support.models import Base, Clinic, Patient

DAY = date(2000, 1, 1)


def ring(number):
    """A new object each time, as an application makes one for each request."""
    return Keyring({1: sha256(b"tenant %d" % number).digest()})


def enrol(session, number):
    patient = Patient(ward=number, email="a@x.org", ssn="1", born=DAY, income=number)
    session.add(Clinic(patients=[patient]))


@pytest.fixture
def tenants(session):
    for number in range(8):
        with tenant(ring(number)):
            enrol(session, number)
            session.commit()
    session.close()


def test_each_tenant_finds_only_its_own_rows_in_any_thread(tenants, engine):
    conditions = [Patient.email == "A@x.org", Patient.ssn == "1", Patient.ssn_born == ("1", DAY)]
    statements = [select(Patient).where(condition) for condition in conditions]

    def worker(number):
        with tenant(ring(number)), Session(engine) as session:
            for statement in statements * 5:
                patient = session.scalars(statement).one()
                assert (patient.ward, patient.income) == (number, number)
            assert patient.clinic.patients == [patient]
            return patient.id

    with ThreadPoolExecutor(4) as pool:
        ids = list(pool.map(worker, range(8)))
    with tenant(ring(0)), Session(engine) as session:
        assert [session.get(Patient, id_) is not None for id_ in ids] == [True] + [False] * 7
        assert session.execute(delete(Patient).where(Patient.ssn == "1")).rowcount == 1


def test_tasks_keep_their_own_tenant(tmp_path):
    async def one(engine, number):
        with tenant(ring(number)):
            async with AsyncSession(engine) as session:
                enrol(session, number)
                await session.commit()
                return (
                    await session.scalars(select(Patient.income).where(Patient.ssn == "1"))
                ).all()

    async def main(url):
        engine = create_async_engine(url.set(drivername="sqlite+aiosqlite"))
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
        found = await asyncio.gather(*(one(engine, number) for number in range(5)))
        await engine.dispose()
        return found

    with databases.scratch("sqlite", tmp_path) as url:
        assert asyncio.run(main(url)) == [[number] for number in range(5)]


def test_without_a_tenant_their_rows_are_errors(tenants, session):
    with pytest.raises(DecryptionError, match=r"patient\.ssn"):
        session.scalars(select(Patient.ssn)).all()


@pytest.fixture(params=["block has ended", "another tenant"])
def elsewhere(request):
    return tenant(ring(1)) if request.param == "another tenant" else nullcontext()


def _mine():
    return select(Patient).where(Patient.ward == 0)


def _edit(session):
    session.scalars(_mine()).one().income = 5
    return session.flush


def _add(session):
    session.add(Patient(ssn="2"))
    return session.flush


def _add_later(session):
    patient = Patient(ssn="2")
    return lambda: (session.add(patient), session.flush())


def _merge_later(session):
    patient = Patient(ssn="2")
    return lambda: (session.merge(patient), session.flush())


def _unpickle(session):
    pickled = pickle.dumps(session.scalars(_mine()).one())
    session.expunge_all()

    def edit():
        session.add(patient := pickle.loads(pickled))
        patient.income = 5
        session.flush()

    return edit


def _delete(session):
    session.delete(session.scalars(_mine()).one())
    return session.flush


def _lazy_parent(session):
    patient = session.scalars(_mine()).one()
    return lambda: patient.clinic


def _lazy_children(session):
    clinic = session.scalars(_mine()).one().clinic
    return lambda: clinic.patients


def _expired(session):
    patient = session.scalars(_mine()).one()
    session.commit()
    return lambda: patient.income


def _fetch_ids(session):
    return session.connection().execute(select(Patient.id)).all


def _iterate(session):
    result = session.connection().execute(select(Patient.id))
    next(iter(result))
    return lambda: list(result)


def _stream(session):
    return session.scalars(_mine().execution_options(yield_per=1)).first


@pytest.mark.parametrize(
    "begin",
    [
        _edit,
        _add,
        _add_later,
        _merge_later,
        _unpickle,
        _delete,
        _lazy_parent,
        _lazy_children,
        _expired,
        _fetch_ids,
        _iterate,
        _stream,
    ],
)
@pytest.mark.filterwarnings("ignore:Previous unbuffered result")
def test_work_cannot_be_finished_under_other_keys(tenants, session, begin, elsewhere):
    with tenant(ring(0)):
        finish = begin(session)
    with elsewhere, pytest.raises(KeyUnavailable, match="tenant"):
        finish()


def test_work_can_be_finished_in_a_later_block_of_the_same_tenant(tenants, session):
    made_outside = Patient(ssn="2")
    with tenant(ring(0)):
        session.add(made_outside)
        session.scalars(_mine()).one().income = 5
    with tenant(ring(0)):
        session.commit()
        assert (made_outside.ssn, session.scalars(_mine()).one().income) == ("2", 5)


def test_a_tenant_can_be_required(tenants, session):
    configure(ring(0), require_tenant=True)
    for statement in (select(Patient.id), select(Patient.ward).where(Patient.income > 1)):
        with pytest.raises(KeyUnavailable, match="tenant"):
            session.execute(statement).all()
    with tenant(ring(0)):
        assert session.scalars(_mine()).one().income == 0


def test_a_backend_that_commits_to_no_key_is_refused(engine):
    table = Table("t", MetaData(), Column("x", EncryptedString(backend="modern")))
    with engine.begin() as connection:
        table.create(connection)
        connection.execute(insert(table).values(x="a"))
        with tenant(ring(0)):
            for statement in (insert(table).values(x="a"), select(table)):
                with pytest.raises(KeyUnavailable, match=r"t\.x.*modern"):
                    connection.execute(statement).all()


def test_ten_thousand_tenants():
    with databases.connected("sqlite://") as engine, engine.begin() as connection:
        Base.metadata.create_all(connection)
        table = Patient.__table__
        for number in range(10_000):
            with tenant(ring(number)):
                connection.execute(insert(table), {"email": "a@x.org", "notes": {"n": number}})
        for number in range(0, 10_000, 97):
            with tenant(ring(number)):
                found = connection.scalars(select(table.c.notes).where(table.c.email == "a@x.org"))
                assert found.all() == [{"n": number}]


FIRST_TENANT = """
from sqlalchemy import create_engine, select
from sqlalchemy.orm import Session
from sqla_searchcrypt import Keyring, KeyUnavailable, configure, tenant
from tests.support.models import Base, Patient
from tests.support.rings import KEY_2, RING

configure(RING)
session = Session(create_engine("sqlite://"))
Base.metadata.create_all(session.bind)
session.add(Patient(ssn="1"))
session.commit()
session.expunge_all()
session.scalars(select(Patient)).one().income = 5
with tenant(Keyring({1: KEY_2})):
    try:
        session.flush()
    except KeyUnavailable:
        print("refused")
"""


def test_an_object_loaded_before_any_tenant_existed_belongs_to_none():
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", FIRST_TENANT], cwd=root, capture_output=True, text=True
    )
    assert done.stdout.strip() == "refused", done.stderr
