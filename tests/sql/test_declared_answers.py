"""Answers that need declarations of their own: folding indexes, sort keys, ids and inheritance."""

import enum
import unicodedata
import warnings
from decimal import Decimal
from uuid import UUID

import pytest
from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Enum,
    Float,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    Numeric,
    String,
    Table,
    Uuid,
    and_,
    delete,
    exists,
    false,
    func,
    insert,
    null,
    select,
    tuple_,
    union_all,
)
from sqlalchemy.dialects import mssql
from sqlalchemy.ext.declarative import AbstractConcreteBase
from sqlalchemy.orm import DeclarativeBase, Session, composite, relationship

from sqla_searchcrypt import (
    BlindIndex,
    DecryptionError,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    Keyring,
    NoncedUUID,
    Scan,
    UnsupportedQuery,
    tenant,
    transforms,
)
from sqla_searchcrypt.dialects.mysql import MariaDB
from tests.support.databases import captured
from tests.support.rings import KEY_1, KEY_2
from tests.support.twins import TEXT


@pytest.fixture
def connection(engine):
    with engine.connect() as found:
        yield found


def filled(connection, values, *declaration, name="t"):
    table = Table(
        name, MetaData(), Column("id", Integer, primary_key=True), Column("v", *declaration)
    )
    table.create(connection)
    connection.execute(insert(table), [{"id": n, "v": v} for n, v in enumerate(values, 1)])
    return table


def found(connection, table, condition):
    return connection.scalars(select(table.c.id).where(condition).order_by(table.c.id)).all()


MAILS = [
    "Ada@x.org",
    "ada@X.ORG",
    "adá@x.org",
    "İda@x.org",
    "ida@x.org",
    "ÉVA",
    "éva",
    "ada@x.org ",
    "\u212aim",
    "Straße",
    "STRASSE",
    None,
]


@pytest.mark.parametrize("transform", [transforms.casefold, transforms.lowercase, transforms.loose])
def test_lower_is_answered_exactly_through_a_folding_index(connection, transform):
    plain = filled(connection, MAILS, TEXT, name="plain")
    sealed = filled(connection, MAILS, EncryptedString(), BlindIndex(bits=256, transform=transform))
    for value in ["ADA@x.org", "ada@x.org", "ida@x.org", "Éva", "éva", "kim", "straße", "nobody"]:
        for test in (
            lambda c, v: func.lower(c) == func.lower(v),
            lambda c, v: func.lower(c) != v,
            lambda c, v: func.upper(c) == func.upper(v),
            lambda c, v: func.lower(c).in_([v, "éva"]),
            lambda c, v: func.lower(c).not_in([v, None]),
            lambda c, v: c.ilike(v),
            lambda c, v: c.not_ilike(v),
        ):
            expected = found(connection, plain, test(plain.c.v, value))
            assert found(connection, sealed, test(sealed.c.v, value)) == expected, value
    with pytest.raises(UnsupportedQuery, match=r"t.v .*wildcard.*Scan\(\)"):
        found(connection, sealed, sealed.c.v.ilike("a_a@x.org"))


def by_letters(name):
    return unicodedata.normalize("NFKD", name).encode("ascii", "ignore").lower()


def test_a_sort_key_orders_pages_and_their_cursors(connection):
    table = filled(
        connection,
        ["Zoe", "émile", "adam", "Emile", "Bo"],
        EncryptedString(),
        Scan(order=by_letters),
    )
    names = select(table.c.v).order_by(table.c.v, table.c.id)
    assert connection.scalars(names).all() == ["adam", "Bo", "Emile", "émile", "Zoe"]
    after = names.where(tuple_(table.c.v, table.c.id) > ("Emile", 4))
    assert connection.scalars(after).all() == ["émile", "Zoe"]
    assert connection.execute(
        select(func.min(table.c.v), func.count(table.c.v.distinct()))
    ).one() == ("adam", 5)


class Size(enum.Enum):
    small, medium, large = range(3)


@pytest.mark.parametrize(
    ("type_", "values"),
    [
        (Enum(Size), [Size.large, Size.small, None, Size.medium]),
        (Numeric(8, 2), [Decimal("1.50"), Decimal("-3.25"), None, Decimal("1.51")]),
        (Float(53), [0.5, -2.25, None, 1e10]),
        (LargeBinary(), [b"\xff", b"", None, b"a\x00"]),
        (Boolean(), [True, False, None]),
        (Uuid(native_uuid=False), [UUID(int=2**127), UUID(int=5), None]),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.filterwarnings("ignore:.*Decimal objects natively")
def test_each_type_scans_as_its_plain_column(connection, type_, values):
    tables = (
        filled(connection, values, type_, name="plain"),
        filled(connection, values, Encrypted(type_), Scan()),
    )
    statements = [
        lambda t: select(t.c.v).order_by(t.c.v),
        lambda t: select(t.c.id).where(t.c.v != values[0]).order_by(t.c.id),
    ]
    if not isinstance(type_, Boolean):
        statements.append(lambda t: select(t.c.id).where(t.c.v >= values[0]).order_by(t.c.id))
    if isinstance(type_, (Numeric, Float)):
        statements.append(lambda t: select(func.sum(t.c.v), func.avg(t.c.v)))
        assert (
            connection.scalar(select(func.coalesce(func.sum(tables[1].c.v), 0)).where(false())) == 0
        )
    for statement in statements:
        plain, sealed = (connection.execute(statement(table)).all() for table in tables)
        if isinstance(type_, Numeric) and connection.dialect.name == "sqlite":
            sealed, plain = [
                [round(v or 0, 9) for row in rows for v in row] for rows in (sealed, plain)
            ]
        assert repr(sealed) == repr(plain)


def test_a_long_sum_is_whole_or_raises(connection, monkeypatch):
    table = filled(connection, range(12_000), Encrypted(Integer()))
    assert connection.scalar(select(func.sum(table.c.v))) == sum(range(12_000))
    total = select(func.sum(table.c.v)).scalar_subquery()
    assert connection.scalar(select(total)) == sum(range(12_000))
    if getattr(connection.dialect, "is_mariadb", False):
        monkeypatch.setattr(MariaDB, "lifts_gather_limit", "")
        with pytest.raises(UnsupportedQuery, match=r"t\.v: the server cut short"):
            connection.scalar(select(total + 1))


def test_a_cell_that_cannot_be_read_selects_no_row(connection):
    with tenant(Keyring({1: KEY_1, 2: KEY_2})):
        table = filled(connection, ["keep"], EncryptedString(), BlindIndex(bits=1), Scan())
    other = table.alias()
    with tenant(Keyring({1: KEY_1})):
        connection.execute(insert(table), {"id": 2, "v": "other"})
        for unknown in (
            select(table.c.id).where(~exists().where(other.c.v == "keep")),
            select(table.c.v == "keep"),
            select(table.c.id).order_by(table.c.v),
        ):
            with pytest.raises(DecryptionError, match=r"t\.v"):
                connection.execute(unknown)
        assert found(connection, table, table.c.v.not_like("k%")) == [2]
        assert connection.execute(delete(table).where(table.c.v != "keep")).rowcount == 1
    assert connection.scalars(select(table.c.id)).all() == [1]


def test_ids_stay_uuids_wherever_they_are_passed_on(connection):
    table = Table(
        "t", MetaData(), Column("id", ExternalUUID(), primary_key=True), Column("n", Integer)
    )
    table.create(connection)
    connection.execute(insert(table), [{"n": 1}, {"n": 2}])
    first, second = connection.scalars(select(table.c.id).order_by(table.c.n))
    both = union_all(select(null().label("id")), select(table.c.id))
    for statement in (both, select(both.subquery())):
        assert set(connection.scalars(statement)) == {None, first, second}
    passed = (
        func.lag(table.c.id).over(order_by=table.c.n),
        func.nullif(table.c.id, null()),
        func.coalesce(null(), table.c.id),
    )
    assert connection.execute(select(*passed).order_by(table.c.n)).all() == [
        (None, first, first),
        (first, second, second),
    ]
    chosen = (
        func.nullif(table.c.id, first),
        func.coalesce(func.lag(table.c.id).over(order_by=table.c.n), second),
    )
    assert connection.execute(select(*chosen).order_by(table.c.n)).all() == [
        (None, second),
        (second, first),
    ]
    pairs = tuple_(table.c.n, table.c.id)
    assert connection.scalars(select(table.c.n).where(pairs > (1, first))).all() == [2]
    assert connection.scalars(
        select(table.c.n).where(pairs.in_([(1, first), (1, second)]))
    ).all() == [1]


def test_nonced_ids_sort_as_their_integers(connection):
    table = Table(
        "t",
        MetaData(),
        Column("id", BigInteger, primary_key=True, autoincrement=False),
        Column("nonce", BigInteger),
    )
    public = NoncedUUID("id", "nonce", "aes").of(table)
    table.create(connection)
    numbers = [-(2**63), -10, -9, 1, 2, 9, 10, 2**63 - 1]
    connection.execute(insert(table), [{"id": number} for number in reversed(numbers)])
    rows = connection.execute(select(table.c.id, public).order_by(public)).all()
    assert [row[0] for row in rows] == numbers
    assert found(connection, table, public > rows[4][1]) == numbers[5:]
    assert found(connection, table, public.in_([rows[0][1], rows[6][1]])) == [-(2**63), 10]


def test_a_lazy_relationship_may_test_the_parents_encrypted_column(engine):
    class Base(DeclarativeBase):
        pass

    class Note(Base):
        __tablename__ = "note"
        id = Column(Integer, primary_key=True)
        user_id = Column(ForeignKey("person.id"))
        kind = Column(EncryptedString(), BlindIndex(bits=1))

    class User(Base):
        __tablename__ = "person"
        id = Column(Integer, primary_key=True)
        role = Column(EncryptedString(), BlindIndex(bits=1, transform=transforms.casefold), Scan())
        active = Column(Encrypted(Boolean()), BlindIndex(bits=1))
        notes = relationship(Note)

    joins = {
        "equal": User.role == "ADMIN",
        "listed": User.role.in_(["admin"]),
        "like": func.lower(User.role).like("ad%"),
        "between": User.role.between("A", "B"),
        "bare": User.active,
        "null": User.active.is_not(None) & ~(~User.active),
    }
    for name, test in joins.items():
        condition = and_(User.id == Note.user_id, test, Note.kind == "a")
        setattr(User, name, relationship(Note, primaryjoin=condition, viewonly=True))
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        for n, role in ((1, "Admin"), (2, "guest")):
            session.add(
                User(id=n, role=role, active=n == 1, notes=[Note(kind="a"), Note(kind="b")])
            )
        session.commit()
        with captured(engine) as sent:
            for name in joins:
                assert [len(getattr(session.get(User, n), name)) for n in (1, 2)] == [1, 0], name
        assert "dmin" not in repr(sent).lower()


def test_an_abstract_concrete_base_reads_each_table_under_its_own_keys(engine):
    class Base(DeclarativeBase):
        pass

    class Employee(AbstractConcreteBase, Base):
        strict_attrs = True
        id = Column(Integer, primary_key=True)
        name = Column(EncryptedString(), Scan())

    class Cook(Employee):
        __tablename__ = "cook"
        dish = Column(EncryptedString())
        __mapper_args__ = {"polymorphic_identity": "cook", "concrete": True}

    class Pilot(Employee):
        __tablename__ = "pilot"
        __mapper_args__ = {"polymorphic_identity": "pilot", "concrete": True}

    Base.registry.configure()
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add_all([Cook(name="Cy", dish="soup"), Pilot(name="Ada"), Pilot(name="Bo")])
        session.commit()
        session.expunge_all()
        everyone = session.scalars(
            select(Employee).where(Employee.name != "Bo").order_by(Employee.name)
        ).all()
        assert [(type(one), one.name) for one in everyone] == [(Pilot, "Ada"), (Cook, "Cy")]
        assert everyone[1].dish == "soup"


def test_a_window_over_a_plain_composite_is_left_alone(connection):
    class Base(DeclarativeBase):
        pass

    class Place(Base):
        __tablename__ = "place"
        id, x, y = Column(Integer, primary_key=True), Column(Integer), Column(Integer)
        point = composite(complex, x, y)

    Base.metadata.create_all(connection)
    connection.execute(insert(Place.__table__), [{"x": 2, "y": 1}, {"x": 1, "y": 5}])
    ranks = select(func.rank().over(order_by=Place.point)).order_by(Place.id)
    assert connection.scalars(ranks).all() == [2, 1]


def test_an_untested_dialect_gets_a_warning_at_its_first_protected_statement():
    table = Table(
        "t",
        MetaData(),
        Column("id", Integer),
        Column("v", EncryptedString(), BlindIndex(bits=256)),
        Column("s", String(9)),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = select(table.c.s)
        for statement in (plain, plain.distinct(), plain.group_by("s"), plain.with_for_update()):
            statement.compile(dialect=mssql.dialect())
    with pytest.warns(UserWarning, match="not on mssql"):
        assert "v_bidx" in str(
            select(table).where(table.c.v == "x").compile(dialect=mssql.dialect())
        )


@pytest.mark.parametrize("database_name", ["sqlite"], indirect=True)
def test_an_update_that_replaces_rows_does_not_compute(connection):
    table = filled(connection, [10, 20], Encrypted(Integer()))
    shift = table.update().prefix_with("or replace").values(id=table.c.id + 1, v=table.c.v + 1)
    with pytest.raises(UnsupportedQuery, match=r"t\.v"):
        connection.execute(shift)
    assert connection.scalars(select(table.c.v).order_by(table.c.id)).all() == [10, 20]
