"""A history that a trigger filled while the copy still had keys of its own."""

import pytest
from sqlalchemy import select

from sqla_searchcrypt import DecryptionError
from tests.support import databases
from tests.support.projects import Project

TRIGGER = """
CREATE TRIGGER record AFTER INSERT ON patient BEGIN
    INSERT INTO history (id, email, email_bidx) VALUES (NEW.id, NEW.email, NEW.email_bidx);
END
"""
MODELS = """
import sqlalchemy
patient = Table(
    "patient",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("email", EncryptedString(), BlindIndex()),
)
{}
history = patient.to_metadata(metadata, name="history")
"""
LISTENER = f"sqlalchemy.event.listen(patient, 'after_create', sqlalchemy.DDL({TRIGGER!r}))"


def test_one_migration_records_its_keys(tmp_path):
    with databases.scratch("sqlite", tmp_path) as url, databases.connected(url) as engine:
        project = Project(tmp_path, engine)
        project.migrate_to(MODELS.format(""))
        project.run_sql(TRIGGER)
        project.insert([{"id": 1, "email": "ada@x.org"}])
        with pytest.raises(DecryptionError):
            project.rows(project.models.history)

        project.declare(MODELS.format(LISTENER))
        assert "reencrypt" not in project.autogenerate()
        project.run_sql("DROP TRIGGER record")  # it names the sibling that is rebuilt
        project.upgrade()
        project.run_sql(TRIGGER)
        project.assert_settled()
        project.insert([{"id": 2, "email": "ada@x.org"}])
        history = project.models.history
        found = project.execute(select(history).where(history.c.email == "ada@x.org"))
        assert sorted(found) == [(1, "ada@x.org"), (2, "ada@x.org")]
