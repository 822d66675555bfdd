"""What docs/security.md says that types and shared keys do not protect."""

import pytest
from sqlalchemy import Column, Float, Integer, MetaData, String, Table, func, insert, select
from sqlalchemy.exc import IntegrityError

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    Keyring,
    OPEInteger,
    tenant,
)
from tests.support.rings import KEY_1, KEY_2


@pytest.mark.parametrize(
    ("before", "after", "written", "read"),
    [(Integer, Float, 1, 5e-324), (String, Integer, "aaaaaaaa", 0x6161616161616161)],
)
def test_another_type_reads_another_value(engine, before, after, written, read):
    old, new = (Table("t", MetaData(), Column("x", Encrypted(kind))) for kind in (before, after))
    with engine.begin() as connection:
        old.create(connection)
        connection.execute(insert(old).values(x=written))
        assert connection.scalar(select(new)) == read


def test_tenants_who_share_an_index_key_meet_each_others_rows(engine):
    table = Table(
        "t",
        MetaData(),
        Column("id", ExternalUUID(), primary_key=True),
        Column("email", EncryptedString(), BlindIndex(unique=True)),
        Column("pay", OPEInteger()),
    )
    table.create(engine)
    with tenant(Keyring({1: KEY_1, 2: KEY_2})), engine.begin() as connection:
        (id_,) = connection.execute(insert(table).values(email="ada", pay=7)).inserted_primary_key
    with tenant(Keyring({1: KEY_1, 2: KEY_2[::-1]})), engine.connect() as connection:
        for condition in (table.c.email == "ada", table.c.pay.between(6, 8), table.c.id == id_):
            assert connection.scalar(select(func.count()).where(condition)) == 1
        with pytest.raises(IntegrityError):
            connection.execute(insert(table).values(email="ada"))
