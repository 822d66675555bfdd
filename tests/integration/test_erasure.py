"""An erasure reaches the database's backups, and other processes once their caches expire."""

import os
import shutil
import subprocess
import sys
import time

import pytest
from sqlalchemy import Column, Integer, MetaData, Table, func, insert, select

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    KeyStore,
    KeyUnavailable,
    Scan,
    check_database,
    configure,
)
from tests.integration.tools import ROOT
from tests.support import databases
from tests.support.rings import RING

metadata = MetaData()
staff = Table(
    "staff",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", EncryptedString(owner=("person", "id")), BlindIndex(bits=256), Scan()),
    Column("salary", Encrypted(Integer, owner=("person", "id")), Scan()),
)
ROWS = [(1, "Ada", 100), (2, "Grace", 20), (3, "Edsger", 3)]
AFTER_ERASURE = [ROWS[0], (2, None, None), ROWS[2]]
CACHE_SECONDS = 0.5


@pytest.fixture
def keys(tmp_path):
    with databases.connected(f"sqlite:///{tmp_path / 'keys.db'}") as found:
        yield found


@pytest.fixture
def store(keys, engine):
    found = KeyStore(keys)
    found.create()
    configure(RING, owners=found)
    metadata.create_all(engine)
    with engine.begin() as connection:
        rows = [dict(zip(("id", "name", "salary"), row, strict=True)) for row in ROWS]
        connection.execute(insert(staff), rows)
    return found


def read(engine):
    with engine.connect() as connection:
        return connection.execute(select(staff).order_by(staff.c.id)).all()


def client(programs, url, *arguments, given=None):
    """Runs a server's own program on a database, and returns what it prints."""
    is_postgresql = url.get_backend_name() == "postgresql"
    program = programs[0] if is_postgresql else programs[1]
    if not shutil.which(program):
        databases.missing(f"{program} is not installed")
    user = f"--username={url.username}" if is_postgresql else f"--user={url.username}"
    command = [program, f"--host={url.host}", f"--port={url.port}", user, *arguments, url.database]
    password = dict.fromkeys(("PGPASSWORD", "MYSQL_PWD"), url.password) if url.password else {}
    done = subprocess.run(command, input=given, capture_output=True, env=os.environ | password)
    assert done.returncode == 0, done.stderr
    return done.stdout


def dump(url):
    if url.get_backend_name() == "sqlite":
        with open(url.database, "rb") as file:
            return file.read()
    return client(("pg_dump", "mariadb-dump"), url)


def restore(url, backup):
    if url.get_backend_name() == "sqlite":
        with open(url.database, "wb") as file:
            file.write(backup)
    else:
        client(("psql", "mariadb"), url, given=backup)


def test_a_backup_from_before_an_erasure_does_not_open(store, keys, url, database_name, tmp_path):
    backup = dump(url)
    with databases.scratch(database_name, tmp_path) as other, databases.connected(other) as copy:
        restore(other, backup)
        assert read(copy) == ROWS
    store.erase("person", 2)
    configure(RING, owners=KeyStore(keys))
    with databases.scratch(database_name, tmp_path) as other, databases.connected(other) as copy:
        restore(other, backup)
        assert read(copy) == AFTER_ERASURE
        check_database(copy, metadata)
        with copy.connect() as connection:
            for name, ids in (("Grace", []), ("Ada", [1])):
                named = select(staff.c.id).where(staff.c.name == name)
                assert connection.scalars(named).all() == ids
            assert not connection.scalar(
                select(staff.c.id).where(staff.c.id == 2, staff.c.name == "Grace")
            )
            assert connection.scalar(select(func.sum(staff.c.salary))) == 103
            with pytest.raises(KeyUnavailable, match="erased"):
                connection.execute(staff.update().where(staff.c.id == 2).values(name="Grace"))


READER = f"""
import sys
from sqlalchemy import create_engine
from tests.integration.test_erasure import RING, KeyStore, configure, read

configure(RING, owners=KeyStore(create_engine(input()), cache_seconds={CACHE_SECONDS}))
engine = create_engine(input())
for _ in sys.stdin:
    print(read(engine), flush=True)
"""


def test_a_busy_process_stops_reading_once_its_cache_expires(store, keys, url):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", READER], cwd=ROOT, text=True, **pipes) as reader:
        print(keys.url, url.render_as_string(hide_password=False), sep="\n", file=reader.stdin)

        def ask():
            print(file=reader.stdin, flush=True)
            return reader.stdout.readline().strip()

        assert ask() == str(ROWS)
        store.erase("person", 2)
        expiry = time.monotonic() + CACHE_SECONDS
        while time.monotonic() < expiry:  # Using a key must not keep it in the cache.
            assert ask() in (str(ROWS), str(AFTER_ERASURE))
            time.sleep(CACHE_SECONDS / 10)
        assert ask() == str(AFTER_ERASURE)
