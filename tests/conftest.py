import pytest
from hypothesis import HealthCheck, settings
from sqlalchemy.orm import Session

from sqla_searchcrypt import configure
from sqla_searchcrypt.rows.backends.mysql import MySQL
from tests.support import databases
from tests.support.models import Base
from tests.support.rings import RING
from tests.support.selection import depends_on_sqlalchemy

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--sqlalchemy-only",
        action="store_true",
        help="run only the tests that are worth repeating under another version of SQLAlchemy",
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--sqlalchemy-only"):
        config.hook.pytest_deselected(items=[i for i in items if not depends_on_sqlalchemy(i)])
        items[:] = filter(depends_on_sqlalchemy, items)


@pytest.fixture(autouse=True)
def _keys():
    configure(RING)


@pytest.fixture(scope="session", params=databases.NAMES)
def database_name(request):
    """Runs a test on SQLite, and on each server whose URL is in the environment."""
    databases.require(request.param)
    return request.param


@pytest.fixture
def url(database_name, tmp_path, monkeypatch):
    """The URL of an empty database."""
    # `retire` reads the server's other databases, where tests run with the same tables and keys.
    find, earlier = MySQL.other_databases, len(databases.CREATED)
    monkeypatch.setattr(
        MySQL,
        "other_databases",
        lambda *arguments: [
            name for name in find(*arguments) if name in databases.CREATED[earlier:]
        ],
    )
    with databases.scratch(database_name, tmp_path) as found:
        yield found


@pytest.fixture
def engine(url):
    with databases.connected(url) as found:
        yield found


@pytest.fixture
def session(engine):
    """A Session on an empty database that has the tables of `tests.support.models`."""
    Base.metadata.create_all(engine)
    with Session(engine) as found:
        yield found
