"""One SQLite table, shared with the npm package ciphersweet-js."""

import json
import struct
from pathlib import Path

import pytest
from sqlalchemy import BigInteger, Boolean, Column, Double, MetaData, Table, select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from sqla_searchcrypt import BlindIndex, CompoundIndex, Encrypted, EncryptedString, transforms
from tests.integration.tools import npm_project, run
from tests.support.rings import KEY_1

pytestmark = pytest.mark.parametrize("database_name", ["sqlite"], indirect=True)

FIELDS = ("name", "ssn", "age", "visits", "score", "active")
PEOPLE = [
    dict(zip(FIELDS, values, strict=True))
    for values in [
        ("Ada Example", "123-45-6789", 41, 3, 2.5, True),
        ("Zoë 例", "987-65-4321", -(2**52), -7, -0.1, False),
        ("", "000-00-0001", 0, 2**40, 1e300, True),
    ]
]
ADA = PEOPLE[0]


@pytest.fixture(scope="module")
def node_project(tmp_path_factory):
    source = Path(__file__).with_name("ciphersweet_js")
    return npm_project(source, tmp_path_factory.mktemp("ciphersweet_js"))


@pytest.fixture(params=["boring", "fips", "modern"])
def backend(request):
    return request.param


@pytest.fixture
def node(node_project, url, backend):
    def ask(action, people):
        request = {"database": url.database, "key": KEY_1.hex(), "backend": backend}
        request |= {"action": action, "people": people}
        done = run("node", "peer.js", cwd=node_project, input=json.dumps(request))
        return json.loads(done.stdout)

    return ask


@pytest.fixture
def Person(engine, backend):
    class Base(DeclarativeBase):
        pass

    class Person(Base):
        __tablename__ = "people"
        id: Mapped[int] = mapped_column(primary_key=True)
        name: Mapped[str] = mapped_column(
            EncryptedString(backend=backend),
            BlindIndex(bits=13),
            BlindIndex("lower", bits=32, transform=transforms.lowercase),
        )
        ssn: Mapped[str] = mapped_column(
            EncryptedString(backend=backend),
            BlindIndex("last4", bits=16, transform=transforms.last_four_digits),
            BlindIndex("slow", bits=32, slow=True),
        )
        age: Mapped[int] = mapped_column(
            Encrypted(BigInteger(), backend=backend), BlindIndex("years", bits=32)
        )
        visits: Mapped[float] = mapped_column(Encrypted(Double(), backend=backend))
        score: Mapped[float] = mapped_column(Encrypted(Double(), backend=backend))
        active: Mapped[bool] = mapped_column(Encrypted(Boolean(), backend=backend))
        ssn_active = CompoundIndex("ssn", "active", bits=32)
        ssn_score = CompoundIndex("ssn", "score", bits=32)

    Base.metadata.create_all(engine)
    return Person


def write(engine, Person, people):
    with Session(engine) as session, session.begin():
        session.add_all(Person(**person) for person in people)


def search(engine, Person, person):
    """As the Node service's search: the rows that each index finds for `person`."""
    matches = {
        "bidx": Person.name == person["name"],
        "lower": Person.name.by("lower") == person["name"],
        "last4": Person.ssn.by("last4") == person["ssn"],
        "slow": Person.ssn.by("slow") == person["ssn"],
        "years": Person.age == person["age"],
        "ssn_active": Person.ssn_active == (person["ssn"], person["active"]),
        "ssn_score": Person.ssn_score == (person["ssn"], person["score"]),
    }
    values = select(*(getattr(Person, name) for name in person))
    with Session(engine) as session:
        return {
            index: [row._asdict() for row in session.execute(values.where(match))]
            for index, match in matches.items()
        }


def expected(person):
    """Every index finds the person, except where ciphersweet-js departs from PHP."""
    found = {index: [person] for index in ("bidx", "last4", "slow", "years", "ssn_active")}
    # Its Lowercase garbles non-ASCII text, and its compound indexes spell numbers otherwise.
    return found | {"lower": [person] if person["name"].isascii() else [], "ssn_score": []}


def test_rows_from_node_are_read_and_found(engine, Person, node):
    node("write", PEOPLE)
    assert [search(engine, Person, person) for person in PEOPLE] == list(map(expected, PEOPLE))


def test_node_reads_and_finds_our_rows(engine, Person, node):
    write(engine, Person, PEOPLE)
    assert node("search", PEOPLE) == list(map(expected, PEOPLE))


@pytest.mark.parametrize("backend", ["boring"])
class TestWhereNodeDepartsFromPhp:
    """What docs/ciphersweet.md warns of."""

    def test_its_integer_fields_are_doubles(self, engine, Person, node, backend):
        node("write", [ADA | {"visits": 41}])
        as_integer = Column("visits", Encrypted(BigInteger(), backend=backend))
        with engine.connect() as connection:
            misread = connection.scalar(select(Table("people", MetaData(), as_integer)))
        assert misread == 4630967054332067840
        assert struct.pack("<q", misread) == struct.pack("<d", 41)

    def test_it_pads_fewer_than_four_digits_differently(self, engine, Person, node):
        short = ADA | {"ssn": "12"}
        node("write", [short])
        assert search(engine, Person, short) == expected(short) | {"last4": []}


def test_cells_bound_to_a_field_go_both_ways(engine, backend, node):
    pin = Column("pin", EncryptedString(backend=backend, bind_to="id"))
    cards = Table("cards", MetaData(), Column("id", BigInteger, primary_key=True), pin)
    cards.create(engine)
    with engine.begin() as connection:
        connection.execute(cards.insert().values(id=17, pin="from Python"))
    both = ["from Python", "from Node"]
    assert node("cards", [{"id": 18, "pin": "from Node"}]) == both
    with engine.connect() as connection:
        assert connection.scalars(select(pin).order_by(cards.c.id)).all() == both
