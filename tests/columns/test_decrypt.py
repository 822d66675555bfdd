"""`decrypt()` gives what the column gives."""

import json
from decimal import Decimal
from uuid import UUID

import pytest
from sqlalchemy import (
    JSON,
    Column,
    Integer,
    MetaData,
    Numeric,
    String,
    Table,
    TypeDecorator,
    Uuid,
    create_engine,
    insert,
    select,
    text,
)
from sqlalchemy.orm import DeclarativeBase

from sqla_searchcrypt import (
    DecryptionError,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    UnsupportedQuery,
    decrypt,
)


class Words(TypeDecorator):
    impl = String
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return value and " ".join(value)

    def process_result_value(self, value, dialect):
        return value.split() if value else []


class Base(DeclarativeBase):
    pass


class Person(Base):
    __tablename__ = "person"

    id = Column(ExternalUUID(), primary_key=True)
    team = Column("team_id", Uuid)
    floor = Column(Integer)
    pay = Column(Encrypted(Numeric(8, 2), backend="fips"))
    words = Column(Encrypted(Words(), pad=16))
    doc = Column(Encrypted(JSON))
    ssn = Column(EncryptedString(bind_to=("team_id", "floor")))
    note = Column(EncryptedString(bind_to="team_id", backend="boring"))


VALUES = {"pay": Decimal("1.50"), "words": ["a", "b"], "doc": [1.5], "ssn": "123", "note": "n"}


def fill(engine):
    Base.metadata.create_all(engine)
    with engine.begin() as connection:
        connection.execute(insert(Person.__table__), VALUES | {"team_id": UUID(int=7), "floor": 2})
        connection.execute(insert(Person.__table__), {"floor": 3})
        return connection.execute(text("SELECT * FROM person ORDER BY id")).all()


@pytest.fixture
def row():
    return fill(create_engine("sqlite://"))[0]


def test_raw_and_reflected_rows(engine):
    raw = fill(engine)
    columns = [getattr(Person, name) for name in VALUES]
    reflected = Table("person", MetaData(), autoload_with=engine)
    with engine.connect() as connection:
        expected = connection.execute(select(*columns).order_by(Person.floor)).all()
        exported = connection.execute(select(reflected).order_by(reflected.c.id)).all()
    assert expected == [tuple(VALUES.values()), (None, [], None, None, None)]
    for rows in (raw, exported):
        assert [tuple(decrypt(c, getattr(r, c.key), r) for c in columns) for r in rows] == expected


def test_a_bound_cell_needs_its_own_row(row):
    own = {"team_id": UUID(int=7), "floor": 2}
    assert decrypt(Person.__table__.c.ssn, row.ssn, own) == "123"
    for lacking in (None, {"floor": 2}, (UUID(int=7), 2)):
        with pytest.raises(UnsupportedQuery, match=r"person\.ssn .* team_id and floor"):
            decrypt(Person.ssn, row.ssn, lacking)
    for floor in (3, None, 2.0):
        with pytest.raises(DecryptionError, match=r"person\.ssn"):
            decrypt(Person.ssn, row.ssn, own | {"floor": floor})


def test_what_is_not_the_columns_cell_is_refused(row):
    for stored in (row.words, row.doc[:-1], b"", "secret", 5):
        with pytest.raises(DecryptionError, match=r"person\.doc") as raised:
            decrypt(Person.doc, stored)
        assert "secret" not in str(raised.value)
    for column in (Person.floor, Person.id, "doc"):
        with pytest.raises(UnsupportedQuery, match="takes an encrypted column"):
            decrypt(column, row.doc)


def test_the_engines_deserializer(row):
    engine = create_engine("sqlite://", json_deserializer=lambda s: json.loads(s, parse_float=str))
    assert decrypt(Person.doc, row.doc, dialect=engine.dialect) == ["1.5"]
