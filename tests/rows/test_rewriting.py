"""The engine on plain tables: keys of every kind, races, transactions and what it lets out."""

import datetime as dt
import enum
import logging
import threading
import traceback
import uuid
from decimal import Decimal

import pytest
from sqlalchemy import (
    JSON,
    BigInteger,
    Column,
    Date,
    DateTime,
    Enum,
    Integer,
    LargeBinary,
    MetaData,
    Numeric,
    String,
    Table,
    Uuid,
    column,
    event,
    insert,
    select,
    update,
)
from sqlalchemy.dialects import mysql

from sqla_searchcrypt import SchemaError, SearchCryptError
from sqla_searchcrypt.rows import Part, Rewritten, rewrite_rows, scan
from tests.support import databases
from tests.support.databases import OTHER_DRIVERS

ROWS = 60


class Shift(enum.Enum):
    night = 1
    day = 2
    evening = 3


BINARY_KEY = LargeBinary().with_variant(mysql.VARBINARY(8), "mysql", "mariadb")
KEYS = {
    "signed": [(BigInteger, lambda n: (n - 30) * 10**15)],
    "text": [(String(20), lambda n: f"{'aBé%'[n % 4]}'{n}")],
    "uuid": [(Uuid, lambda n: uuid.uuid5(uuid.NAMESPACE_OID, str(n)))],
    "bytes": [(BINARY_KEY, lambda n: bytes([n * 4, 0, 255]))],
    "decimal": [(Numeric(8, 2), lambda n: Decimal(n) / 4)],
    "composite": [(Integer, lambda n: n % 3), (String(9), lambda n: str(n // 3))],
    "enum and time": [
        (Enum(Shift), lambda n: list(Shift)[n % 3]),
        (DateTime, lambda n: dt.datetime(2020, 1, 1) + dt.timedelta(hours=n // 3)),
    ],
}


def filled(engine, key="signed", name="item", schema=None, rows=ROWS):
    parts = list(enumerate(KEYS[key]))
    table = Table(
        name,
        MetaData(),
        *(Column(f"k{i}", t, primary_key=True, autoincrement=False) for i, (t, _) in parts),
        Column("source", String(20)),
        Column("copy", String(20)),
        schema=schema,
    )
    table.metadata.create_all(engine)
    values = [
        {f"k{i}": make(n) for i, (_, make) in parts} | {"source": f"secret{n}"} for n in range(rows)
    ]
    with engine.begin() as connection:
        connection.execute(insert(table), values)
    return table


def mark(rows):
    return [(f"{source}!",) for (source,) in rows]


def copy(connection, table, compute=mark, **options):
    options = {"reads": ["source"], "writes": ["copy"], "batch_size": 7} | options
    return rewrite_rows(connection, table, compute=compute, **options)


def uncopied(engine, table):
    with engine.connect() as connection:
        pairs = connection.execute(select(table.c.source, table.c.copy)).all()
    return [source for source, copied in pairs if copied != f"{source}!"]


@pytest.fixture
def server(engine):
    if engine.name == "sqlite":
        pytest.skip("SQLite has no row locks")
    return engine


@pytest.mark.parametrize("key", KEYS)
def test_each_row_is_rewritten_once_whatever_its_key(engine, key):
    table = filled(engine, key)
    reflected = Table("item", MetaData(), autoload_with=engine)
    with engine.connect() as connection:
        assert copy(connection, table, commit=True) == Rewritten(ROWS, ROWS)
        assert uncopied(engine, table) == []
        connection.execute(update(table).values(copy=None))
        shares = [copy(connection, reflected, part=Part(n, 3), commit=True) for n in (1, 2, 3)]
    assert sum(share.written for share in shares) == ROWS
    assert uncopied(engine, table) == []


@pytest.mark.parametrize("key", ["uuid", "bytes", "enum and time"])
@pytest.mark.parametrize(("database_name", "driver"), OTHER_DRIVERS, indirect=["database_name"])
def test_other_drivers(url, driver, key):
    with databases.connected(databases.with_driver(url, driver)) as engine:
        table = filled(engine, key)
        with engine.begin() as connection:
            assert copy(connection, table) == Rewritten(ROWS, ROWS)
        assert uncopied(engine, table) == []


def test_names_that_need_quoting(engine):
    odd = 'Sou%rce: "x`'
    table = Table(
        "Odd %s table",
        MetaData(),
        Column("select", Integer, primary_key=True, autoincrement=False),
        Column(odd, String(9), key="odd"),
    )
    table.create(engine)
    with engine.begin() as connection:
        connection.execute(insert(table), [{"select": 1, "odd": "a"}, {"select": 2, "odd": "b"}])
        copy(connection, table, reads=[odd], writes=[odd])
        assert sorted(connection.scalars(select(table.c.odd))) == ["a!", "b!"]


@pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)
def test_schemas_and_their_translation(engine):
    with engine.begin() as connection:
        connection.exec_driver_sql('CREATE SCHEMA "Other"')
    default, other = filled(engine), filled(engine, schema="Other")
    with engine.begin() as connection:
        assert copy(connection, other, where=other.c.source == "secret1").written == 1
        copy(connection.execution_options(schema_translate_map={None: "Other"}), default)
    assert (uncopied(engine, other), len(uncopied(engine, default))) == ([], ROWS)


@pytest.mark.parametrize("key", ["signed", "text"])
def test_parts_cover_every_row_though_rows_come_and_go_between_their_starts(engine, key):
    table = filled(engine, key)
    make = KEYS[key][0][1]
    shares = []
    with engine.connect() as connection:
        for number in (3, 1, 2):
            batches = scan(connection, table, reads=["source"], part=Part(number, 3), batch_size=7)
            shares.append([source for batch in batches for (source,) in batch.rows])
            more = [{"k0": make(number * 1000 + n), "source": "new"} for n in range(40)]
            connection.execute(insert(table), more)
    seen = [source for share in shares for source in share if source != "new"]
    assert sorted(seen) == sorted(f"secret{n}" for n in range(ROWS))
    assert all(shares)


@pytest.mark.parametrize("options", [{"commit": True}, {"commit": False}])
def test_a_concurrent_change_is_never_overwritten(engine, options):
    table = filled(engine, rows=5)
    changes = [
        # Equal to the old value under MariaDB's default collation.
        update(table).where(table.c.source == "secret1").values(source="SECRET1"),
        table.delete().where(table.c.source == "secret2"),
    ]

    def compute(rows):
        with engine.begin() as other:
            while changes:
                other.execute(changes.pop())
        return mark(rows)

    with engine.connect() as connection:
        done = copy(connection, table, compute, writes=["source"], **options)
        connection.commit()
        found = sorted(connection.scalars(select(table.c.source)))
    assert found == ["SECRET1!", "secret0!", "secret3!", "secret4!"]
    assert done == Rewritten(5, 4)


def test_waiting_for_one_row_holds_no_other(server):
    """An application that locks rows in another order must not be deadlocked."""
    table = filled(server, rows=5)
    first, last = (table.c.k0 == KEYS["signed"][0][1](n) for n in (0, 4))
    waiting = threading.Event()
    with server.connect() as application, server.connect() as connection:

        @event.listens_for(connection, "before_cursor_execute")
        def notice(connection, cursor, statement, *rest):
            if statement.endswith("UPDATE"):
                waiting.set()

        application.execute(update(table).where(last).values(source="changed"))
        worker = threading.Thread(target=copy, args=(connection, table), kwargs={"commit": True})
        worker.start()
        assert waiting.wait(30)
        application.execute(select(table).where(first).with_for_update(nowait=True))
        application.commit()
        worker.join()
    assert uncopied(server, table) == []


def test_rows_stay_locked_until_written_on_a_connection_that_autocommits(server):
    table = filled(server, rows=3)
    free = []
    with server.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:

        @event.listens_for(connection, "before_cursor_execute")
        def probe(connection, cursor, statement, *rest):
            if statement.startswith("UPDATE"):
                with server.connect() as other:
                    free.append(
                        other.execute(select(table).with_for_update(skip_locked=True)).all()
                    )

        copy(connection, table)
    assert (free, uncopied(server, table)) == ([[]], [])


@pytest.mark.parametrize(
    ("commit", "autocommit", "kept"), [(True, False, 14), (False, True, 14), (False, False, 0)]
)
def test_what_a_failure_keeps_and_that_a_second_run_finishes(engine, commit, autocommit, kept):
    table = filled(engine)
    bind = engine.execution_options(isolation_level="AUTOCOMMIT") if autocommit else engine

    def fail_at_third_batch(rows):
        if ("secret15",) in rows:
            raise KeyboardInterrupt
        return mark(rows)

    with bind.connect() as connection, pytest.raises(KeyboardInterrupt):
        copy(connection, table, fail_at_third_batch, commit=commit)
    assert len(uncopied(engine, table)) == ROWS - kept
    with bind.begin() as connection:
        done = copy(connection, table, where=column("copy").is_(None))
    assert (done.read, uncopied(engine, table)) == (ROWS - kept, [])


def test_typed_columns_are_converted(engine):
    table = Table(
        "typed",
        MetaData(),
        Column("id", Integer, primary_key=True),
        Column("day", Date),
        Column("document", JSON),
    )
    table.create(engine)
    columns = [column("day", Date()), column("document", JSON())]

    def compute(rows):
        return [(day + dt.timedelta(1), document | {"year": day.year}) for day, document in rows]

    with engine.begin() as connection:
        connection.execute(
            insert(table), [{"day": dt.date(1999, 12, 31), "document": {"a": 1}}] * 2
        )
        rewrite_rows(connection, table, reads=columns, writes=columns, compute=compute)
        found = connection.execute(select(table.c.day, table.c.document)).all()
    assert found == [(dt.date(2000, 1, 1), {"a": 1, "year": 1999})] * 2


def test_large_values_come_in_small_batches_and_are_written_whole(engine):
    blob = LargeBinary().with_variant(mysql.LONGBLOB(), "mysql", "mariadb")
    table = Table("big", MetaData(), Column("id", Integer, primary_key=True), Column("data", blob))
    table.create(engine)
    sizes = []

    def compute(rows):
        sizes.append(len(rows))
        return [(data + b"'",) for (data,) in rows]

    with engine.begin() as connection:
        for _ in range(40):
            connection.execute(insert(table), {"data": bytes(2**20)})
        rewrite_rows(connection, table, reads=["data"], writes=["data"], compute=compute)
        assert set(connection.scalars(select(table.c.data))) == {bytes(2**20) + b"'"}
    assert max(sizes) <= 16


def test_no_value_reaches_the_log_or_an_error(engine, caplog):
    table = filled(engine)
    with engine.begin() as connection:
        connection.exec_driver_sql("CREATE UNIQUE INDEX one_copy ON item (copy)")
    caplog.set_level(logging.DEBUG, "sqlalchemy.engine")
    with engine.connect() as connection:
        copy(connection, table, commit=True)
        with pytest.raises(SearchCryptError, match=r"item: .* break a constraint") as caught:
            copy(connection, table, lambda rows: [rows[0]] * len(rows), commit=True)
        connection.exec_driver_sql("SELECT 'logged again'")
    assert "logged again" in caplog.text
    assert "secret" not in caplog.text + "".join(traceback.format_exception(caught.value))
    assert caught.value.__context__ is None


def test_a_table_without_a_primary_key_is_refused(engine):
    table = Table("heap", MetaData(), Column("source", String(9)), Column("copy", String(9)))
    with engine.connect() as connection, pytest.raises(SchemaError, match=r"heap: .*primary key"):
        copy(connection, table)


@pytest.mark.parametrize("database_name", ["sqlite"], indirect=True)
def test_a_null_key_is_refused_rather_than_ending_the_scan_early(engine):
    with engine.begin() as connection:
        connection.exec_driver_sql("CREATE TABLE t (k TEXT PRIMARY KEY, source, copy)")
        connection.exec_driver_sql("INSERT INTO t VALUES (NULL, 'a', NULL), ('k', 'b', NULL)")
        with pytest.raises(SchemaError, match="NULL in its primary key"):
            copy(connection, Table("t", MetaData(), autoload_with=connection), batch_size=1)


@pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)
def test_batches_follow_the_key_though_a_new_column_has_no_statistics(engine):
    with engine.begin() as connection:
        run = connection.exec_driver_sql
        run("CREATE TABLE t (id int PRIMARY KEY, source text)")
        run("INSERT INTO t SELECT n, 'a' FROM generate_series(1, 20000) AS n")
        run("ANALYZE t")
        run("ALTER TABLE t ADD copy text")
        table = Table("t", MetaData(), autoload_with=connection)
        options = {"where": column("copy").is_(None), "part": Part(1, 2), "batch_size": 1000}
        with databases.captured(engine) as sent:
            copy(connection, table, lambda rows: [None] * len(rows), **options)
        plans = [str(run(f"EXPLAIN {sql}", values).all()) for sql, values in sent if "LIMIT" in sql]
    assert len(plans) > 10
    assert not any("Sort" in plan for plan in plans[:6])
