"""The twins agree on each driver, with AsyncSession, and from many threads."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import Integer, bindparam, func, select
from sqlalchemy.exc import ProgrammingError
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session

from tests.sql import test_twin_reads as reads
from tests.sql import test_twin_scans as scans
from tests.sql import test_twin_writes as writes
from tests.support import databases
from tests.support.contents import assert_same_after
from tests.support.models import Base, Clinic, Patient
from tests.support.pairs import Pair
from tests.support.twins import Twins

AWKWARD = [
    lambda t: select(t.c.x).where(t.c.id.in_([1, 2, 3]), t.c.id % 2 == 1).order_by(t.c.x),
    lambda t: select(func.count()).where(t.c.x > 3, t.c.id % 2 == 1).group_by(t.c.id),
    lambda t: select(t.c.x).where(t.c.id > bindparam("a~b", 1)).order_by(t.c.x),
]


def compare_everything(engine):
    twins = Twins(engine, scan=True)
    for build, is_ordered in reads.CASES.values():
        try:
            twins.assert_same_rows(lambda t, b=build: b(t, "ada", 7), ordered=is_ordered)
        except ProgrammingError as error:
            # pg8000 cannot repeat a parameter in GROUP BY, on a plain table either.
            if not (engine.driver == "pg8000" and "FROM plain_" in error.statement):
                raise
    for action in writes.CASES.values():
        assert_same_after(twins, action)
    for build in scans.ORDERED.values():
        twins.assert_same_rows(lambda t, b=build: b(t, t.Person), ordered=True)
    pair = Pair(engine, Integer(), scanned=True)
    pair.write(5, 3, 9, 3, 7)
    for build in AWKWARD:
        assert pair.agreed(build)


@pytest.mark.parametrize(
    ("database_name", "driver"), databases.OTHER_DRIVERS, indirect=["database_name"]
)
def test_sync_drivers(url, driver):
    with databases.connected(databases.with_driver(url, driver)) as engine:
        compare_everything(engine)


@pytest.mark.parametrize("driver", ["sqlite+aiosqlite", "postgresql+asyncpg", "postgresql+psycopg"])
def test_async_drivers(driver, tmp_path):
    async def add_and_find(engine, number):
        async with AsyncSession(engine, expire_on_commit=False) as session:
            patient = Patient(clinic=Clinic(), ssn=f"ssn {number}", income=number)
            session.add(patient)
            await session.commit()
            session.expunge_all()
            found = await session.stream_scalars(select(Patient).where(Patient.ssn == patient.ssn))
            assert [(p.id, p.income) async for p in found] == [(patient.id, number)]
            assert (await session.get(Clinic, str(patient.clinic_id))).id == patient.clinic_id

    async def main(url):
        engine = create_async_engine(url.set(drivername=driver))
        try:
            async with engine.begin() as connection:
                await connection.run_sync(Base.metadata.create_all)
            await asyncio.gather(*(add_and_find(engine, number) for number in range(6)))
            async with engine.connect() as connection:
                await connection.run_sync(lambda sync: compare_everything(sync.engine))
        finally:
            await engine.dispose()

    with databases.scratch(driver.partition("+")[0], tmp_path) as url:
        asyncio.run(main(url))


def test_many_threads_share_an_engine(session, engine):
    def worker(thread):
        with Session(engine) as own:
            for number in range(15):
                ssn = f"{thread}-{number}"
                own.add(Patient(ssn=ssn, email=ssn, income=number))
                own.commit()
                found = own.execute(select(Patient.email, Patient.income).where(Patient.ssn == ssn))
                assert found.all() == [(ssn, number)]

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(worker, range(8)))
