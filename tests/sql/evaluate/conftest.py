import pytest

from tests.support import databases


@pytest.fixture(scope="module")
def server(database_name, tmp_path_factory):
    """An engine on a database that the tests of one module share."""
    folder = tmp_path_factory.mktemp("evaluate")
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        yield engine
