"""Writes that go round the model are right, or rejected."""

import pandas as pd
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from sqla_searchcrypt import BlindIndex, EncryptedString, OPEInteger, UnsupportedQuery

FRAME = pd.DataFrame({"email": ["ada@x.org", "b" * 90, None], "pay": [3, None, 5]})
REJECTED = (sa.exc.DBAPIError, pd.errors.DatabaseError)


def created(engine, *columns):
    key = sa.Column("id", sa.Integer, primary_key=True)
    table = sa.Table("staff", sa.MetaData(), key, *columns)
    table.create(engine)
    return table


def encrypted(backend="gcm"):
    return [
        sa.Column("email", EncryptedString(backend=backend), BlindIndex(unique=True)),
        sa.Column("pay", OPEInteger(backend=backend)),
        sa.Column("note", EncryptedString(backend=backend)),
    ]


def plain():
    return [sa.Column("email", sa.String(99), unique=True), sa.Column("pay", sa.BigInteger)]


def append(frame, engine, **options):
    frame.to_sql("staff", engine, if_exists="append", index=False, **options)


def read(engine, query):
    with engine.connect() as connection:
        return connection.execute(query).all()


def test_a_plain_table_takes_a_frame(engine):
    table = created(engine, *plain())
    append(FRAME, engine)
    assert len(read(engine, table.select())) == 3


@pytest.mark.parametrize("backend", ["gcm", "boring", "fips", "modern"])
def test_the_database_takes_nothing_but_ciphertexts(engine, backend):
    table = created(engine, *encrypted(backend))
    for frame in (FRAME[["email"]][:1], FRAME[["email"]][1:2], FRAME[["pay"]]):
        with pytest.raises(REJECTED):
            append(frame, engine)
    with engine.begin() as connection:
        connection.execute(table.insert(), [{"email": ""}, {"email": None}])
    assert read(engine, sa.select(table.c.email).order_by(table.c.id)) == [("",), (None,)]


@pytest.mark.parametrize("bound", [False, True])
def test_types_without_their_indexes_are_refused(engine, bound):
    table = created(engine, *encrypted())
    dtype = {"email": table.c.email.type if bound else EncryptedString()}
    with pytest.raises(UnsupportedQuery, match=r"staff\.email_bidx .* the model's Table"):
        append(FRAME[["email"]], engine, dtype=dtype)
    assert read(engine, table.select()) == []


def test_a_column_without_an_index_needs_only_its_type(engine):
    table = created(engine, *encrypted())
    append(pd.DataFrame({"note": ["hello"]}), engine, dtype={"note": EncryptedString()})
    assert read(engine, sa.select(table.c.note)) == [("hello",)]


@pytest.mark.parametrize("columns", [plain, encrypted])
def test_a_frame_is_loaded_through_the_table(engine, columns):
    table = created(engine, *columns())

    def through_model(_, connection, names, rows):
        connection.execute(table.insert(), [dict(zip(names, row, strict=True)) for row in rows])

    append(FRAME, engine, method=through_model)
    query = sa.select(table.c.email, table.c.pay).order_by(table.c.id)
    pd.testing.assert_frame_equal(pd.read_sql(query, engine), FRAME)
    assert read(engine, query.where(table.c.email == "ada@x.org")) == [("ada@x.org", 3)]
    with pytest.raises(REJECTED):
        append(FRAME[:1], engine, method=through_model)


@pytest.mark.parametrize("has_check", [False, True])
def test_alembic_sees_no_difference_with_or_without_the_check(engine, has_check):
    table = sa.Table("staff", sa.MetaData(), sa.Column("note", EncryptedString()))
    plugins = ["alembic.autogenerate.*", "alembic.ext.checkconstraint_byname"]
    with engine.begin() as connection:
        table.create(connection) if has_check else connection.execute(sa.schema.CreateTable(table))
        context = MigrationContext.configure(connection, opts={"autogenerate_plugins": plugins})
        assert compare_metadata(context, table.metadata) == []
