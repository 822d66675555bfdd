"""A migration refuses a value that exceeds the server's packet, and loses nothing."""

import pytest
from alembic.util import CommandError

from tests.support.projects import table


@pytest.mark.parametrize("database_name", ["mariadb"], indirect=True)
def test_a_value_beyond_the_packet_is_refused(project):
    ((limit,),) = project.execute("SELECT @@max_allowed_packet")
    if limit > 2**25:
        pytest.skip("this server takes too large a value for a quick test")
    project.run_sql("CREATE TABLE patient (id integer PRIMARY KEY, scan longblob)")
    project.run_sql(f"INSERT INTO patient VALUES (1, 'a'), (2, repeat('b', {limit - 99}))")
    project.declare(table("Column('scan', Encrypted(LargeBinary))"))
    project.autogenerate()
    with pytest.raises(CommandError, match=r"patient\.\w+.*max_allowed_packet is"):
        project.upgrade()
    assert project.execute("SELECT length(scan) FROM patient") == [(1,), (limit - 99,)]

    project.run_sql(f"UPDATE patient SET scan = left(scan, {limit // 3})")
    project.upgrade()
    assert [row["scan"] for row in project.rows()] == [b"a", b"b" * (limit // 3)]
