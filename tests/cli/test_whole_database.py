"""`retire` looks at every table of every schema, and `--schema` points the commands at one."""

import secrets
import sys
from contextlib import ExitStack
from types import ModuleType

import pytest
from sqlalchemy import Column, Engine, Integer, LargeBinary, MetaData, Table, event, insert, select

from sqla_searchcrypt import (
    BlindIndex,
    EncryptedString,
    Keyring,
    check_database,
    configure,
    decrypt,
    tenant,
)
from tests.support import databases
from tests.support.rings import KEY_1, KEY_2

BOTH = Keyring({1: KEY_1, 2: KEY_2})
STRANGER = Keyring({1: secrets.token_bytes(32), 2: secrets.token_bytes(32)})
ON_POSTGRESQL = pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)

metadata = MetaData()
a, b = (
    Table(
        name,
        metadata,
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("x", EncryptedString(backend=backend), BlindIndex(bits=16, key_id=2)),
    )
    for name, backend in (("a", "gcm"), ("b", "boring"))
)
KEY_1_ENCRYPTS = Keyring({1: KEY_1, 2: KEY_2}, primary=1)


def fill(engine, schema=None, ring=KEY_1_ENCRYPTS, ids=(1, 2)):
    with tenant(ring), engine.begin() as connection:
        connection.execution_options(schema_translate_map={None: schema} if schema else None)
        metadata.create_all(connection)
        for table in (a, b):
            connection.execute(insert(table), [{"id": n, "x": f"secret-{n}"} for n in ids])


@pytest.fixture
def command(clinic, monkeypatch):
    models = ModuleType("two_tables")
    models.metadata = metadata
    monkeypatch.setitem(sys.modules, "two_tables", models)
    monkeypatch.setenv("SEARCHCRYPT_MODELS", "two_tables:metadata")
    configure(BOTH)
    return clinic


@pytest.fixture
def retire(command, tmp_path):
    def retire(*options):
        output = tmp_path / f"{secrets.token_hex(4)}.keys"
        ran = command("retire", 1, "--output", output, *options)
        assert output.exists() == (ran.status == 0)
        assert command("key-usage", 1, *options).status == ran.status
        return ran

    return retire


@pytest.fixture
def schema(engine, database_name, sql, tmp_path):
    """A second schema: on MariaDB and MySQL a database, and on SQLite an attached file."""
    with ExitStack() as stack:
        if database_name == "postgresql":
            sql('CREATE SCHEMA "Tenant 2"')
            yield "Tenant 2"
        elif database_name == "sqlite":

            def attach(connection, record):
                connection.execute("ATTACH ? AS other", [str(tmp_path / "other.db")])

            event.listen(Engine, "connect", attach)
            stack.callback(event.remove, Engine, "connect", attach)
            yield "other"
        else:
            yield stack.enter_context(databases.scratch(database_name, tmp_path)).database


def test_a_selection_does_not_hide_what_needs_the_key(command, retire, engine):
    fill(engine)
    command("rotate", "--table", "a", "--where", "id = 1")
    refused = retire("--table", "a", "--where", "id = 1")
    assert refused.status == 1 and "1 value of a.x\n  2 values of b.x" in refused.err
    command("rotate", "--table", "a")
    refused = retire("--table", "a")
    assert refused.status == 1 and "for:\n  2 values of b.x\n" in refused.err
    command("rotate")
    assert retire("--table", "a").status == 0


def test_rows_of_other_rings_pass_only_outside_the_selection(retire, engine):
    fill(engine, ring=BOTH)
    fill(engine, ring=STRANGER, ids=[3])
    done = retire("--where", "id < 3")
    assert done.status == 0 and "b.x: took 1 value for another ring's" in done.err
    assert "a.x: 1 value cannot be read" in retire().err


def test_another_schema_keeps_the_key_until_it_is_rotated(command, retire, engine, schema):
    fill(engine, ring=BOTH)
    fill(engine, schema)
    refused = retire()
    assert refused.status == 1
    assert f"2 values of {schema}.a.x\n  2 values of {schema}.b.x" in refused.err

    assert f"{schema}.b: re-encrypted 2 of 2" in command("rotate", "--schema", schema).out
    assert retire().status == 0
    with tenant(Keyring({2: KEY_2})), engine.connect() as connection:
        connection.execution_options(schema_translate_map={None: schema})
        assert connection.scalar(select(b.c.id).where(b.c.x == "secret-2")) == 2


def test_each_command_takes_several_schemas(command, engine, schema, sql):
    fill(engine, schema, BOTH)
    fill(engine, ring=BOTH)
    both = ("--schema", schema, "--schema", engine.dialect.default_schema_name)
    sql(f"UPDATE {engine.dialect.identifier_preparer.quote(schema)}.a SET x_bidx = NULL")
    assert command("check").status == 0
    assert f"{schema}.a.x_bidx: no term in 2 of 2 rows" in command("check", *both).out
    assert "8 rows in 4 tables: no problems" in command("check", "--repair", *both).out
    assert f"{schema}.a.x_bidx" in command("audit", *both).out
    assert "--schema takes one of" in command("rotate", "--schema", "mistyped").err


def test_a_schema_under_another_ring_does_not_keep_the_key(retire, engine, schema):
    fill(engine, schema, STRANGER)
    fill(engine, ring=BOTH)
    assert retire().status == 0
    assert retire("--schema", schema).status == 1


def test_a_value_that_was_encrypted_twice_is_found(command, retire, engine, sql):
    fill(engine)
    ((cell, words),) = sql("SELECT a.x, b.x FROM a, b WHERE a.id = 1 AND b.id = 1")
    with engine.begin() as connection:
        connection.execute(insert(a).values(id=3, x=f"\\x{bytes(cell).hex()}"))
        connection.execute(insert(b).values(id=3, x=words))
    command("rotate")
    checked = command("check")
    assert checked.status == 1 and checked.out.count("encrypted twice in 1 of 3 rows") == 2
    assert retire().err.count("1 value cannot be read") == 2
    check_database(engine, metadata)

    with engine.begin() as connection:
        for table, inner in ((a, bytes(cell)), (b, words)):
            connection.execute(
                table.update().where(table.c.id == 3), {"x": decrypt(table.c.x, inner)}
            )
    assert command("check").status == retire().status == 0


def test_a_copy_among_plain_values_raises_a_doubt(command, retire, engine, sql):
    fill(engine)
    sql("CREATE TABLE copied AS SELECT a.x AS cell, b.x AS words FROM a, b WHERE a.id = 0")
    files = Table("files", MetaData(), Column("data", LargeBinary))
    files.create(engine)
    with engine.begin() as connection:
        connection.execute(insert(files), [{"data": b""}, {"data": b"\x01\x00\x01" + bytes(99)}])
    for _ in range(25):
        sql("INSERT INTO copied VALUES (:cell, 'plain')", cell=b"plain")
    sql("INSERT INTO copied SELECT a.x, b.x FROM a, b")
    command("rotate")
    refused = retire("--table", "a")
    assert refused.status == 1 and "files" not in refused.err.partition("accounted")[2]
    assert "copied.cell: it looks" in refused.err and "copied.words: it looks" in refused.err
    sql("DROP TABLE copied")
    assert retire().status == 0


@ON_POSTGRESQL
def test_schemas_that_a_search_path_reaches(command, retire, engine, url, sql):
    sql("CREATE SCHEMA one; CREATE SCHEMA two")
    fill(engine, "one", BOTH)
    fill(engine, "two")
    sql("CREATE TABLE two.unkeyed AS TABLE two.a; DROP TABLE two.a")
    sql("ALTER TABLE two.unkeyed RENAME TO a")
    reaching = url.update_query_dict({"options": "-csearch_path=public,one"})
    refused = retire("--url", reaching.render_as_string(hide_password=False))
    assert (
        refused.status == 1 and "for:\n  2 values of two.a.x\n  2 values of two.b.x" in refused.err
    )


@ON_POSTGRESQL
def test_what_this_user_cannot_see_raises_a_doubt(retire, engine, url, sql, schema):
    fill(engine, ring=BOTH)
    fill(engine, schema)
    sql(f'ALTER TABLE "{schema}".a ENABLE ROW LEVEL SECURITY')
    sql("GRANT SELECT ON a, b TO pg_monitor")
    for role, doubt in (("pg_read_all_data", "a: row security"), ("pg_monitor", "privilege")):
        limited = url.update_query_dict({"options": f"-crole={role}"})
        refused = retire("--url", limited.render_as_string(hide_password=False))
        assert refused.status == 1 and doubt in refused.err and f"{schema}.a" in refused.err


@pytest.mark.parametrize("database_name", ["postgresql", "mariadb", "mysql"], indirect=True)
def test_a_partitioned_table_is_read_once(command, retire, engine, sql, monkeypatch):
    if engine.name == "postgresql":
        monkeypatch.setitem(a.dialect_options["postgresql"], "partition_by", "HASH (id)")
        metadata.create_all(engine)
        sql("CREATE SCHEMA parts")
        sql("CREATE TABLE a0 PARTITION OF a FOR VALUES WITH (MODULUS 2, REMAINDER 0)")
        sql(
            "CREATE TABLE a1 PARTITION OF a FOR VALUES WITH (MODULUS 2, REMAINDER 1)"
            " PARTITION BY RANGE (id); CREATE TABLE parts.a PARTITION OF a1 DEFAULT"
        )
    else:
        metadata.create_all(engine)
        sql("ALTER TABLE a PARTITION BY HASH (id) PARTITIONS 2")
    fill(engine, ids=range(9))
    assert "for:\n  9 values of b.x\n  9 values of a.x\nValues" in retire("--table", "b").err
    assert command("rotate").status == command("check").status == retire().status == 0


def test_a_view_is_checked_and_needs_no_rotation(command, retire, engine, sql):
    fill(engine)
    sql("CREATE VIEW shown AS SELECT DISTINCT id, x FROM a")
    views = sys.modules["two_tables"].views = MetaData()
    Table("shown", views, Column("x", EncryptedString(key_name=("a", "x"))))
    options = ("--models", "two_tables:views", "--models", "two_tables:metadata")
    assert command("rotate", *options).status == retire(*options).status == 0
    assert "6 rows in 3 tables: no problems" in command("check", *options).out
