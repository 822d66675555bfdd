"""The application's own TypeDecorators inside Encrypted, each beside a plain column."""

from decimal import Decimal as D
from uuid import UUID

import pytest
import sqlalchemy as sa
from sqlalchemy import func, select, update
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column
from sqlalchemy_utils import EmailType, JSONType, PhoneNumber, PhoneNumberType, UUIDType

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    InvalidValue,
    SchemaError,
    term,
    transforms,
)
from tests.support.pairs import Pair


class Cents(sa.TypeDecorator):
    impl = sa.Integer
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return None if value is None else int(value * 100)

    def process_result_value(self, value, dialect):
        return None if value is None else D(value) / 100


class Marked(sa.TypeDecorator):
    """Converts on the way in only, so that a second conversion would show."""

    impl = sa.String(20)
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return f"#{value}"


class Guid(sa.TypeDecorator):
    """Holds another type, and other text, on PostgreSQL."""

    impl = sa.CHAR
    cache_ok = True

    def load_dialect_impl(self, dialect):
        return dialect.type_descriptor(sa.UUID() if dialect.name == "postgresql" else sa.CHAR(32))

    def process_bind_param(self, value, dialect):
        return value and (value if dialect.name == "postgresql" else value.hex)

    def process_result_value(self, value, dialect):
        return value and UUID(str(value))


def test_an_email_is_lowered_in_writes_and_searches(engine):
    pair = Pair(engine, EmailType())
    pair.write("Ada@Example.org", "bob@example.org", None)
    assert pair.values() == ["ada@example.org", "bob@example.org", None]
    assert pair.ids(lambda x: x == "ADA@example.org") == [1]
    assert pair.ids(lambda x: x != "ADA@example.org") == [2]
    assert pair.ids(lambda x: x.in_(["BOB@example.org", "eve@example.org"])) == [2]
    assert term(pair.encrypted.c.x, "ADA@example.org") == term(
        pair.encrypted.c.x, "ada@example.org"
    )


def test_a_phone_number_is_found_however_it_is_written(engine):
    pair = Pair(engine, PhoneNumberType(region="FI"))
    pair.write("040 1234567", PhoneNumber("+12025550123"), None)
    assert pair.encrypted.c.x.type.python_type is PhoneNumber
    assert pair.values()[0].e164 == "+358401234567"
    for spelled in ("+358 40 123 4567", PhoneNumber("0401234567", "FI")):
        assert pair.ids(lambda x, spelled=spelled: x == spelled) == [1]
    with pytest.raises(InvalidValue, match=r"\.x: PhoneNumberType.process_bind_param") as caught:
        pair.write("secret", tables=[pair.encrypted])
    assert "secret" not in str(caught.value)


def test_a_decorator_may_give_one_database_its_own_json_or_uuid(engine):
    documents = Pair(engine, JSONType(), indexed=False)
    documents.write({"a": [1, "\u00e9"]}, "[1]", None)
    assert documents.values() == [{"a": [1, "\u00e9"]}, "[1]", None]
    token = UUID("3f2b8c1e-9d47-4a60-b5e3-7c0a1d94f628")
    for binary in (True, False):
        pair = Pair(engine, UUIDType(binary=binary))
        pair.write(token, token.hex, UUID(int=1), None)
        assert pair.values() == [token, token, UUID(int=1), None]
        assert pair.ids(lambda x: x == token) == pair.ids(lambda x: x.in_([str(token)])) == [1, 2]


def test_ranges_sorting_and_extremes_convert_once(engine):
    pair = Pair(engine, Cents(), ranged=True)
    pair.write(D("19.99"), D("0.50"), D("5"))
    assert pair.ids(lambda x: x > 1) == [1, 3]
    assert pair.ids(lambda x: x.between(D("0.5"), 5)) == [2, 3]
    assert pair.agreed(lambda t: select(t.c.x).order_by(t.c.x)) == [D("0.5"), 5, D("19.99")]
    assert pair.agreed(lambda t: select(func.max(t.c.x))) == [D("19.99")]


def test_a_scan_and_aggregates_convert_once(engine):
    prices = Pair(engine, Cents(), scanned=True)
    prices.write(D("19.99"), D("0.50"), D("5"), None)
    assert prices.ids(lambda x: x > 1) == [1, 3]
    assert prices.ids(lambda x: x.in_([5, 500])) == [3]
    assert prices.agreed(lambda t: select(func.min(t.c.x))) == [D("0.5")]
    assert prices.agreed(lambda t: select(func.sum(t.c.x))) == [D("25.49")]
    emails = Pair(engine, EmailType(), scanned=True)
    emails.write("Ada@Example.org", "bob@example.org")
    assert emails.ids(lambda x: x.like("ADA@%")) == [1]
    assert emails.ids(lambda x: x.startswith("BOB")) == [2]
    assert emails.ids(lambda x: func.lower(x) == "ada@example.org") == [1]
    marked = Pair(engine, Marked(), scanned=True)
    marked.write("a", "#a")
    assert marked.ids(lambda x: x.like("a%")) == [1]


def test_a_conversion_that_cannot_be_repeated_runs_once_and_sees_none(engine):
    pair = Pair(engine, Marked())
    pair.write("a", "#a", None)
    assert pair.values() == ["#a", "##a", "#None"]
    assert pair.ids(lambda x: x == "a") == [1]
    assert pair.ids(lambda x: x == sa.bindparam("v", "#a", type_=x.type)) == [2]
    assert pair.ids(lambda x: x == sa.literal("#a")) == [1]


def test_compound_indexes_transforms_and_the_session_see_held_values(engine):
    class Base(DeclarativeBase):
        pass

    class Contact(Base):
        __tablename__ = "contact"
        id = mapped_column(sa.Integer, primary_key=True)
        ward = mapped_column(sa.Integer)
        code = mapped_column(Encrypted(Marked()))
        phone = mapped_column(
            Encrypted(PhoneNumberType()), BlindIndex(bits=1, transform=transforms.digits_only)
        )
        both = CompoundIndex("code", "phone", bits=256)

    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add(contact := Contact(code="a", phone="202 555 0100"))
        session.commit()
        contact.phone = "202 555 0123"
        session.commit()
        assert session.scalar(select(Contact).where(Contact.both == ("a", "2025550123"))) is contact
        session.execute(update(Contact).where(Contact.phone == "(202) 555-0123").values(ward=7))
        assert contact.ward == 7


class Sounding(sa.TypeDecorator):
    impl = sa.String
    cache_ok = True

    class comparator_factory(sa.String.Comparator):
        def __eq__(self, other):
            return func.soundex(self.expr) == func.soundex(other)


class Compressed(sa.TypeDecorator):
    impl = sa.String
    cache_ok = True

    def bind_expression(self, value):
        return func.compress(value)


@pytest.mark.parametrize("type_", [Sounding, Compressed])
def test_a_decorator_that_works_in_sql_is_refused(type_):
    with pytest.raises(SchemaError, match=rf"t\.x: {type_.__name__} cannot be encrypted"):
        sa.Table("t", sa.MetaData(), sa.Column("x", Encrypted(type_)))
