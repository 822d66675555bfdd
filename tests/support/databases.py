"""Empty databases on SQLite and on the servers that the environment names."""

import os
import secrets
from contextlib import contextmanager

import pytest
from sqlalchemy import create_engine, event, make_url
from sqlalchemy.engine import URL

NAMES = ("sqlite", "postgresql", "mariadb", "mysql")
VARIABLES = {name: f"TEST_{name.upper()}_URL" for name in NAMES[1:]}
# The sync drivers that are tested besides the one in each server's URL.
OTHER_DRIVERS = [
    ("postgresql", "psycopg2"),
    ("postgresql", "pg8000"),
    ("mariadb", "mariadbconnector"),
    ("mariadb", "mysqldb"),
    ("mysql", "mysqldb"),
]
CREATED = []
"""The name of each database that this process has made on a server."""


def missing(reason):
    """Skips the test, or fails it if TEST_REQUIRE_ALL is set."""
    (pytest.fail if os.environ.get("TEST_REQUIRE_ALL") else pytest.skip)(reason)


def require(name):
    if name in VARIABLES and not os.environ.get(VARIABLES[name]):
        missing(f"{VARIABLES[name]} is not set")


def with_driver(url, driver):
    """Some drivers are compiled against MariaDB's headers, which not every machine has."""
    changed = url.set(drivername=f"{url.get_backend_name()}+{driver}")
    if driver != "pymysql":
        changed = changed.difference_update_query(["ssl_disabled"])
    try:
        changed.get_dialect().import_dbapi()
    except ImportError:
        missing(f"the driver {driver} is not installed")
    return changed


@contextmanager
def scratch(name, folder):
    """Creates a database, yields its URL and drops it."""
    require(name)
    database = f"searchcrypt_{secrets.token_hex(6)}"
    if name == "sqlite":
        yield URL.create("sqlite", database=str(folder / f"{database}.db"))
        return
    server = make_url(os.environ[VARIABLES[name]])
    with connected(server, isolation_level="AUTOCOMMIT") as admin:
        with admin.connect() as connection:
            connection.exec_driver_sql(f"CREATE DATABASE {database}")
        CREATED.append(database)
        try:
            yield server.set(database=database)
        finally:
            force = " WITH (FORCE)" if name == "postgresql" else ""
            with admin.connect() as connection:
                connection.exec_driver_sql(f"DROP DATABASE {database}{force}")


@contextmanager
def connected(url, **options):
    engine = create_engine(url, **options)
    try:
        yield engine
    finally:
        engine.dispose()


@contextmanager
def captured(engine):
    """Yields a list of each (SQL, parameters) that reaches the driver."""
    sent = []

    def record(connection, cursor, statement, parameters, context, executemany):
        sent.append((statement, parameters))

    event.listen(engine, "before_cursor_execute", record)
    try:
        yield sent
    finally:
        event.remove(engine, "before_cursor_execute", record)
