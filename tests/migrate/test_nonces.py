"""Adding a NoncedUUID to a table that has rows."""

import pytest
from sqlalchemy import inspect, select

from sqla_searchcrypt import check_database
from tests.support.projects import table

ROWS = [{"id": number} for number in range(1, 6)]


def nonced(options):
    column = f"Column('nonce', BigInteger, {options})"
    return table(column) + "public_id = NoncedUUID('id', 'nonce').of(patient)\n"


def uuids(project):
    ordered = select(project.models.public_id).order_by(project.models.patient.c.id)
    return [found for (found,) in project.execute(ordered)]


@pytest.mark.parametrize(
    "options", ["nullable=False", "unique=True, index=True", "nullable=False, server_default='7'"]
)
def test_every_row_gets_a_nonce_of_its_own(project, caplog, options):
    project.migrate_to(table())
    project.insert(ROWS)
    project.migrate_to(nonced(options))
    assert len({row["nonce"] for row in project.rows()} - {None, 0, 7}) == len(ROWS)
    assert project.ids(project.models.public_id == uuids(project)[2]) == [3]
    default = inspect(project.engine).get_columns("patient")[1]["default"]
    assert ("7" in str(default)) == ("server_default" in options)
    check_database(project.engine, project.models.metadata)
    assert "nonce" not in caplog.text
    project.downgrade()
    assert project.columns() == {"id"}


def test_check_warns_of_nonces_that_show_the_id_and_its_advice_works(project, caplog):
    project.declare(nonced("")).metadata.create_all(project.engine)
    project.insert(ROWS[:1])
    project.execute("INSERT INTO patient VALUES (2, 0), (3, 7), (4, 7), (5, NULL)")
    before = uuids(project)
    check_database(project.engine, project.models.metadata)
    (warning,) = caplog.messages
    assert "patient.nonce: the nonce is NULL, 0 or shared in at least 4 rows" in warning

    project.write_revision(warning[warning.index("searchcrypt.") : warning.index(" gives")])
    project.upgrade()
    assert [old == new for old, new in zip(before, uuids(project), strict=True)] == [1, 0, 0, 0, 0]
    check_database(project.engine, project.models.metadata)
    assert caplog.messages == [warning]


@pytest.mark.parametrize("database_name", ["mariadb", "mysql"], indirect=True)
def test_filling_is_no_edit(project):
    project.execute(
        "CREATE TABLE patient (id int PRIMARY KEY, nonce bigint,"
        " edited datetime ON UPDATE CURRENT_TIMESTAMP)"
    )
    project.execute("INSERT INTO patient (id) VALUES (1)")
    project.write_revision("searchcrypt.fill_nonces('patient', 'nonce')")
    project.upgrade()
    assert project.execute("SELECT nonce > 0, edited FROM patient") == [(1, None)]
