import pytest

from sqla_searchcrypt import configure
from tests.support import databases
from tests.support.rings import RING
from tests.support.twins import Twins


@pytest.fixture(scope="session")
def twins(database_name, tmp_path_factory):
    """Shared by many tests, so nothing is ever committed to it."""
    configure(RING)
    folder = tmp_path_factory.mktemp("twins")
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        yield Twins(engine)
