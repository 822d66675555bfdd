"""One model declared twice, plain and encrypted, and statements that must treat both alike.

The blind indexes have 1 and 2 bits, so nearly every candidate is a coincidence.
"""

import random

from sqlalchemy import BigInteger, Integer, String, delete, func, not_, or_, select, update
from sqlalchemy.orm import DeclarativeBase, aliased, mapped_column

from sqla_searchcrypt import BlindIndex, EncryptedString, ExternalUUID, OPEInteger

CITIES = ("Lagos", "Lima", "Oslo", "Pune", "Zürich", None)


def declare(id_scheme="uuid8"):
    """Gives the base class, the plain model and the encrypted one."""

    class Base(DeclarativeBase):
        pass

    class Plain(Base):
        __tablename__ = "plain_account"
        id = mapped_column(Integer, primary_key=True)
        number = mapped_column(Integer)
        email = mapped_column(String(100))
        city = mapped_column(String(100))
        balance = mapped_column(BigInteger, index=True)

    class Sealed(Base):
        __tablename__ = "sealed_account"
        id = mapped_column(ExternalUUID(id_scheme), primary_key=True)
        number = mapped_column(Integer)
        email = mapped_column(EncryptedString(), BlindIndex(bits=2))
        city = mapped_column(EncryptedString(), BlindIndex(bits=1))
        balance = mapped_column(OPEInteger())

    return Base, Plain, Sealed


def row(number):
    seeded = random.Random(number)
    return {
        "number": number,
        "email": f"user{number}@example.org",
        "city": seeded.choice(CITIES),
        "balance": None if number % 9 == 0 else seeded.randrange(-50, 50) * 100,
    }


def _listing(A, *conditions):
    return select(A.number, A.email, A.city, A.balance).where(*conditions).order_by(A.number)


def _self_join(A):
    other = aliased(A)
    pairs = select(A.email, other.email).join(other, other.number == A.number + 2)
    return pairs.where(A.city == "Oslo", other.balance > 0).order_by(A.number)


def _report(A):
    band = (func.abs(A.balance) % 700).label("band")
    total = func.sum(A.balance * 2)
    found = select(band, total, func.count(), func.max(func.length(A.email)))
    return found.where(A.city != "Oslo").group_by(band).having(total != 0).order_by(band)


READS = {
    "everything": _listing,
    "equal": lambda A: _listing(A, A.email == "user17@example.org"),
    "unequal": lambda A: _listing(A, A.city != "Oslo"),
    "in": lambda A: _listing(A, A.city.in_(["Lima", "Zürich", "Rome"])),
    "not in": lambda A: _listing(A, A.city.not_in(["Lima", "Zürich"])),
    "null": lambda A: _listing(A, A.city.is_(None)),
    "page": lambda A: _listing(A, A.city == "Pune").limit(3).offset(2),
    "narrowed": lambda A: _listing(A, A.number < 40, A.city != "Lima").execution_options(
        searchcrypt_max_candidates=40
    ),
    "sum": lambda A: select(func.sum(A.balance)).where(A.city != "Oslo"),
    "count": lambda A: select(func.count()).where(A.city == "Lagos"),
    "between": lambda A: _listing(A, A.balance.between(-1000, 1000)),
    "neither": lambda A: _listing(A, not_(or_(A.city == "Lima", A.balance < 0))),
    "top": lambda A: (
        select(A.email, A.balance)
        .where(A.balance > 0)
        .order_by(A.balance.desc(), A.number)
        .limit(7)
    ),
    "extremes": lambda A: select(func.min(A.balance), func.max(A.balance)),
    "groups": lambda A: (
        select(A.balance, func.count()).where(A.balance < 0).group_by(A.balance).order_by(A.balance)
    ),
    "self-join": _self_join,
    "report": _report,
}

WRITES = {
    "update by match": lambda A: update(A).where(A.city == "Lima").values(city="Oslo", balance=700),
    "narrowed update": lambda A: (
        update(A)
        .where(A.number < 30, A.city == "Oslo")
        .values(city="Pune")
        .execution_options(searchcrypt_max_candidates=40)
    ),
    "update by range": lambda A: update(A).where(A.balance > 4000).values(city="Zürich"),
    "computed update": lambda A: (
        update(A).where(A.city == "Oslo", A.balance - 300 >= 0).values(balance=A.balance - 300)
    ),
    "delete by match": lambda A: delete(A).where(A.city != "Pune", A.balance < -4000),
}


def assert_same_answers(session, Plain, Sealed):
    for name, read in READS.items():
        expected = session.execute(read(Plain)).all()
        assert expected, f"{name} finds nothing, and so shows nothing"
        assert session.execute(read(Sealed)).all() == expected, name


def assert_same_after_writes(session, Plain, Sealed):
    """Changes both twins, by statements and through objects, and compares them after each."""
    for name, write in WRITES.items():
        before = session.execute(_listing(Plain)).all()
        session.execute(write(Plain))
        session.execute(write(Sealed))
        assert session.execute(_listing(Plain)).all() != before, f"{name} changes nothing"
        assert_same_answers(session, Plain, Sealed)
    for A in (Plain, Sealed):
        for account in session.scalars(select(A).where(A.city == "Lagos", A.number < 60)):
            account.city, account.balance = "Pune", -account.number
    session.commit()
    assert_same_answers(session, Plain, Sealed)
