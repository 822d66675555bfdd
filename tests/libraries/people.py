"""One model in two versions, which differ only in the declarations of their columns."""

import enum
from contextlib import contextmanager
from datetime import date, datetime
from decimal import Decimal

from sqlalchemy import JSON, BigInteger, Boolean, Date, DateTime, Enum, Float, Numeric, String, Text
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from sqla_searchcrypt import BlindIndex, Encrypted, EncryptedString, OPEInteger, RangeIndex, Scan


class Blood(enum.Enum):
    a = "a"
    b = "b"
    o = "o"


def declare(encrypted):
    class Base(DeclarativeBase):
        pass

    def column(plain, *indexes, shorthand=None, **options):
        if encrypted:
            return mapped_column(shorthand or Encrypted(plain), *indexes)
        return mapped_column(plain, **options)

    class Person(Base):
        __tablename__ = "person" if encrypted else "plain_person"
        id: Mapped[int] = mapped_column(primary_key=True)
        name: Mapped[str] = column(String(12), Scan(), shorthand=EncryptedString(12))
        email: Mapped[str] = column(String(40), BlindIndex(unique=True), Scan(), unique=True)
        income: Mapped[int] = column(BigInteger(), shorthand=OPEInteger())
        born: Mapped[date] = column(Date(), RangeIndex())
        seen: Mapped[datetime | None] = column(DateTime(), RangeIndex())
        fee: Mapped[Decimal | None] = column(Numeric(6, 2), RangeIndex())
        height: Mapped[float | None] = column(Float())
        smoker: Mapped[bool] = column(Boolean(), BlindIndex())
        blood: Mapped[Blood | None] = column(Enum(Blood), BlindIndex())
        size: Mapped[str | None] = column(Enum("s", "m", name="size"))
        story: Mapped[str | None] = column(Text())
        notes: Mapped[dict | None] = column(JSON())

    return Person


Plain, Secret = declare(encrypted=False), declare(encrypted=True)
NAMES = ["mia", "amir", "zoe", "emil", "lena", "omar", "amira"]


def rows():
    return [
        {
            "name": name,
            "email": f"{name}@example.com",
            "income": 1000 * (number % 3) - 500,
            "born": date(1990 - 3 * number, 1 + number, 5),
            "seen": datetime(2020, 1, 9 - number, 12, 30),
            "fee": Decimal("10.25") * number,
            "height": 1.5 + number / 8,
            "smoker": number % 2 == 0,
            "blood": list(Blood)[number % 3],
            "size": "sm"[number % 2],
            "story": f"the story of {name}",
            "notes": {"a": [number]},
        }
        for number, name in enumerate(NAMES)
    ]


@contextmanager
def filled(engine, model):
    """A Session, after the model's table has been made and given `rows()`."""
    model.metadata.create_all(engine)
    with Session(engine) as session:
        session.add_all(model(**row) for row in rows())
        session.commit()
        yield session


def on_both(engine, action):
    """What `action(model, session)` returns, which must be the same for both models."""
    results = []
    for model in (Plain, Secret):
        with filled(engine, model) as session:
            results.append(action(model, session))
    assert results[1] == results[0]
    return results[0]
