"""Rows that change, or cannot be seen, while a column is being replaced."""

import pytest
from sqlalchemy import Engine, event

from sqla_searchcrypt import SearchCryptError
from tests.support.projects import table

PLAIN = table("Column('email', String(50))")
SEALED = table("Column('email', EncryptedString(), BlindIndex())")


def test_writes_up_to_the_table_lock_are_kept(project, database_name):
    if database_name == "sqlite":
        pytest.skip("SQLite is locked from the start of the revision")
    project.migrate_to(PLAIN)
    project.insert([{"id": n, "email": "old"} for n in (1, 2, 3)])
    project.declare(SEALED)
    project.autogenerate()

    def write_at_the_last_moment(connection, cursor, statement, *rest):
        if statement.startswith("LOCK TABLE"):
            project.execute("UPDATE patient SET email = 'new' WHERE id = 1")
            project.execute("UPDATE patient SET email = NULL WHERE id = 2")
            project.execute("INSERT INTO patient (id, email) VALUES (4, 'new')")

    event.listen(Engine, "before_cursor_execute", write_at_the_last_moment)
    try:
        project.upgrade()
    finally:
        event.remove(Engine, "before_cursor_execute", write_at_the_last_moment)

    assert [row["email"] for row in project.rows()] == ["new", None, "old", "new"]
    assert project.ids(project.models.patient.c.email == "new") == [1, 4]


def test_a_snapshot_that_could_hide_rows_is_refused(project, database_name):
    if database_name != "postgresql":
        pytest.skip("only PostgreSQL keeps a snapshot from before the lock")
    project.migrate_to(PLAIN)
    project.edit_env("pool.NullPool,", "pool.NullPool, isolation_level='REPEATABLE READ',")
    with pytest.raises(SearchCryptError, match="READ COMMITTED"):
        project.migrate_to(SEALED)


def test_a_plain_type_that_would_change_a_value_keeps_the_ciphertext(project):
    project.migrate_to(table("Column('price', Encrypted(Numeric(9, 4)))"))
    project.insert([{"id": 1, "price": 1}, {"id": 2, "price": 1.2345}])
    before, patient = project.rows(), project.models.patient
    with pytest.raises(SearchCryptError, match=r"id = 2: .*does not give the value back"):
        project.migrate_to(table("Column('price', Numeric(9, 2))"))
    assert project.rows(patient) == before
    assert project.columns() == {"id", "price"}
