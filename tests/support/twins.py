"""The same model declared twice, plain and encrypted, so that every answer can be compared.

The encrypted twin has 1- and 2-bit indexes, where nearly every candidate is a coincidence.
"""

import random
from contextlib import contextmanager
from datetime import date
from functools import partial
from types import SimpleNamespace

from sqlalchemy import BigInteger, Boolean, Date, ForeignKey, Integer, String, inspect
from sqlalchemy.engine import Row
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.ext.hybrid import hybrid_property
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column, relationship

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    EncryptedString,
    OPEInteger,
    RangeIndex,
    Scan,
)


class ExactText(String):
    """The default collations of MariaDB and MySQL ignore case, and MariaDB's trailing spaces."""


@compiles(ExactText, "mysql", "mariadb")
def _with_binary_collation(type_, compiler, **options):
    collation = "utf8mb4_nopad_bin" if compiler.dialect.is_mariadb else "utf8mb4_0900_bin"
    return f"VARCHAR({type_.length}) COLLATE {collation}"


TEXT = ExactText(200)

NAMES = ["ada", "Ada", "bob", "cy", "dee", "", "zoë ", None]
CITIES = ["oslo", "lima", "kyiv", None]
PAY = [-40, -1, 0, 1, 7, 50, 51, 900, None]
DAYS = [date(1969, 12, 31), date(1990, 1, 2), date(2024, 2, 29), None]


def declare(encrypted, backend="gcm", bind_to=None, scan=False, owner=None):
    prefix = "enc_" if encrypted else "plain_"

    def secret(plain_type, *indexes, name=None, owner=None, **options):
        names = [name] if name else []
        if not encrypted:
            return mapped_column(
                *names, BigInteger if plain_type is Integer else plain_type, **options
            )
        type_ = (
            EncryptedString(backend=backend, bind_to=bind_to, owner=owner)
            if plain_type is TEXT
            else OPEInteger(32, backend=backend, bind_to=bind_to, owner=owner)
            if plain_type is Integer
            else Encrypted(plain_type, backend=backend, bind_to=bind_to, owner=owner)
        )
        return mapped_column(*names, type_, *indexes, *([Scan()] if scan else []), **options)

    personal = partial(secret, owner=owner)

    class Base(DeclarativeBase):
        pass

    class Org(Base):
        __tablename__ = prefix + "org"
        id = mapped_column(Integer, primary_key=True)
        title = secret(TEXT, BlindIndex(bits=1))
        people = relationship(
            lambda: Person,
            back_populates="org",
            order_by=lambda: (Person.pay.desc(), Person.id),
        )

    class Person(Base):
        __tablename__ = prefix + "person"
        id = mapped_column(Integer, primary_key=True)
        kind = mapped_column(String(10))
        org_id = mapped_column(ForeignKey(Org.id))
        boss_id = mapped_column(Integer)
        level = mapped_column(Integer, default=0)
        name = personal(TEXT, BlindIndex(bits=1))
        city = personal(TEXT, BlindIndex(bits=2), name="home_town")
        code = personal(TEXT, BlindIndex(unique=True), unique=True)
        pay = personal(Integer)
        born = personal(Date, BlindIndex(bits=1), RangeIndex())
        active = personal(Boolean, BlindIndex(bits=1))
        note = personal(TEXT)
        status = personal(TEXT, BlindIndex(bits=1), default="new", onupdate=lambda: "edited")
        org = relationship(Org, back_populates="people")
        __mapper_args__ = {"polymorphic_on": kind, "polymorphic_identity": "person"}

        @hybrid_property
        def is_rich(self):
            return self.pay > 49

    class Manager(Person):
        __tablename__ = prefix + "manager"
        id = mapped_column(ForeignKey(Person.id), primary_key=True)
        bonus = secret(Integer)
        desk = secret(TEXT, BlindIndex(bits=1))
        __mapper_args__ = {"polymorphic_identity": "manager"}

    class Intern(Person):
        school = secret(TEXT, BlindIndex(bits=1))
        __mapper_args__ = {"polymorphic_identity": "intern"}

    class Visit(Base):
        __tablename__ = prefix + "visit"
        id = mapped_column(Integer, primary_key=True)
        name = secret(TEXT)
        day = secret(Date)
        seen = mapped_column(Integer, default=0)
        if encrypted:
            name_day = CompoundIndex("name", "day", bits=1)

    return SimpleNamespace(
        encrypted=encrypted,
        Base=Base,
        Org=Org,
        Person=Person,
        Manager=Manager,
        Intern=Intern,
        Visit=Visit,
        people=Person.__table__,
    )


def populate(twin, session):
    draw = random.Random(7).choice
    session.add_all(twin.Org(id=i, title=title) for i, title in enumerate([*CITIES, "oslo"], 1))
    for i in range(1, 61):
        extra = [{}, {"bonus": draw(PAY), "desk": draw(NAMES)}, {"school": draw(CITIES)}][i % 3]
        person = [twin.Person, twin.Manager, twin.Intern][i % 3](
            id=i,
            org_id=draw([1, 2, 3, 4, None]),
            boss_id=draw([1, 2, 3, 9, None]),
            level=draw([1, 2, 3]),
            name=draw(NAMES),
            city=draw(CITIES),
            code=f"c{i}" if i % 7 else None,
            pay=draw(PAY),
            born=draw(DAYS),
            active=draw([True, False, None]),
            note=f"note {i % 4}",
            **extra,
        )
        session.add_all([person, twin.Visit(id=i, name=draw(NAMES[-5:]), day=draw(DAYS))])
    session.commit()


class Twins:
    def __init__(self, engine, backend="gcm", bind_to=None, scan=False, owner=None):
        self.engine = engine
        self.both = declare(False), declare(True, backend, bind_to, scan, owner)
        self.plain, self.encrypted = self.both
        for twin in self.both:
            twin.Base.metadata.create_all(engine)
            with Session(engine) as session:
                populate(twin, session)

    @contextmanager
    def session(self):
        """Whatever it writes is rolled back."""
        with Session(self.engine) as session:
            yield session

    def answers(self, action):
        """What `action(twin, session)` gives on the plain twin and on the encrypted one."""
        found = []
        for twin in self.both:
            with self.session() as session:
                found.append(comparable(action(twin, session)))
        return found

    def assert_same_rows(self, build, parameters=None, ordered=False):
        def run(twin, session):
            result = session.execute(build(twin), parameters)
            joins_collections = getattr(result, "_unique_filter_state", None)
            return (result.unique() if joins_collections else result).all()

        plain, encrypted = self.answers(run)
        if not ordered:
            plain, encrypted = sorted(plain, key=repr), sorted(encrypted, key=repr)
        assert encrypted == plain
        return plain


def comparable(value):
    """Rows and mapped objects as plain data, with the collections that have been loaded."""
    if isinstance(value, (list, tuple, Row)):
        return [comparable(item) for item in value]
    if isinstance(value, dict):
        return {key: comparable(item) for key, item in value.items()}
    state = inspect(value, raiseerr=False)
    if not hasattr(state, "identity"):
        return value
    loaded = {key: item for key, item in sorted(state.dict.items()) if not key.startswith("_")}
    if "people" in loaded:
        loaded["people"] = [(person.id, person.pay) for person in loaded["people"]]
    if "org" in loaded:
        loaded["org"] = loaded["org"] and (loaded["org"].id, loaded["org"].title)
    return type(value).__name__, loaded
