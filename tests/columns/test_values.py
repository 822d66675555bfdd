"""Each type through a real column: values come back exactly, match their equals and sort."""

import enum
import unicodedata
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import pytest
import sqlalchemy as sa
from sqlalchemy import Column, MetaData, Table, delete, func, insert, select, update

from sqla_searchcrypt import BlindIndex, Encrypted, InvalidValue, RangeIndex
from sqla_searchcrypt.fields.codecs import MAX_VALUE_BYTES
from tests.support.contents import stored
from tests.support.models import Patient


class Blood(enum.Enum):
    A = 1
    AB_NEGATIVE = 2


NOON = datetime(2024, 6, 1, 12, tzinfo=UTC)
TOKYO = timezone(timedelta(hours=9))

# The type, distinct values (ascending where it has a range index), and an equal of the second.
TYPES = {
    "text": (sa.Text(), ["", "a", "a ", "A", "\0", "日本語 🙂"], "a"),
    "bytes": (sa.LargeBinary(), [b"", b"\0", b"\0\0", b"\xff"], b"\0"),
    "boolean": (sa.Boolean(), [False, True], True),
    "uuid": (sa.Uuid(), [UUID(int=0), UUID(int=2**127)], UUID(int=2**127)),
    "enum": (sa.Enum(Blood), list(Blood), "AB_NEGATIVE"),
    "integer": (sa.BigInteger(), [-(2**63), -1, 0, 2**63 - 1], -1.0),
    "float": (sa.Float(), [float("-inf"), -0.0, 5e-324, 0.3, 0.1 + 0.2], 0.0),
    "decimal": (
        sa.Numeric(12, 2),
        [Decimal("-9.99"), Decimal("1.00"), Decimal("1.01")],
        Decimal("1.0"),
    ),
    "wide decimal": (sa.Numeric(30, 0), [Decimal(-(10**29)), Decimal(1), Decimal(10**29)], 1),
    "date": (sa.Date(), [date.min, date(1970, 1, 1), date.max], date(1970, 1, 1)),
    "naive": (
        sa.DateTime(),
        [datetime.min, datetime(2000, 1, 1), datetime.max],
        datetime(2000, 1, 1),
    ),
    "aware": (
        sa.DateTime(timezone=True),
        [NOON - timedelta(microseconds=1), NOON.astimezone(TOKYO), NOON + timedelta(hours=1)],
        NOON,
    ),
}
UNORDERED = ("text", "bytes", "boolean", "uuid", "enum")


@pytest.mark.parametrize("backend", ["gcm", "boring", "fips", "modern"])
def test_values_come_back_exactly_and_match_their_equals(engine, backend):
    for name, (type_, values, equal) in TYPES.items():
        ranged = (
            []
            if name in UNORDERED
            else [Column("r", Encrypted(type_, backend=backend), RangeIndex())]
        )
        table = Table(
            name.replace(" ", "_") + "_values",
            MetaData(),
            Column("id", sa.Integer, primary_key=True),
            Column("b", Encrypted(type_, backend=backend), BlindIndex(bits=1)),
            *ranged,
        )
        columns = [table.c.b, *ranged]
        with engine.begin() as connection:
            table.create(connection)
            rows = [dict.fromkeys((c.key for c in columns), v) for v in [None, *values][::-1]]
            connection.execute(insert(table), rows)
            for column in columns:
                read = connection.scalars(select(column).order_by(table.c.id.desc())).all()
                assert list(map(repr, read)) == list(map(repr, [None, *values]))
                assert connection.scalars(select(column).where(column == equal)).all() == [
                    values[1]
                ]
            for column in ranged:
                ordered = select(column).where(column >= values[0]).order_by(column)
                assert connection.scalars(ordered).all() == values
                lowest = connection.scalar(select(func.min(column)).where(column >= equal))
                assert repr(lowest) == repr(values[1])


def test_json_tracks_changes_in_place(session):
    patient = Patient(notes={"allergies": ["ü"], "weight": 61.5, "none": None})
    session.add(patient)
    session.commit()
    patient.notes["weight"] = 62
    session.commit()
    assert patient.notes == {"allergies": ["ü"], "weight": 62, "none": None}
    assert session.execute(select(Patient.id, Patient.notes)).unique(lambda row: row.id).all()


def test_a_transform_makes_json_searchable(engine):
    index = BlindIndex("city", bits=1, transform=lambda document: document["city"])
    table = Table("t", MetaData(), Column("doc", Encrypted(sa.JSON), index))
    with engine.begin() as connection:
        table.create(connection)
        connection.execute(insert(table), [{"doc": {"city": c, "n": 1}} for c in "abcd"])
        found = connection.scalars(select(table).where(table.c.doc.by("city") == {"city": "c"}))
        assert found.all() == [{"city": "c", "n": 1}]


def test_casefold_finds_any_spelling_and_keeps_the_stored_one(session):
    spelled = "Zoë.Straße@Example.org"
    session.add_all([Patient(email=spelled), Patient(email="zoe.strasse@example.org")])
    session.commit()
    for form in ("NFC", "NFD"):
        for typed in (spelled.upper(), spelled.lower()):
            wanted = Patient.email == unicodedata.normalize(form, typed)
            assert session.scalars(select(Patient.email).where(wanted)).all() == [spelled]


@pytest.mark.parametrize("synchronize", ["auto", "evaluate", "fetch"])
def test_the_session_applies_transforms_to_the_objects_that_it_holds(session, synchronize):
    patients = [Patient(email=f"P{i}@x.org", ssn=f"{i}-00-111{i % 2}", ward=9) for i in range(4)]
    session.add_all(patients)
    session.flush()
    options = {"synchronize_session": synchronize}
    for ward, condition in enumerate(
        [
            Patient.email != "p0@X.ORG",
            Patient.ssn.by("last4") == "1111",
            Patient.email.in_(["p3@X.ORG", None]),
        ]
    ):
        session.execute(
            update(Patient).where(condition).values(ward=ward), execution_options=options
        )
    assert [patient.ward for patient in patients] == [9, 1, 0, 2]
    session.execute(
        delete(Patient).where(~Patient.ssn.by("last4").in_(["1111"])), execution_options=options
    )
    assert [patient in session for patient in patients] == [False, True, False, True]


@pytest.mark.parametrize("backend", ["gcm", "fips"])
def test_the_largest_value_is_not_cut(engine, backend):
    table = Table("t", MetaData(), Column("x", Encrypted(sa.Text, backend=backend), BlindIndex()))
    limit = "é" * (MAX_VALUE_BYTES // 2)
    # The servers' default packets hold less than the limit.
    largest = limit if engine.name == "sqlite" and backend == "gcm" else "é" * (5 * 2**19)
    with engine.begin() as connection:
        table.create(connection)
        connection.execute(insert(table).values(x=largest))
        assert connection.scalar(select(table).where(table.c.x == largest)) == largest
        with pytest.raises(InvalidValue, match=r"^t\.x: "):
            connection.execute(insert(table).values(x=limit + "!"))


@pytest.mark.parametrize(
    ("key", "bad"),
    [
        ("ssn", 1.5),
        ("ssn", b"bytes"),
        ("ssn", "x" * 21),
        ("email", "\ud800"),
        ("income", 2**63),
        ("income", "five"),
        ("income", 1.5),
        ("income", True),
        ("born", datetime(2000, 1, 1, 12)),
        ("born", "2000-01-01"),
        ("notes", {"x": object()}),
    ],
    ids=range(11),
)
def test_a_bad_value_writes_nothing(session, key, bad):
    table = Patient.__table__
    with pytest.raises(InvalidValue, match=rf"patient\.{key}"):
        session.execute(insert(table), [{key: None}] * 3 + [{key: bad}])
    assert stored(session, table) == []
    session.add_all([Patient(), Patient(**{key: bad})])
    with pytest.raises(InvalidValue, match=rf"patient\.{key}"):
        session.commit()
    session.rollback()
    assert stored(session, table) == []


def test_a_search_value_of_the_wrong_type_is_refused(session):
    for build in [
        lambda: Patient.ssn == 1.5,
        lambda: Patient.email == b"a",
        lambda: Patient.ssn.by("last4") == 12.34,
        lambda: Patient.ssn.in_("123"),
        lambda: Patient.income > "five",
        lambda: Patient.income < float("nan"),
        lambda: Patient.ssn_born == ("1",),
        lambda: Patient.ssn_born == ("1", "2000-01-01"),
    ]:
        with pytest.raises(InvalidValue, match="patient"):
            session.execute(select(Patient).where(build()))


def test_a_search_value_that_no_row_can_hold_finds_nothing(session):
    session.add(Patient(ssn="x" * 20))
    assert session.scalars(select(Patient).where(Patient.ssn == "x" * 21)).all() == []
    assert session.scalars(select(Patient.ssn).where(Patient.ssn != "x" * 21)).all() == ["x" * 20]
