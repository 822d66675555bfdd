"""That no write is lost or undone while `copy_column` keeps a value in two columns."""

import pytest
from sqlalchemy import select
from sqlalchemy.exc import DBAPIError

from sqla_searchcrypt import SearchCryptError
from tests.support.projects import table

SEALED = "Column('sealed', EncryptedString(), BlindIndex())"
COPY = "searchcrypt.copy_column('patient', source='email', target='sealed')"


def copied(project, plain="String(50)"):
    project.migrate_to(table(f"Column('email', {plain})", SEALED))
    project.insert([{"id": 1, "email": "old@x", "sealed": "stale@x"}])
    project.write_revision(COPY)
    project.upgrade()
    return project.models.patient


@pytest.mark.parametrize("value", ["new@x", "OLD@x", None])
def test_a_write_that_misses_the_ciphertext_is_rejected(project, value):
    patient = copied(project)
    with pytest.raises(DBAPIError, match="must set sealed too"):
        project.execute(patient.update().values(email=value))
    with pytest.raises(DBAPIError, match="must set sealed too"):
        project.insert([{"id": 2, "email": "new@x"}])
    project.execute(patient.update().values(email=value, sealed=value))
    project.insert([{"id": 2}])
    project.migrate_to(table(SEALED))
    assert project.rows() == [{"id": 1, "sealed": value}, {"id": 2, "sealed": None}]

    project.downgrade()
    with pytest.raises(DBAPIError, match="must set sealed too"):
        project.execute("UPDATE patient SET email = 'other@x'")


@pytest.mark.parametrize("value", ["new@x", None])
def test_a_second_copy_keeps_what_the_last_release_wrote(project, value):
    patient = copied(project)
    project.execute(patient.update().values(sealed=value))
    project.write_revision(COPY)
    with pytest.raises(SearchCryptError, match=r"id = 1: .*may be the newer"):
        project.upgrade()
    assert project.execute(select(patient.c.sealed)) == [(value,)]

    project.edit_script("target=", "overwrite=True, target=")
    project.upgrade()
    assert project.execute(select(patient.c.sealed)) == [("old@x",)]


def test_a_first_copy_keeps_what_the_last_release_wrote(sqlite_project):
    project = sqlite_project
    project.migrate_to(table("Column('email', Text)", SEALED))
    project.insert([{"id": 1, "email": "old@x", "sealed": "new@x"}])
    project.write_revision(COPY)
    project.declare(table(SEALED))
    with pytest.raises(SearchCryptError, match="may be the newer"):
        project.upgrade()


def test_an_erasure_that_no_trigger_saw_stops_the_drop(sqlite_project):
    project = sqlite_project
    copied(project)
    for (name,) in project.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'"):
        project.execute(f"DROP TRIGGER {name}")  # as after a copy by release 0.2
    project.execute("UPDATE patient SET email = NULL")
    with pytest.raises(SearchCryptError, match="either may be the newer"):
        project.migrate_to(table(SEALED))


@pytest.mark.filterwarnings("ignore:Unnamed CHECK")
@pytest.mark.parametrize(
    "change",
    [
        "op.drop_column('patient', 'email')",
        "with op.batch_alter_table('patient') as batch:\n    batch.drop_column('email')",
        "op.alter_column('patient', 'email', new_column_name='old', existing_type=sa.String(50))",
        f"searchcrypt.drop_column('patient', sa.{SEALED})",
    ],
)
def test_the_triggers_go_with_either_column(project, change):
    copied(project)
    project.write_revision(change)
    project.upgrade()
    project.execute("INSERT INTO patient (id) VALUES (2)")
    project.execute("UPDATE patient SET id = id + 10")
    assert project.execute("SELECT id FROM patient ORDER BY id") == [(11,), (12,)]


def test_none_for_a_json_column_is_no_missed_write(project):
    project.migrate_to(table("Column('email', JSON)", "Column('sealed', Encrypted(JSON))"))
    project.write_revision(COPY)
    project.upgrade()
    project.insert([{"id": 1, "email": None, "sealed": None}])
    with pytest.raises(DBAPIError, match="must set sealed too"):
        project.execute(project.models.patient.update().values(email={"a": 1}))


def test_the_copy_and_the_drop_warn_of_what_ends(sqlite_project, capsys):
    rules = "unique=True), CheckConstraint(\"email <> ''\", name='filled'"
    copied(sqlite_project, f"String(50, collation='NOCASE'), {rules}")
    at_copy = capsys.readouterr().err
    sqlite_project.declare(table(SEALED))
    sqlite_project.autogenerate()
    for warnings in (at_copy, capsys.readouterr().err):
        assert "ignores case" in warnings
        assert "CHECK constraint filled ends" in warnings
        assert "UNIQUE (email) ends" in warnings
