"""A column's type passes for the plain one, and still stores what it did."""

import pickle
from uuid import UUID

import pytest
import sqlalchemy as sa
from marshmallow_sqlalchemy import column2field
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.schema import CreateTable
from sqlalchemy_utils import EmailType

from sqla_searchcrypt import Encrypted, EncryptedString, ExternalUUID, UnsupportedQuery
from tests.libraries.people import Plain, Secret

SETTINGS = ["length", "precision", "scale", "asdecimal", "enums", "enum_class", "timezone"]


@pytest.mark.parametrize("name", Plain.__table__.c.keys()[1:])
def test_the_type_passes_for_the_plain_one(name):
    plain, ours = Plain.__table__.c[name].type, Secret.__table__.c[name].type
    assert isinstance(ours, Encrypted) and isinstance(ours, type(plain))
    assert type(ours).__name__ == type(plain).__name__ == type(ours.impl).__name__
    for setting in SETTINGS:
        assert getattr(ours, setting, "none") == getattr(plain, setting, "none")


def test_ids_pass_for_uuids():
    table = sa.Table("t", sa.MetaData(), sa.Column("id", ExternalUUID(), primary_key=True))
    assert isinstance(table.c.id.type, sa.Uuid) and table.c.id.type.python_type is UUID
    assert table.autoincrement_column is table.c.id


def test_the_type_is_shown_as_it_was_declared():
    assert repr(Secret.name.type) == "EncryptedString(length=12)"
    assert repr(Secret.born.type) == "Encrypted(Date())"


@pytest.mark.parametrize(
    ("dialect", "stored"), [(postgresql, "BYTEA"), (mysql, "LONGBLOB"), (sqlite, "BLOB")]
)
def test_the_plain_type_has_no_say_in_ddl(dialect, stored):
    ddl = str(CreateTable(Secret.__table__).compile(dialect=dialect.dialect()))
    for name in Plain.__table__.c.keys()[1:]:
        assert f"\t{name} {stored}" in ddl


def test_an_encrypted_enum_makes_no_type_in_the_database():
    sent = []
    engine = sa.create_mock_engine("postgresql://", lambda ddl, *rest, **kw: sent.append(ddl))
    Secret.metadata.create_all(engine, checkfirst=False)
    assert {type(ddl).__name__ for ddl in sent} == {"CreateTable", "CreateIndex"}


def test_a_processed_value_cannot_reach_the_database(engine):
    table = sa.Table("t", sa.MetaData(), sa.Column("name", EncryptedString()))
    value = table.c.name.type.bind_processor(engine.dialect)("classified")
    marker = "?" if engine.dialect.paramstyle == "qmark" else "%s"
    refused = pytest.raises((sa.exc.DBAPIError, UnsupportedQuery))
    with engine.connect() as connection, refused as caught:
        connection.exec_driver_sql(f"SELECT {marker}", (value,))
    assert "classified" not in str(caught.value) + repr(value)


def test_a_pickled_type_keeps_its_class():
    type_ = Secret.born.type.copy()
    type_.column = type_.bound = None
    assert type(pickle.loads(pickle.dumps(type_))) is type(type_)


MORE_TYPES = [
    sa.Time(),
    sa.Interval(),
    sa.DateTime(timezone=True),
    sa.Uuid(),
    sa.LargeBinary(),
    sa.Unicode(9),
    sa.ARRAY(sa.Integer),
    postgresql.JSONB(),
    postgresql.INET(),
    mysql.INTEGER(unsigned=True),
    EmailType(),
]


@pytest.mark.parametrize("plain", MORE_TYPES, ids=repr)
def test_other_types_make_the_same_field_and_store_bytes(plain):
    table = sa.Table("t", sa.MetaData(), sa.Column("a", plain), sa.Column("b", Encrypted(plain)))
    assert repr(column2field(table.c.b)) == repr(column2field(table.c.a))
    for dialect in (postgresql.dialect(), mysql.dialect(), sqlite.dialect()):
        assert table.c.b.type.compile(dialect) in ("BYTEA", "LONGBLOB", "BLOB")
        assert isinstance(table.c.b.type.dialect_impl(dialect), Encrypted)
