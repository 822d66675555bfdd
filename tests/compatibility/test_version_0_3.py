"""A database that version 0.3 wrote. If one of these fails, users' data has become unreadable."""

import hashlib
import shutil

import pytest
from sqlalchemy import select, text

from sqla_searchcrypt import DecryptionError, Keyring, KeyStore, KeyUnavailable, configure
from sqla_searchcrypt.maintenance.checking import check_table
from sqla_searchcrypt.maintenance.inventory import protected_tables
from sqla_searchcrypt.maintenance.rotation import rotate_table
from tests.compatibility import schema_0_3 as schema
from tests.support import databases

SHA256 = {
    schema.DATABASE: "f99d71521ab328cf52cc4be4f36b0c74baf24b8f5f175b0bab3dd9767ad81477",
    schema.STORE: "18d5b1e64dbb1aabefd2d16a5fb2ff544f16beee163f2b9f39ee6a8be128cdef",
}
ERASED_VALUES = dict.fromkeys(("name", "email", "income", "balance", "note"))


@pytest.fixture
def store(tmp_path, _keys):
    with databases.connected(f"sqlite:///{shutil.copy(schema.STORE, tmp_path)}") as engine:
        configure(Keyring(schema.KEYS), owners=(found := KeyStore(engine)))
        yield found


@pytest.fixture
def connection(tmp_path, store):
    copy = shutil.copy(schema.DATABASE, tmp_path)
    with databases.connected(f"sqlite:///{copy}") as engine, engine.connect() as connection:
        yield connection


def assert_values(connection):
    def rows(table):
        return [row._asdict() for row in connection.execute(select(table).order_by(table.c.id))]

    for table in schema.padded.values():
        assert rows(table) == list(schema.PADDED)
    for table in schema.owned.values():
        assert rows(table) == [*schema.PEOPLE[:2], schema.PEOPLE[2] | ERASED_VALUES]


@pytest.mark.parametrize("path", SHA256, ids=lambda path: path.name)
def test_the_file_is_the_one_that_was_written(path):
    assert hashlib.sha256(path.read_bytes()).hexdigest() == SHA256[path]


def test_the_schema_and_every_term_are_what_this_version_would_make(connection):
    checked = [check_table(connection, model) for model in protected_tables(schema.metadata)]
    assert [problem for table in checked for problem in table.problems] == []
    assert [table.rows for table in checked] == [2, 2, 2, 2, 3, 3, 3]


def test_values_before_and_after_a_rotation(connection, store):
    assert_values(connection)
    assert set(store._count_by_master_key()) == {1, 2}
    configure(Keyring(schema.KEYS | {3: bytes(32)}), owners=store)
    written = [rotate_table(connection, m).written for m in protected_tables(schema.metadata)]
    assert written == [2, 2, 2, 2, 0, 0, 0] and store._rewrap() == (8, 0)
    configure(Keyring({3: bytes(32)}), owners=store)
    assert_values(connection)


@pytest.mark.parametrize("backend", schema.OWNED_BACKENDS)
def test_searches(connection, backend):
    row = schema.owned[backend].c

    def found(*conditions):
        return connection.scalars(select(row.id).where(*conditions)).all()

    for person in schema.PEOPLE:
        expected = [] if person["id"] == schema.ERASED_ID else [person["id"]]
        for condition in (
            row.name == person["name"],
            row.name.like(f"{person['name'][:5]}%"),
            row.income >= person["income"],
            row.balance <= person["balance"],
        ):
            assert found(row.id == person["id"], condition) == expected
        if backend != "fips":
            assert found(row.email == person["email"]) == expected


@pytest.mark.parametrize("backend", schema.OWNED_BACKENDS)
def test_a_cell_opens_for_no_other_owner_and_the_erased_get_no_new_key(connection, backend):
    table = schema.owned[backend]
    with pytest.raises(KeyUnavailable, match="erased"):
        connection.execute(table.insert(), {"id": schema.ERASED_ID, "name": "New"})
    connection.execute(text(f"UPDATE {table.name} SET team = 'b' WHERE id = 1"))
    with pytest.raises(DecryptionError):
        connection.scalar(select(table.c.by_team).where(table.c.id == 1))
