"""That DDL which waits for one open transaction does not hold up everyone else."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from sqlalchemy import Engine, event

from tests.support.projects import table

SECRET = "Column('secret', EncryptedString())"
CHANGES = {
    "column": [SECRET, "Column('notes', EncryptedString())"],
    "index": ["Column('secret', EncryptedString(), BlindIndex())"],
    "standby": ["Column('secret', EncryptedString(), BlindIndex(standby=True))"],
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_reader_gets_past_waiting_ddl(project, database_name, change):
    if database_name == "sqlite":
        pytest.skip("SQLite has no queue of locks")
    project.migrate_to(table(SECRET))
    project.insert([{"id": 1, "secret": "x"}])
    project.declare(table(*CHANGES[change]))
    project.autogenerate()
    sent, is_retried = [], Event()

    def note(connection, cursor, sql, *rest):
        if sql.startswith(("ALTER TABLE", "LOCK TABLE")) and sql in sent:
            is_retried.set()
        sent.append(sql)

    event.listen(Engine, "before_cursor_execute", note)
    try:
        with ThreadPoolExecutor() as pool, project.engine.connect() as idle:
            idle.exec_driver_sql("SELECT id FROM patient").all()
            upgrade = pool.submit(project.upgrade)
            assert is_retried.wait(30)
            assert pool.submit(project.execute, "SELECT id FROM patient").result(30) == [(1,)]
            assert not upgrade.done()
    finally:
        event.remove(Engine, "before_cursor_execute", note)
    upgrade.result()
    project.assert_settled()
    if (database_name, change) == ("postgresql", "standby"):
        assert any(sql.startswith("CREATE INDEX CONCURRENTLY") for sql in sent)
