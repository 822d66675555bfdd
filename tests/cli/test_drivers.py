"""The commands under each driver, and behind a pooler."""

import pytest
from sqlalchemy import Engine, event
from sqlalchemy.exc import DBAPIError

from sqla_searchcrypt import Keyring, SearchCryptError, configure
from sqla_searchcrypt.rows.failures import error_code, guarded
from tests.cli.clinic import everything, fill
from tests.integration.pgbouncer import pgbouncer
from tests.integration.tools import url_text
from tests.support.databases import OTHER_DRIVERS, connected, with_driver
from tests.support.rings import KEY_1, KEY_2
from tests.support.triggers import as_role, audit_edits, edits, execute

SYNC = [*OTHER_DRIVERS, ("postgresql", "psycopg"), ("mariadb", "pymysql"), ("mysql", "pymysql")]
ON_POSTGRESQL = pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)


def under(drivers):
    return pytest.mark.parametrize(("database_name", "driver"), drivers, indirect=["database_name"])


@pytest.fixture
def before(engine):
    fill(engine, 150, notes=150)
    configure(Keyring({1: KEY_1, 2: KEY_2}))
    return everything(engine)


@under([*SYNC, ("sqlite", "pysqlite")])
def test_codes_and_causes(url, driver, database_name):
    no_table, broken_check = {
        "postgresql": ("42P01", "23514"),
        "mariadb": ("1146", "4025"),
        "mysql": ("1146", "3819"),
        "sqlite": ("SQLITE_ERROR", "SQLITE_CONSTRAINT_CHECK"),
    }[database_name]
    with connected(with_driver(url, driver)) as engine:
        execute(engine, "CREATE TABLE t (n int CHECK (n > 0))")
        for statement, code, cause in [
            ("SELECT * FROM absent", no_table, "table and its columns exist"),
            ("INSERT INTO t VALUES (0)", broken_check, "break a constraint"),
        ]:
            with pytest.raises(DBAPIError) as raised:
                execute(engine, statement)
            assert error_code(raised.value) == code
            with engine.connect() as c, pytest.raises(SearchCryptError, match=cause) as raised:
                guarded(c, "t", lambda: c.exec_driver_sql(statement))  # noqa: B023
            assert code in str(raised.value) and "privilege" not in str(raised.value)


@under([*SYNC, ("postgresql", "asyncpg")])
def test_rotate_tries_again_after_a_lock_times_out(clinic, engine, before, driver, database_name):
    impatient = {
        "postgresql": "SET LOCAL lock_timeout = 20",
        "mariadb": "SET innodb_lock_wait_timeout = 0",
        "mysql": "SET innodb_lock_wait_timeout = 1",
    }[database_name]
    url, codes = url_text(with_driver(engine.url, driver)), []

    def hurry(connection, cursor, statement, *rest):
        if statement.endswith("UPDATE"):
            cursor.execute(impatient)

    def release(context):
        codes.append(error_code(context.sqlalchemy_exception))
        application.rollback()

    with engine.connect() as application:
        application.exec_driver_sql("UPDATE patient SET org = 2 WHERE id = 5")
        listeners = [(Engine, "before_cursor_execute", hurry), (Engine, "handle_error", release)]
        for listener in listeners:
            event.listen(*listener)
        try:
            status, out, err = clinic("rotate", "--url", url)
        finally:
            for listener in listeners:
                event.remove(*listener)
    assert (status, err, out.count("150 of 150")) == (0, "", 2)
    assert codes == ["55P03" if database_name == "postgresql" else "1205"]
    assert everything(engine) == before
    assert clinic("check", "--url", url).status == 0


@ON_POSTGRESQL
@pytest.mark.parametrize("driver", ["psycopg", "psycopg2", "asyncpg", "pg8000"])
def test_through_pgbouncer_in_transaction_mode(clinic, engine, before, driver):
    execute(engine, "UPDATE patient SET ssn_bidx = NULL")
    audit_edits(engine, "patient")
    with pgbouncer(engine.url) as pooled:
        url = url_text(with_driver(pooled, driver))
        for command in (["rotate"], ["check", "--repair"], ["key-usage", 7], ["rotate"]):
            assert clinic(*command, "--url", url)[::2] == (0, "")
        assert (everything(engine), edits(engine)) == (before, 0)
        # No setting has stayed on a server connection, to spare the application its triggers.
        with connected(pooled) as application:
            for _ in range(3):
                execute(application, "UPDATE patient SET org = 2 WHERE id = 1")
    assert edits(engine) == 3
    assert "values" not in clinic("key-usage", 1).out


@ON_POSTGRESQL
def test_privileges_are_blamed_only_when_they_are_the_cause(clinic, engine, before):
    read_only = engine.url.update_query_dict({"options": "-c default_transaction_read_only=on"})
    err = clinic("rotate", "--url", url_text(read_only)).err
    assert "read-only" in err and "privilege" not in err
    with as_role(engine) as user:
        execute(engine, "REVOKE UPDATE ON patient FROM pg_monitor")
        assert "lacks a privilege" in clinic("rotate", "--url", url_text(user.url)).err
