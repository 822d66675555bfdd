import pytest
from sqlalchemy.engine import URL

from tests.support import databases
from tests.support.projects import Project


@pytest.fixture
def project(engine, tmp_path):
    """An application on each database in turn."""
    return Project(tmp_path, engine)


@pytest.fixture
def sqlite_project(tmp_path):
    """For what does not depend on the database, or is SQLite's alone."""
    with databases.connected(URL.create("sqlite", database=str(tmp_path / "app.db"))) as engine:
        yield Project(tmp_path, engine)
