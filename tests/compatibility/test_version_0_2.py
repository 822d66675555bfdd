"""A database that version 0.2 wrote. If one of these fails, users' data has become unreadable."""

import hashlib
import shutil
from uuid import UUID

import pytest
from sqlalchemy import select, text

from sqla_searchcrypt import DecryptionError, Keyring, check_database, configure
from sqla_searchcrypt.maintenance.checking import check_table
from sqla_searchcrypt.maintenance.inventory import protected_tables
from sqla_searchcrypt.maintenance.rotation import rotate_table
from tests.compatibility import schema_0_2 as schema
from tests.support import databases

SHA256 = "1f6af6b167f99c8e779a2986274f098f483df3f2d2a503b568e4c18d7c873ee8"
# What `searchcrypt retire 1` wrote for the table `moved`.
RING_WITHOUT_KEY_1 = (
    f"2:{schema.KEYS[2].hex()},1@moved.id:67ee8d96ad8e24086d3571594a2c46f4d377b271157e320b"
    "d2bbf0f759cf7f9691c1f530a04e0a4e09be62150dc3e8a17f53e7e0"
)
MOVED_ID = UUID("4382d47a-1c56-8119-a58c-50695012c097")


@pytest.fixture
def connection(tmp_path, _keys):
    configure(Keyring(schema.KEYS))
    copy = shutil.copy(schema.DATABASE, tmp_path)
    with databases.connected(f"sqlite:///{copy}") as engine, engine.connect() as connection:
        yield connection


def assert_values(connection, table):
    names = list(schema.secrets(0))
    *rows, empty = connection.execute(select(*table.c[*names]).order_by(table.c.id))
    assert len(rows) == 2
    for n, row in enumerate(rows):
        assert list(map(repr, row)) == list(map(repr, schema.secrets(n).values()))
    assert set(empty) == {None}


def test_the_file_is_the_one_that_was_written():
    assert hashlib.sha256(schema.DATABASE.read_bytes()).hexdigest() == SHA256


def test_the_schema_and_every_term_are_what_this_version_would_make(connection):
    checked = []
    for metadata in (schema.metadata, schema.moved_metadata):
        check_database(connection, metadata)
        checked += [check_table(connection, model) for model in protected_tables(metadata)]
    assert [problem for table in checked for problem in table.problems] == []
    assert sum(table.rows for table in checked) == 3 * len(schema.BACKENDS) + 5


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

    def found(condition):
        return connection.scalars(select(table.c.id).where(condition).order_by(table.c.id)).all()

    for name, (_, _, low, high) in schema.TYPED.items():
        column = table.c[name]
        assert (found(column == low), found(column == high)) == ([1], [2]), name
        if name in schema.ORDERED:
            assert (found(column < high), found(column > low)) == ([1], [2]), name
    assert found(table.c.coarse_int16.between(-1000, -1)) == [1]
    for column in (table.c.name, table.c.narrow_name):
        assert (found(column.like("%Straße%")), found(column.ilike("GRACE%"))) == ([1], [2])
    assert found(table.c.name.by("loose") == "ZOE STRASSE 雪  ") == [1]
    assert found(table.c.name.by("exact") == schema.NAMES[1]) == [2]


def test_a_join_on_a_shared_index(connection):
    accounts, letters = schema.accounts, schema.letters
    joined = select(letters.c.email, accounts.c.id == letters.c.account).join_from(
        accounts, letters, accounts.c.email == letters.c.email
    )
    assert sorted(connection.execute(joined)) == [(email, True) for email in schema.EMAILS]


@pytest.mark.parametrize("backend", schema.BACKENDS)
@pytest.mark.parametrize("name", schema.BOUND)
def test_a_bound_cell_opens_in_no_other_row(connection, backend, name):
    table, column = schema.tables[backend], f"by_{name}"
    moved = f"(SELECT {column} FROM {backend} WHERE id = 1)"
    connection.execute(text(f"UPDATE {backend} SET {column} = {moved} WHERE id = 2"))
    with pytest.raises(DecryptionError):
        connection.scalar(select(table.c[column]).where(table.c.id == 2))


def test_moved_indexes_and_published_ids_without_key_1(connection):
    configure(Keyring.parse(RING_WITHOUT_KEY_1))
    row = schema.moved.c
    conditions = (row.id == MOVED_ID, row.email == schema.EMAILS[0], row.email.like("%example%"))
    for condition in (*conditions, row.income > 4):
        found = connection.execute(select(schema.moved).where(condition)).all()
        assert found == [(MOVED_ID, schema.EMAILS[0], 5)]
