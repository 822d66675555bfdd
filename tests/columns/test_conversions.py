"""Values as applications give them, each beside a plain column."""

import json
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal as D
from functools import partial
from uuid import UUID

import numpy as np
import pytest
import sqlalchemy as sa
from sqlalchemy import select
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column

from sqla_searchcrypt import Encrypted, EncryptedString, ExternalUUID, InvalidValue, OPEInteger
from tests.support import databases
from tests.support.models import Patient
from tests.support.pairs import Pair

ID = UUID("3f2b8c1e-9d47-4a60-b5e3-7c0a1d94f628")
DAY, MIDNIGHT, NOON = date(2024, 6, 1), datetime(2024, 6, 1), datetime(2024, 6, 1, 12)
IN_TOKYO = datetime(2024, 6, 1, 3, tzinfo=timezone(timedelta(hours=9)))

# The type, the value, and its other forms.
LOSSLESS = [
    (sa.Integer(), 42, ["42", " +42", 42.0, D("42.00"), np.int8(42), np.float32(42)]),
    (sa.Boolean(), True, [1, np.True_, np.int64(1)]),
    (sa.Boolean(), False, [0, np.False_]),
    (sa.Double(), 2.5, ["2.5", np.float32(2.5), np.float64(2.5)]),
    (sa.Numeric(6, 2), D("12.50"), ["12.50", "1.25e1", 12.5, np.float32(12.5)]),
    (sa.String(40), "42", [42, np.int32(42), np.str_("42")]),
    (sa.String(40), str(ID), [ID]),
    (sa.String(40), "2024-06-01", [DAY]),
    (sa.DateTime(), MIDNIGHT, [DAY, np.datetime64("2024-06-01T00:00:00.000000000")]),
    (sa.Date(), DAY, [MIDNIGHT, np.datetime64("2024-06-01")]),
    (sa.Interval(), timedelta(days=1), [np.timedelta64(24, "h")]),
    (sa.Uuid(), ID, [str(ID), ID.hex.upper(), ID.urn, f"{{{ID}}}"]),
]


@pytest.mark.parametrize("scanned", [False, True])
def test_what_converts_with_no_loss_is_stored_and_found_as_the_value_itself(engine, scanned):
    for type_, value, forms in LOSSLESS:
        pair = Pair(engine, type_, scanned=scanned)
        pair.write(*[value] * len(forms), tables=[pair.plain])
        pair.write(*forms, tables=[pair.encrypted])
        everyone = list(range(1, len(forms) + 1))
        assert pair.values() == [value] * len(forms)
        for form in [value, *forms]:
            assert pair.own_ids(lambda x, form=form: x == form) == everyone


@pytest.mark.parametrize("scanned", [False, True])
def test_dates_and_datetimes_are_each_others_bounds(engine, scanned):
    days = Pair(engine, sa.Date(), ranged=True, scanned=scanned)
    days.write(DAY - timedelta(days=1), DAY, DAY + timedelta(days=1))
    moments = Pair(engine, sa.DateTime(), ranged=True, scanned=scanned)
    moments.write(MIDNIGHT - timedelta(seconds=1), MIDNIGHT, NOON)
    for pair, bound, expected in [
        (days, NOON, [[1, 2], [1, 2], [], [3], [3]]),
        (days, MIDNIGHT, [[1], [1, 2], [2], [2, 3], [3]]),
        (moments, DAY, [[1], [1, 2], [2], [2, 3], [3]]),
    ]:
        # SQLite compares them as text, so that a day comes before its own midnight.
        ids = pair.own_ids if engine.name == "sqlite" else pair.ids
        comparisons = ["__lt__", "__le__", "__eq__", "__ge__", "__gt__"]
        assert [ids(lambda x: getattr(x, op)(bound)) for op in comparisons] == expected  # noqa: B023


def test_an_id_is_found_in_every_spelling(session):
    session.add(patient := Patient())
    session.flush()
    assert isinstance(Patient.id.type, ExternalUUID)
    for spelled in (patient.id.urn, f"{{{patient.id}}}", "-".join(patient.id.hex.upper())):
        assert session.scalar(select(Patient).where(Patient.id == spelled)) is patient
        assert session.get(Patient, spelled) is patient


LOSSY = [
    (sa.Numeric(10, 2), [D("19.99") * D("1.075"), 0.1 + 0.2, D("-0.126"), "1.239"]),
    (sa.Double(), [D("0.1"), D("1.23456789012345678901234")]),
    (sa.Date(), [NOON]),
    (sa.DateTime(), [IN_TOKYO]),
    (sa.Time(), [IN_TOKYO.timetz()]),
    (sa.JSON(), [{1: {None: 2, 2.5: 3}}]),
]
# SQLite stores these as they come, whatever the column's type.
LOSSY_ON_SERVERS = [
    (sa.Numeric(10), [D("1.5"), D("2.5"), D("-0.5001")]),
    (sa.Numeric(10, 2), [D("0.125"), D("-0.125")]),
    (sa.Integer(), [2.5, 3.5, D("2.5"), D("-2.5"), 1.2]),
    (sa.String(10), [1.5, D("1.50")]),
    (sa.Date(), ["2024-06-01"]),
    (sa.DateTime(), ["2024-06-01 12:00:00"]),
]


def test_coerce_does_what_the_plain_column_does_and_each_refusal_names_it(url):
    in_utc = {"options": "-c timezone=UTC"} if url.get_backend_name() == "postgresql" else {}
    with databases.connected(url, connect_args=in_utc) as engine:
        for type_, values in LOSSY + LOSSY_ON_SERVERS * (engine.name != "sqlite"):
            strict, pair = (
                Pair(engine, type_, indexed=False),
                Pair(engine, type_, indexed=not isinstance(type_, sa.JSON), coerce=True),
            )
            for value in values:
                with pytest.raises(InvalidValue, match=r"^t\d+\.x: .*coerce=True"):
                    strict.write(value, tables=[strict.encrypted])
            pair.write(*values)
            for number, stored in enumerate(pair.values(), 1):
                if not isinstance(type_, sa.JSON):
                    assert number in pair.own_ids(lambda x, stored=stored: x == stored)


def test_coerce_rounds_no_search_value(engine):
    pair = Pair(engine, sa.Numeric(10, 2), ranged=True, coerce=True)
    pair.write(D("21.49"))
    unrounded = D("21.48925")
    assert (pair.ids(lambda x: x == unrounded), pair.ids(lambda x: x > unrounded)) == ([], [1])


def test_coerce_takes_naive_values_and_dates_as_utc_in_an_aware_column(engine):
    pair = Pair(engine, sa.DateTime(timezone=True), ranged=True, coerce=True)
    pair.write(NOON, DAY, IN_TOKYO, tables=[pair.encrypted])
    assert pair.own(lambda t: select(t.c.x).order_by(t.c.x)) == [
        IN_TOKYO,
        MIDNIGHT.replace(tzinfo=UTC),
        NOON.replace(tzinfo=UTC),
    ]
    assert pair.own_ids(lambda x: x >= DAY) == [1, 2]
    assert pair.own_ids(lambda x: x.in_([NOON, None])) == [1]


def test_coerce_cuts_nothing(engine):
    for type_, value in [
        (sa.String(3), "four"),
        (sa.Numeric(3, 2), D("9.999")),
        (sa.Numeric(3, 2), D("1e999999999")),
        (sa.SmallInteger(), 32767.6),
        (sa.Double(), D("1e999")),
        (sa.Time(), "noon"),
    ]:
        pair = Pair(engine, type_, coerce=True)
        with pytest.raises(InvalidValue) as caught:
            pair.write(value, tables=[pair.encrypted])
        assert "coerce" not in str(caught.value) or isinstance(type_, sa.Double)


def test_a_numeric_with_no_scale_keeps_its_decimals_on_sqlite_alone(engine):
    pair = Pair(engine, sa.Numeric(10))
    pair.write(2, D("3.0"), *[D("1.5")] * (engine.name == "sqlite"))
    assert pair.values()[:2] == [2, 3]
    if engine.name != "sqlite":
        assert str(pair.values()[1]) == "3"


def test_with_coerce_none_is_json_null_and_the_shorthands_take_it(engine):
    class Base(DeclarativeBase):
        pass

    class Row(Base):
        __tablename__ = "documents"
        id = mapped_column(sa.Integer, primary_key=True)
        plain = mapped_column(sa.JSON())
        encrypted = mapped_column(Encrypted(sa.JSON(), coerce=True))
        nullish = mapped_column(Encrypted(sa.JSON(none_as_null=True), coerce=True))
        number = mapped_column(OPEInteger(coerce=True), default=1.2)
        text = mapped_column(EncryptedString(coerce=True), default=1.5)

    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add_all([Row(id=1, plain=None, encrypted=None, nullish=None), Row(id=2)])
        session.add(Row(id=3, plain=sa.null(), encrypted=sa.null()))
        session.commit()
        nulls = [
            session.scalars(select(Row.id).where(column.is_(None)).order_by(Row.id)).all()
            for column in (Row.plain, Row.encrypted, Row.nullish)
        ]
        assert nulls == [[2, 3], [2, 3], [1, 2, 3]]
        found = select(Row.encrypted, Row.text).where(Row.number == 1)
        assert session.execute(found).all() == [(None, "1.5")] * 3


def test_the_engines_json_functions_are_used(url):
    def loads(text):
        return json.loads(text, parse_float=D)

    dumps = partial(json.dumps, default=lambda value: value.isoformat())
    with databases.connected(url, json_serializer=dumps, json_deserializer=loads) as engine:
        pair = Pair(engine, sa.JSON(), indexed=False)
        pair.write({"at": time(9), "price": 0.1, 3: None}, sa.JSON.NULL)
        assert pair.values() == [{"at": "09:00:00", "price": D("0.1"), "3": None}, None]
        with pytest.raises(InvalidValue, match="raised AttributeError") as caught:
            pair.write({"secret": b"secret"}, tables=[pair.encrypted])
        assert caught.value.__context__.__context__ is None
    with (
        databases.connected(url, json_serializer=lambda _: "0.12345678901234567890") as engine,
        pytest.raises(InvalidValue, match="would round"),
        engine.begin() as connection,
    ):
        connection.execute(pair.encrypted.insert(), {"x": {}})
