"""A constant server_default acts in Python, as it would have in the database."""

import pickle
from datetime import date
from decimal import Decimal as D

import pytest
import sqlalchemy as sa
from sqlalchemy import select, text
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column
from sqlalchemy.schema import CreateTable

from sqla_searchcrypt import BlindIndex, Encrypted, EncryptedString, RangeIndex, SchemaError
from tests.columns.test_decorators import Cents, Marked

DEFAULTS = [
    (sa.String(20), "it's secret", "it's secret"),
    (sa.String(20), text("'it''s'"), "it's"),
    (sa.String(20), "", ""),
    (sa.String(20), text("NULL"), None),
    (sa.Integer(), "0", 0),
    (sa.Integer(), text("-7"), -7),
    (sa.Numeric(6, 2), text("1.5"), D("1.50")),
    (sa.Boolean(), sa.false(), False),
    (sa.Boolean(), "1", True),
    (sa.Boolean(), text("true"), True),
    (sa.Date(), "2024-06-01", date(2024, 6, 1)),
    (sa.Enum("new", "old", name="age"), "new", "new"),
    (sa.JSON(), text("('[]')"), []),
    (Cents(), "250", D("2.5")),
]


def test_it_gives_what_the_database_would_and_stays_out_of_the_ddl(engine):
    plain, encrypted = tables = [
        sa.Table(
            name,
            sa.MetaData(),
            sa.Column("id", sa.Integer, primary_key=True),
            *(
                sa.Column(f"c{n}", wrap(type_), server_default=default)
                for n, (type_, default, _) in enumerate(DEFAULTS)
            ),
        )
        for name, wrap in [("plain", lambda type_: type_), ("sealed", Encrypted)]
    ]
    assert "secret" in str(CreateTable(plain).compile(engine))
    assert "DEFAULT" not in str(CreateTable(encrypted).compile(engine))
    with engine.begin() as connection:
        for table in tables:
            table.create(connection)
            connection.execute(table.insert().values(id=1))
            assert connection.execute(select(table)).one() == (1, *(d[2] for d in DEFAULTS))


def test_objects_get_it_indexed_and_share_no_document(engine):
    class Base(DeclarativeBase):
        pass

    class Account(Base):
        __tablename__ = "account"
        id = mapped_column(sa.Integer, primary_key=True)
        plan = mapped_column(EncryptedString(), BlindIndex(), server_default="free", nullable=False)
        both = mapped_column(EncryptedString(), default="python", server_default="database")
        notes = mapped_column(Encrypted(sa.JSON()), server_default=text("'{}'::jsonb"))

    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add_all(accounts := [Account(), Account(plan="paid")])
        session.flush()
        accounts[0].notes["a"] = 1
        assert (accounts[1].notes, accounts[1].both) == ({}, "python")
        assert session.scalars(select(Account).where(Account.plan == "free")).all() == accounts[:1]
    copied = Account.__table__.to_metadata(sa.MetaData())
    assert pickle.loads(pickle.dumps(copied)).c.notes.default.arg(None) == {}


@pytest.mark.parametrize(
    ("type_", "default"),
    [
        (sa.DateTime(), text("CURRENT_TIMESTAMP")),
        (sa.DateTime(), "now"),
        (sa.String(), text("'secret' || 'b'")),
        (sa.String(), text(r"'secret\n'")),
        (sa.String(3), "secret"),
        (sa.Integer(), sa.FetchedValue()),
        (Marked(), "secret"),
    ],
)
def test_any_other_is_refused(type_, default):
    with pytest.raises(SchemaError, match=r"t\.x.*default=") as caught:
        sa.Table("t", sa.MetaData(), sa.Column("x", Encrypted(type_), server_default=default))
    assert "secret" not in str(caught.value)


def test_all_of_a_models_errors_come_at_once():
    class Base(DeclarativeBase):
        pass

    with pytest.raises(SchemaError, match=r"^6 declarations") as caught:

        class Broken(Base):
            __tablename__ = "t"
            __table_args__ = (sa.CheckConstraint("checked > 0"),)
            id = mapped_column(sa.Integer, primary_key=True)
            pickled = mapped_column(Encrypted(sa.PickleType()), unique=True)
            ranged = mapped_column(EncryptedString(), RangeIndex())
            plain = mapped_column(sa.String, BlindIndex())
            stamped = mapped_column(Encrypted(sa.DateTime()), server_default=sa.func.now())
            unique = mapped_column(EncryptedString(), unique=True)
            checked = mapped_column(Encrypted(sa.Integer()))
            fine = mapped_column(EncryptedString(), BlindIndex(), index=True)

    named = {line.split()[1].strip(":") for line in str(caught.value).splitlines()[1:]}
    assert named == {
        f"t.{n}" for n in ("pickled", "ranged", "plain", "stamped", "unique", "checked")
    }
    assert not Base.metadata.tables


def test_errors_of_names_bindings_sharing_and_references_come_with_the_rest():
    metadata = sa.MetaData()
    texts = (sa.Column(n, EncryptedString(), BlindIndex(bits=256, shared=n)) for n in "ab")
    sa.Table("u", metadata, *texts)
    with pytest.raises(SchemaError, match=r"^10 declarations"):
        sa.Table(
            "t",
            metadata,
            sa.Column("twice", Encrypted(sa.JSON()), RangeIndex(), BlindIndex()),
            *(sa.Column(f"bound_{n}", EncryptedString(bind_to="missing")) for n in "ab"),
            *(sa.Column(n, Encrypted(sa.Date()), BlindIndex(bits=256, shared=n)) for n in "ab"),
            *(sa.Column(f"{n}_bidx", sa.Integer) for n in "ab"),
            *(sa.Column(f"{n}_id", sa.String, sa.ForeignKey(f"u.{n}")) for n in "ab"),
        )
