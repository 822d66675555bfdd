"""Under a tenant whose newest key this process lacks, a write changes no row that it should not."""

import pytest
from sqlalchemy import Column, Integer, MetaData, Table, delete, func, insert, select

from sqla_searchcrypt import BlindIndex, EncryptedString, Keyring, tenant
from sqla_searchcrypt.errors import WrongKey

OLD, NEW = Keyring({1: b"1" * 32}), Keyring({1: b"1" * 32, 2: b"2" * 32})
notes = Table(
    "notes",
    MetaData(),
    Column("id", Integer, primary_key=True),
    Column("v", EncryptedString(), BlindIndex(bits=1)),
)
other = notes.alias()
kept = select(other.c.id).where(other.c.v == "keep")
mine = kept.where(other.c.id == notes.c.id)
REFUSED = {
    "not exists": ~mine.exists(),
    "not in": notes.c.id.not_in(kept),
    "left of in": func.coalesce(mine.scalar_subquery(), 0).in_([0]),
    "limit": notes.c.id.in_(select(kept.order_by(other.c.id.desc()).limit(1).subquery())),
}


@pytest.fixture
def connection(engine):
    with engine.connect() as found:
        notes.create(found)
        with tenant(OLD):
            found.execute(insert(notes), [{"id": 1, "v": "keep"}, {"id": 2, "v": "drop"}])
        with tenant(NEW):
            found.execute(insert(notes), {"id": 3, "v": "keep"})
        yield found


def test_it_passes_no_condition_and_no_negation(connection):
    with tenant(OLD):
        connection.execute(delete(notes).where(notes.c.v != "keep"))
    assert sorted(connection.scalars(select(notes.c.id))) == [1, 3]


def test_a_write_that_depends_on_it_is_refused(connection):
    for condition in REFUSED.values():
        with tenant(OLD), pytest.raises(WrongKey, match=r"notes\.v.*newest key"):
            connection.execute(delete(notes).where(condition))
