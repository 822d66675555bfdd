"""A database that version 0.1 wrote. If one of these fails, users' data has become unreadable."""

import hashlib
import shutil
from uuid import UUID

import pytest
from sqlalchemy import select

from sqla_searchcrypt import Keyring, check_database, configure
from sqla_searchcrypt.maintenance.checking import check_table
from sqla_searchcrypt.maintenance.inventory import protected_tables
from sqla_searchcrypt.maintenance.rotation import rotate_table
from tests.compatibility import schema_0_1 as schema
from tests.support import databases

SHA256 = "059a61570d1482889300297b3f4f0b6a94014c24c6951b8775bda8c70f67fdaf"
IDS = {
    "uuid8": ("14b15340-726f-8652-b248-a956ffeb4882", "0ae96340-bc0c-89fe-8a1b-e882ee320c70"),
    "aes": ("5877cb10-8336-2ffa-33ab-fee4db1b6be6", "3ce9938b-9542-d868-3bd5-ad5acee85bbd"),
    "cycle-walk": ("34d7489c-45db-0a37-93dc-b7839557f73d", "de5f9bca-3c50-3c12-62ad-3dfa6774812f"),
    "uuid7": ("3dea4887-e2d6-8371-b285-96b697f4d53b", "92418b7b-fee4-837c-8797-ae0b457e3d95"),
}
NONCED_IDS = {
    "uuid8": "4653164e-ea82-83a3-91e4-10474f69d285",
    "aes": "443a788a-067d-7ed7-3115-dcfe90e139bd",
    "cycle-walk": "bb6bc276-6a01-3b19-f697-366fb2336305",
}


@pytest.fixture
def connection(tmp_path, _keys):
    configure(Keyring(schema.KEYS))
    copy = shutil.copy(schema.DATABASE, tmp_path)
    with databases.connected(f"sqlite:///{copy}") as engine, engine.connect() as connection:
        yield connection


def assert_values(connection, table):
    first, second, empty = connection.execute(select(table).order_by(table.c.id)).mappings()
    for n, row in enumerate((first, second)):
        expected = {name: pair[n] for name, (_, _, *pair) in schema.TYPED.items()}
        expected |= {"id": n + 1, "name": schema.NAMES[n], "document": schema.DOCUMENTS[n]}
        assert dict(row) == expected
        assert {k: (type(v), str(v)) for k, v in row.items()} == {
            k: (type(v), str(v)) for k, v in expected.items()
        }
    assert set(empty.values()) == {3, None}


def test_the_file_is_the_one_that_was_written():
    assert hashlib.sha256(schema.DATABASE.read_bytes()).hexdigest() == SHA256


def test_the_schema_and_every_term_are_what_this_version_would_make(connection):
    check_database(connection, schema.metadata)
    checked = [check_table(connection, model) for model in protected_tables(schema.metadata)]
    assert [problem for table in checked for problem in table.problems] == []
    assert sum(table.rows for table in checked) == 3 * len(schema.BACKENDS)


@pytest.mark.parametrize("backend", schema.BACKENDS)
def test_values_before_and_after_a_rotation(connection, backend):
    table = schema.tables[backend]
    assert_values(connection, table)
    configure(Keyring(schema.KEYS | {3: bytes(32)}))
    assert rotate_table(connection, *protected_tables(table)).written == 2
    configure(Keyring({3: bytes(32)}))
    assert_values(connection, table)


@pytest.mark.parametrize("backend", schema.BACKENDS)
def test_searches(connection, backend):
    table = schema.tables[backend]

    def found(condition, order=table.c.id):
        return connection.scalars(select(table.c.id).where(condition).order_by(order)).all()

    for name, (_, _, low, high) in schema.TYPED.items():
        column = table.c[name]
        for index in ("wide", "narrow"):
            assert found(column.by(index) == low) == [1], name
            assert found(column.by(index) == high) == [2], name
        if name in schema.ORDERED:
            assert (found(column < high), found(column > low)) == ([1], [2]), name
            assert found(column.between(low, high), column.desc()) == [2, 1], name

    ada, grace = schema.NAMES
    assert found(table.c.name == grace) == [2]
    for index, text in (schema.TRANSFORMED | {"one_bit": ada, "slow": ada}).items():
        assert found(table.c.name.by(index) == text) == [1], index
    everything, name_and_day = schema.compounds[backend]
    assert found(everything == tuple(high for *_, high in schema.TYPED.values())) == [2]
    assert found(name_and_day == (ada.upper(), schema.TYPED["day"][2])) == [1]


@pytest.mark.parametrize("scheme", IDS)
def test_published_ids(connection, scheme):
    table, (first, second) = schema.id_tables[scheme], map(UUID, IDS[scheme])
    rows = connection.execute(select(table).order_by(table.c.row)).all()
    assert rows == [(first, None, 1), (second, first, 2)]
    assert connection.scalar(select(table.c.row).where(table.c.id == second)) == 2


@pytest.mark.parametrize("scheme", NONCED_IDS)
def test_published_ids_with_a_nonce(connection, scheme):
    id_, expected = schema.nonced_ids[scheme], UUID(NONCED_IDS[scheme])
    assert connection.scalars(select(id_).where(id_ == expected)).all() == [expected]
