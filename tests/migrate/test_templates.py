"""The Alembic environments that ship with the package."""

import io
import runpy
import shutil
from pathlib import Path

import pytest
from alembic import command
from alembic.config import Config
from sqlalchemy import select

from tests.integration.pgbouncer import pgbouncer
from tests.support.databases import with_driver
from tests.support.projects import PRELUDE, alembic, table

TEMPLATES = Path(__file__).parents[2] / "migrations_templates"
ASYNC_DRIVERS = {"sqlite": "sqlite+aiosqlite", "postgresql": "postgresql+asyncpg"}


@pytest.mark.parametrize(
    ("template", "database_name"),
    [("sync", "sqlite"), ("async", "sqlite"), ("async", "postgresql")],
    scope="function",
)
def test_an_environment_encrypts_a_table(template, database_name, engine, tmp_path):
    ini = tmp_path / "alembic.ini"
    config = Config(ini, stdout=io.StringIO())
    command.init(config, str(tmp_path / "migrations"), template=str(TEMPLATES / template))
    ini.write_text(ini.read_text().replace("myapp.models:Base.metadata", "models:metadata"))
    url = (
        engine.url.set(drivername=ASYNC_DRIVERS[database_name])
        if template == "async"
        else engine.url
    )
    with engine.begin() as connection:
        connection.exec_driver_sql(
            "CREATE TABLE patient (id INTEGER PRIMARY KEY, age INTEGER NOT NULL)"
        )
        connection.exec_driver_sql("INSERT INTO patient VALUES (1, 30), (2, 50)")
    models = tmp_path / "models.py"
    models.write_text(PRELUDE + table("Column('age', OPEInteger(), nullable=False)"))

    for arguments in (["revision", "--autogenerate"], ["upgrade", "head"]):
        run = alembic(tmp_path, *arguments, DATABASE_URL=url.render_as_string(hide_password=False))
        assert run.returncode == 0, run.stderr

    patient = runpy.run_path(str(models))["patient"]
    with engine.connect() as connection:
        assert connection.execute(select(patient).where(patient.c.age > 40)).all() == [(2, 50)]


@pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)
@pytest.mark.parametrize(
    ("template", "driver"), [("sync", "psycopg"), ("async", "psycopg"), ("async", "asyncpg")]
)
def test_an_environment_works_behind_pgbouncer(template, driver, project, monkeypatch):
    monkeypatch.delenv("DATABASE_URL", raising=False)
    project.migrate_to(table("Column('email', Text)"))
    project.insert([{"email": f"{n}@x.org"} for n in range(20)])
    project.declare(table("Column('email', EncryptedString(), BlindIndex(standby=True))"))
    project.autogenerate()
    project.write_revision(
        "searchcrypt.fill_index('patient', BlindIndex(), on={'email': EncryptedString()})"
    )
    for _ in range(2):  # psycopg prepares a statement once it has sent it five times
        project.write_revision("for _ in range(7): op.execute('UPDATE patient SET id = id')")
    shutil.copy(TEMPLATES / template / "env.py", project.folder / "migrations")
    project.config.set_main_option("target_metadata", "models:metadata")
    patient = project.declare(table("Column('email', EncryptedString(), BlindIndex())")).patient
    with pgbouncer(project.engine.url) as pooled:
        url = with_driver(pooled, driver).render_as_string(hide_password=False)
        project.config.set_main_option("sqlalchemy.url", url.replace("%", "%%"))
        project.upgrade()
        project.assert_settled()
    assert project.ids(patient.c.email == "4@x.org") == [5]
