"""`KeyStore`, by the interface that reads and writes use."""

import asyncio
import gc
import json
import logging
import os
import socket
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from uuid import UUID

import pytest
from sqlalchemy import create_engine, event, text
from sqlalchemy.ext.asyncio import create_async_engine

from sqla_searchcrypt import InvalidValue, Keyring, KeyStore, KeyUnavailable, configure, tenant
from sqla_searchcrypt.keys.active import derived_from
from sqla_searchcrypt.keys.owners import ERASED
from sqla_searchcrypt.store import cache, key_store, table
from tests.support.databases import OTHER_DRIVERS, captured, connected, scratch, with_driver
from tests.support.rings import KEY_1, KEY_2, KEY_3, RING

BOTH = Keyring({1: KEY_1, 2: KEY_2})
SOME_UUID = UUID("0190f3a2-7b1c-7def-8a55-0123456789ab")
WRITER = """
import itertools, sys, sqlalchemy
from sqla_searchcrypt import KeyStore, configure
from tests.support.rings import RING

configure(RING)
store = KeyStore(sqlalchemy.create_engine(sys.argv[1]))
for owner in itertools.count():
    print(store.rings_for_writing("person", [owner])[owner].master(1).hex(), flush=True)
"""


@pytest.fixture
def store(engine):
    found = KeyStore(engine)
    found.create()
    return found


@pytest.fixture
def local(tmp_path):
    """The engine of a store in a SQLite file, for what no database makes a difference to."""
    with connected(f"sqlite:///{tmp_path / 'keys.db'}") as engine:
        KeyStore(engine).create()
        yield engine


def write(store, *ids):
    return store.rings_for_writing("person", ids)


def read(store, *ids):
    return store.rings_for_reading("person", ids)


def cells(engine):
    with engine.connect() as connection:
        return table.read_page(connection, b"person", None)


def plant(engine, owner, cell, kind=b"person"):
    with engine.begin() as connection:
        table.insert(connection, kind, {owner: cell}, overwrite=True)


def test_each_owner_gets_a_key_of_its_own_at_the_first_write(store, engine):
    ids = [1, "bob", "Bob", "bob ", "", "Zoë\0", "é" * 256, SOME_UUID]
    assert read(store, *ids) == {} and cells(engine) == {}
    rings = write(store, *ids)
    assert len({*rings.values(), store.rings_for_writing("Person", [1])[1]}) == len(ids) + 1
    store.create()
    assert read(KeyStore(engine), *ids) == rings == write(KeyStore(engine), *ids)
    assert write(store, "1", SOME_UUID.hex) == {"1": rings[1], SOME_UUID.hex: rings[SOME_UUID]}
    assert not any(rings[1].master(1) in cell for cell in cells(engine).values())


def test_racing_stores_end_with_one_key_for_each_owner(url):
    start = threading.Barrier(4)

    def race(number):
        with connected(url) as engine:
            store = KeyStore(engine)
            start.wait()
            store.create()
            return write(store, *range(number, 200)[:: 1 if number % 2 else -1])

    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(race, range(4))
    assert all(rings.items() <= first.items() for rings in others)


@pytest.mark.parametrize("rival", ["writes", "erases"])
def test_whoever_is_first_wins(store, engine, monkeypatch, rival):
    add_keys, other = store._add_keys, KeyStore(engine)

    def late(*arguments):
        write(other, 1) if rival == "writes" else other.erase("person", 1)
        add_keys(*arguments)

    monkeypatch.setattr(store, "_add_keys", late)
    if rival == "writes":
        assert write(store, 1) == read(other, 1)
    else:
        with pytest.raises(KeyUnavailable, match="erased"):
            write(store, 1)


def test_a_key_whose_commit_fails_is_never_used(store, engine):
    def fail_after_insert(connection):
        if sent[-1][0].startswith("INSERT"):
            connection.connection.rollback()
            raise OSError

    with captured(engine) as sent:
        event.listen(engine, "commit", fail_after_insert)
        with pytest.raises(KeyUnavailable):
            write(store, 1)
        event.remove(engine, "commit", fail_after_insert)
    assert read(store, 1) == {}


def test_ten_thousand_owners_take_few_queries_and_then_none(store, engine):
    rings, cold = write(store, *range(10_000)), KeyStore(engine)
    with captured(engine) as sent:
        assert read(cold, *range(10_000)) == rings
        assert len(sent) == 5
        assert read(cold, *range(10_000)) == write(cold, *range(10_000))
        assert len(sent) == 5


def test_an_erased_owner_is_told_from_an_absent_one_and_gets_no_new_key(store, engine):
    kept = write(store, 1, 2)[2]
    assert store.erase("person", 1) and store.erase("person", "1") and not store.erase("person", 3)
    for each in (store, KeyStore(engine)):
        assert read(each, 1, 2, 3, 4) == {1: ERASED, 2: kept, 3: ERASED}
        with pytest.raises(KeyUnavailable, match="person 1, which has been erased"):
            write(each, 4, 1)
    assert b"4" not in cells(engine)


@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
def test_sqlites_files_keep_no_copy_of_an_erased_key(local, tmp_path, journal):
    with local.connect() as connection:
        connection.exec_driver_sql(f"PRAGMA journal_mode = {journal}")
        connection.exec_driver_sql("PRAGMA secure_delete = OFF")
    write(store := KeyStore(local), *range(300))
    before = cells(local)
    for owner in range(0, 300, 30):
        store.erase("person", owner)
    files = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert [n for n in range(300) if before[b"%d" % n][-48:] not in files] == [*range(0, 300, 30)]


def test_another_process_notices_an_erasure_in_time_however_busy_it_is(local, monkeypatch):
    clock = [0]
    for module in (cache, key_store):
        monkeypatch.setattr(module, "now", lambda: clock[0])
    store = KeyStore(local, cache_seconds=10)
    ring = write(store, 1)[1]
    cipher = weakref.ref(derived_from(ring, "column", lambda _: threading.Event()))
    KeyStore(local).erase("person", 1)
    for clock[0] in range(10):
        assert read(store, 1)[1] is ring and cipher() is not None
    clock[0] = 10
    assert read(store, 1)[1] is ERASED and cipher() is None


def test_a_slow_fetch_does_not_bring_an_erased_key_back():
    rings, began = cache.RingCache(60), cache.now()
    rings.put("person", {b"1": ERASED}, began + 0.001)
    rings.put("person", {b"1": RING}, began)
    assert rings.get("person", [b"1"]) == {b"1": ERASED}


def test_rings_and_their_derived_keys_are_bounded(local, monkeypatch):
    monkeypatch.setattr(cache, "MAX_OWNERS", 20)
    store, alive = KeyStore(local), weakref.WeakSet()
    for start in range(0, 200, 10):
        for ring in write(store, *range(start, start + 10)).values():
            alive |= {ring, derived_from(ring, "column", lambda _: threading.Event())}
    gc.collect()
    assert len(alive) == 2 * 20
    assert len(read(store, *range(200))) == 200


def test_an_owners_ring_serves_an_index_under_any_key_id(local):
    ring = write(KeyStore(local), 1)[1]
    assert 7 in ring and ring.master(7) == ring.master(1) and ring.ids == (1,)
    plain = Keyring({1: ring.master(1)})
    assert 7 not in plain and plain != ring


def test_the_process_ring_wraps_also_inside_a_tenant_block(local):
    configure(RING, require_tenant=True)
    with tenant(Keyring({1: KEY_3})):
        rings = write(KeyStore(local), 1)
    assert read(KeyStore(local), 1) == rings


def test_damage_never_looks_like_an_erasure(store, engine):
    write(store, 1, 2)
    store.erase("person", 3)
    sound = cells(engine)
    flipped = sound[b"1"][:-1] + bytes([sound[b"1"][-1] ^ 1])
    for cell in (b"", flipped, sound[b"1"][:75], sound[b"2"], sound[b"3"]):
        plant(engine, b"1", cell)
        for use in (read, write):
            with pytest.raises(KeyUnavailable, match="person 1 does not unwrap"):
                use(KeyStore(engine), 1)
    plant(engine, b"2", sound[b"2"], kind=b"tenant")
    with pytest.raises(KeyUnavailable, match="does not unwrap"):
        store.rings_for_reading("tenant", [2])
    assert store._count_by_master_key() == {1: 2, None: 2}
    assert store.erase("person", 1) and read(KeyStore(engine), 1) == {1: ERASED}


@pytest.mark.parametrize("ring", [Keyring({1: KEY_3}), Keyring({2: KEY_2})], ids=["same", "other"])
def test_the_wrong_master_keys_read_nothing_and_write_nothing(store, engine, ring):
    write(store, 1)
    before = cells(engine)
    configure(ring)
    for use in (lambda: read(store, 1), lambda: write(store, 2), lambda: store.erase("person", 1)):
        with pytest.raises(KeyUnavailable, match="master keys"):
            use()
    assert cells(engine) == before


def test_a_store_that_was_never_created_says_so(engine):
    store = KeyStore(engine)
    for use in (lambda: read(store, 1), lambda: write(store, 1), lambda: store.erase("person", 1)):
        with pytest.raises(KeyUnavailable, match="table is missing") as raised:
            use()
        assert raised.value.__context__ is None


@pytest.mark.parametrize("driver", ["postgresql+psycopg", "postgresql+asyncpg", "mysql+pymysql"])
def test_a_store_that_is_down_says_so(driver):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"{driver}://app:secret-word@127.0.0.1:{closed.getsockname()[1]}/keys"
        engine = (create_async_engine if "async" in driver else create_engine)(url)
        with pytest.raises(KeyUnavailable, match="database is up") as raised:
            read(KeyStore(engine), 1)
    assert "secret-word" not in str(raised.value) and raised.value.__context__ is None


def test_a_lost_connection_is_replaced(tmp_path):
    with scratch("postgresql", tmp_path) as url, connected(url) as engine, connected(url) as admin:
        store = KeyStore(engine, cache_seconds=0)
        store.create()
        rings = write(store, 1)
        with engine.connect() as connection:
            pid = connection.scalar(text("SELECT pg_backend_pid()"))
        with admin.connect() as connection:
            connection.execute(text("SELECT pg_terminate_backend(:pid, 5000)"), {"pid": pid})
        assert read(store, 1) == rings


def test_a_new_master_key_wraps_the_same_keys(store, engine, monkeypatch):
    monkeypatch.setattr(table, "BATCH_SIZE", 4)
    rings, other = write(store, "", *range(9)), store.rings_for_writing("tenant", [1])
    store.erase("person", 0)
    configure(BOTH)
    write(store, "new")
    assert store._count_by_master_key() == {1: 11, 2: 1}
    assert (store._rewrap(), store._rewrap()) == ((11, 0), (0, 0))
    configure(Keyring({2: KEY_2}))
    assert store._count_by_master_key() == {2: 12}
    assert read(store, *rings) == rings | {0: ERASED}
    assert store.rings_for_reading("tenant", [1]) == other


def test_wrapping_again_undoes_no_erasure(store, engine, monkeypatch):
    rings, replace = write(store, 1, 2), table.replace
    configure(BOTH)

    def late(connection, **arguments):
        KeyStore(engine).erase("person", 1)
        replace(connection, **arguments)

    monkeypatch.setattr(table, "replace", late)
    store._rewrap()
    assert read(KeyStore(engine), 1, 2) == {1: ERASED, 2: rings[2]}


@pytest.mark.parametrize(("name", "driver"), OTHER_DRIVERS)
def test_the_other_drivers_serve_too(name, driver, tmp_path):
    with scratch(name, tmp_path) as url, connected(with_driver(url, driver)) as engine:
        store = KeyStore(engine)
        store.create()
        rings = write(store, 1, "", "Zoë")
        store.erase("person", 1)
        configure(BOTH)
        assert store._rewrap() == (3, 0)
        configure(Keyring({2: KEY_2}))
        assert read(store, *rings) == rings | {1: ERASED}


def test_a_process_that_is_killed_has_stored_every_key_that_it_used(store, url):
    command = [sys.executable, "-c", WRITER, url.render_as_string(hide_password=False)]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as writer:
        try:
            used = [writer.stdout.readline()]
            for owner in range(30):  # These race the other process.
                write(store, owner)
            used += [writer.stdout.readline() for _ in range(30)]
        finally:
            writer.kill()
        used += [line for line in writer.stdout if line.endswith("\n")]
    rings = read(store, *range(len(used)))
    assert [f"{rings[owner].master(1).hex()}\n" for owner in range(len(used))] == used


def test_the_stored_format_has_not_changed(store, engine):
    vector = json.loads((Path(__file__).parents[1] / "vectors/owners.json").read_text("utf-8"))
    configure(Keyring.parse(vector["master_key"]))
    insert = text("INSERT INTO searchcrypt_owner_keys VALUES (:kind, :owner, :wrapped)")
    for row in vector["rows"]:
        stored = {"kind": row["kind"].encode(), "owner": row["owner"].encode()}
        with engine.begin() as connection:
            connection.execute(insert, stored | {"wrapped": bytes.fromhex(row["wrapped"])})
        ring = store.rings_for_reading(row["kind"], [row["id"]])[row["id"]]
        assert row["key"] == (None if ring is ERASED else ring.master(1).hex())


def test_an_engine_that_echoes_logs_no_wrapped_key(local, caplog):
    caplog.set_level(logging.INFO, "sqlalchemy.engine")
    write(KeyStore(local), 1)
    assert "INSERT" in caplog.text and "parameters hidden" in caplog.text


def test_wrong_arguments_are_refused(local):
    with local.connect() as connection:
        for engine in ("sqlite://", connection, None):
            with pytest.raises(InvalidValue, match="takes an Engine"):
                KeyStore(engine)
    for seconds in (-1, None, "60", float("inf"), float("nan")):
        with pytest.raises(InvalidValue, match="cache_seconds"):
            KeyStore(local, cache_seconds=seconds)


ENGINES = [
    ("sqlite", "sqlite"),
    ("sqlite", "sqlite+aiosqlite"),
    ("postgresql", "postgresql+psycopg"),
    ("postgresql", "postgresql+psycopg_async"),
    ("postgresql", "postgresql+asyncpg"),
]


@pytest.fixture(params=ENGINES, ids=lambda pair: pair[1])
def any_engine(request, tmp_path):
    name, driver = request.param
    with scratch(name, tmp_path) as url:
        url = url.set(drivername=driver)
        engine = (create_async_engine if url.get_dialect().is_async else create_engine)(url)
        yield engine
        if closing := engine.dispose():
            asyncio.run(closing)


async def in_application(work):
    """Runs `work` as an `AsyncSession` runs a statement."""
    application = create_async_engine("sqlite+aiosqlite://")
    try:
        async with application.connect() as connection:
            return await connection.run_sync(lambda _: work())
    finally:
        await application.dispose()


def test_any_engine_serves_sync_code_coroutines_and_statements(any_engine):
    store = KeyStore(any_engine, cache_seconds=0)
    store.create()
    rings = write(store, 1)

    async def main(new):
        tasks = [in_application(lambda: write(store, 1, new)) for _ in range(4)]
        written = await asyncio.gather(*tasks)
        assert written == [rings | read(store, new)] * 4
        assert store.erase("person", new)

    for new in (2, 3):  # Each has an event loop of its own.
        asyncio.run(main(new))
    assert read(store, 1, 2, 3) == rings | {2: ERASED, 3: ERASED}


def test_the_event_loop_runs_while_a_statement_waits_for_the_store(any_engine):
    store, ran = KeyStore(any_engine), threading.Event()
    store.create()

    async def main():
        loop = asyncio.get_running_loop()

        @event.listens_for(getattr(any_engine, "sync_engine", any_engine), "before_cursor_execute")
        def wait_for_the_loop(*_):
            loop.call_soon_threadsafe(ran.set)
            assert ran.wait(20)

        return await in_application(lambda: read(store, 1))

    assert asyncio.run(main()) == {} and ran.is_set()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_has_connections_of_its_own(any_engine):
    store = KeyStore(any_engine, cache_seconds=0)
    store.create()
    rings, opened = write(store, 1), []
    if (child := os.fork()) == 0:
        try:
            engine = getattr(any_engine, "sync_engine", any_engine)
            event.listen(engine, "do_connect", lambda *_: opened.append(1))
            os._exit(0 if write(store, 1, 2)[1] == rings[1] and opened else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
    assert read(store, 1, 2).keys() == {1, 2}


@pytest.mark.parametrize("driver", ["sqlite", "sqlite+aiosqlite"])
def test_a_store_in_memory_serves_for_tests(driver):
    store = KeyStore((create_async_engine if "+" in driver else create_engine)(f"{driver}://"))
    store.create()
    assert asyncio.run(in_application(lambda: write(store, 1))) == write(store, 1)
