"""An application whose encrypted columns declare too little. Its arguments name what to run."""

import asyncio
import os
import subprocess
import sys
from decimal import Decimal

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column

from sqla_searchcrypt import BlindIndex, Encrypted, EncryptedString, Scan, UnsupportedQuery

FOLLOWS_ADVICE = "advised" in sys.argv


def scan():
    return [Scan()] * FOLLOWS_ADVICE


class Base(DeclarativeBase):
    pass


class Person(Base):
    __tablename__ = "person"
    id = mapped_column(sa.Integer, primary_key=True)
    name = mapped_column(EncryptedString(), *scan())
    email = mapped_column(EncryptedString(), BlindIndex(unique=True))
    pay = mapped_column(Encrypted(sa.Numeric(10, 2), coerce=FOLLOWS_ADVICE or None), *scan())
    bonus = mapped_column(Encrypted(sa.Integer))
    notes = mapped_column(EncryptedString())


def search(session):
    session.add(Person(name="secret-ada", email="ada@example.org", pay=Decimal("31337.129")))
    session.flush()  # site: flush
    by_name = sa.select(Person).where(Person.name.like("secret-%")).order_by(Person.name)
    assert session.scalars(by_name).one().pay == Decimal("31337.13")  # site: first
    assert session.scalars(by_name).one()  # site: cached
    session.scalars(sa.select(Person).filter_by(email="ada@example.org")).one()  # site: email
    session.scalar(sa.select(sa.func.sum(Person.bonus)).where(Person.notes.is_(None)))  # site: sum
    session.execute(sa.delete(Person).where(Person.pay > 999_999))  # site: delete


def bypass(session):
    connection = session.connection()
    reflected = sa.Table("person", sa.MetaData(), autoload_with=connection)
    connection.execute(sa.select(reflected.c.id))
    connection.execute(sa.text("SELECT count(*) FROM person"))
    connection.execute(sa.select(reflected.c.notes))  # site: reflected
    connection.execute(sa.text("SELECT name, 'secret-raw' FROM person"))  # site: text
    connection.exec_driver_sql("SELECT email FROM person")  # site: driver


def refuse(session):
    try:
        session.execute(sa.select(sa.func.soundex(Person.notes)))  # site: refused
    except UnsupportedQuery:
        sys.exit(7)


def spawn(session):
    subprocess.run([sys.executable, __file__, "search"], check=True)


def outlive(session):
    os.remove(os.environ["_SEARCHCRYPT_ADVISE_LOG"])
    search(session)


def await_(session):
    async def group():
        engine = create_async_engine("sqlite+aiosqlite://")
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
            await connection.execute(sa.select(Person.name).distinct())  # site: async
        await engine.dispose()

    asyncio.run(group())


if __name__ == "__main__":
    engine = sa.create_engine(os.environ.get("ADVISED_URL", "sqlite://"))
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        for step in sys.argv[1:]:
            if step != "advised":
                globals()[step](session)
