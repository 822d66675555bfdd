"""The real `alembic` command, its messages, and `--sql`."""

import subprocess
import sys

import pytest

from tests.support.projects import table
from tests.support.rings import KEY_1

PLAIN = table("Column('email', String(100))")
SEALED = table("Column('email', EncryptedString(20), BlindIndex(unique=True))")


def test_a_populated_table_is_encrypted_with_no_edit_and_nothing_shows_a_value(project):
    project.migrate_to(PLAIN)
    project.insert([{"id": 1, "email": "secret@example.org"}, {"id": 42, "email": "secret" * 9}])
    project.declare(SEALED)
    project.edit_env("poolclass=pool.NullPool,", "poolclass=pool.NullPool, echo='debug',")

    generated = project.run("revision", "--autogenerate", SEARCHCRYPT_KEYS="")
    assert generated.returncode == 0, generated.stderr
    stopped = project.run("upgrade", "head")
    assert stopped.returncode != 0
    assert "id = 42: patient.email: the text is longer" in stopped.stderr
    assert "Traceback" not in stopped.stderr
    assert project.columns() == {"id", "email"}

    project.execute("UPDATE patient SET email = NULL WHERE id = 42")
    upgraded = project.run("upgrade", "head")
    assert upgraded.returncode == 0, upgraded.stderr
    assert project.ids(project.models.patient.c.email == "secret@example.org") == [1]
    assert "ALTER TABLE" in upgraded.stdout + upgraded.stderr
    scripts = "".join(path.read_text() for path in project.folder.glob("migrations/versions/*.py"))
    shown = scripts + "".join(run.stdout + run.stderr for run in (generated, stopped, upgraded))
    assert "secret" not in shown
    assert KEY_1.hex() not in shown


def test_a_missing_key_stops_the_revision_before_anything_is_lost(sqlite_project):
    project = sqlite_project
    project.migrate_to(PLAIN)
    project.insert([{"id": 1, "email": "a@b"}])
    project.declare(SEALED)
    project.autogenerate()
    stopped = project.run("upgrade", "head", SEARCHCRYPT_KEYS="")
    assert "searchcrypt keygen" in stopped.stderr
    assert project.execute("SELECT * FROM patient") == [(1, "a@b")]


@pytest.mark.parametrize("order", ["alembic, sqla_searchcrypt", "sqla_searchcrypt, alembic"])
def test_either_package_may_be_imported_first(order):
    program = f"""
import {order}
from sqlalchemy import Column, Integer, MetaData, Table, create_engine
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
with create_engine("sqlite://").connect() as connection:
    connection.exec_driver_sql("CREATE TABLE t (id INTEGER PRIMARY KEY, age INTEGER)")
    key = Column("id", Integer, primary_key=True)
    model = Table("t", MetaData(), key, Column("age", sqla_searchcrypt.OPEInteger()))
    print(compare_metadata(MigrationContext.configure(connection), model.metadata))
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "searchcrypt.encrypt_column" in run.stdout, run.stderr


def test_sql_mode_writes_the_ddl_and_refuses_the_data_steps(project):
    def source(column, *more):
        compound = "CompoundIndex('age', 'pin', bits=8)"
        return table(
            column, "Column('age', OPEInteger())", "Column('pin', OPEInteger())", compound, *more
        )

    project.migrate_to(source("Column('email', EncryptedString(), BlindIndex())"))
    pinned = "Column('mail', EncryptedString(key_name=('patient', 'email')), BlindIndex({}))"
    project.migrate_to(source(pinned.format(""), "Column('weight', OPEInteger())"))
    sql, error = project.as_sql("head")
    assert error is None
    project.downgrade("base")
    project.execute("DROP TABLE alembic_version")
    for statement in sql.split(";\n"):
        if statement.strip():
            project.execute(statement)
    project.assert_settled()

    project.migrate_to(source(pinned.format("bits=3")))
    sql, error = project.as_sql("head")
    assert "add_index() on patient.mail_bidx has to read the database" in str(error)
    assert "DROP COLUMN mail_bidx" in sql
    assert "COMMIT" not in sql
