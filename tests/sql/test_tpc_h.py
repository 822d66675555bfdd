"""The queries of TPC-H give plaintext's answers. These are no TPC results."""

import pytest

from benchmarks.tpc import h_data, h_queries, h_schema
from benchmarks.tpc.profiles import EVERYTHING, PERSONAL, PLAIN
from sqla_searchcrypt import configure
from tests.support import databases
from tests.support.answers import exactly
from tests.support.rings import RING

SCHEMAS = {profile: h_schema.declare(profile) for profile in (PLAIN, PERSONAL, EVERYTHING)}


@pytest.fixture(scope="module")
def warehouse(database_name, tmp_path_factory):
    configure(RING)
    folder = tmp_path_factory.mktemp("tpc")
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        for schema in SCHEMAS.values():
            with engine.begin() as connection:
                schema.fill(connection, h_data.rows())
        yield engine


@pytest.mark.parametrize("profile", [PERSONAL, EVERYTHING])
@pytest.mark.parametrize("query", h_queries.QUERIES)
def test_a_query_gives_the_plain_answer(warehouse, query, profile):
    with warehouse.connect() as connection:
        plain = connection.execute(query(SCHEMAS[PLAIN])).all()
        assert plain
        assert None not in plain[0]
        found = connection.execute(query(SCHEMAS[profile])).all()
    assert exactly(found) == exactly(plain)
    assert found[0]._fields == plain[0]._fields


@pytest.mark.parametrize("profile", [PERSONAL, EVERYTHING])
def test_the_profiles_encrypt_what_they_say(warehouse, profile):
    with warehouse.connect() as connection:
        stored = connection.exec_driver_sql(f"SELECT c_name, c_comment FROM {profile}_customer")
        name, comment = stored.first()
    assert isinstance(name, bytes)
    assert isinstance(comment, bytes if profile == EVERYTHING else str)
