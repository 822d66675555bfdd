"""Adding, changing and dropping `bind_to`, and what keeps a bound table in order."""

from uuid import UUID

import pytest
from sqlalchemy import text

from sqla_searchcrypt import DecryptionError, Keyring, SearchCryptError, check_database, configure
from sqla_searchcrypt.maintenance.inventory import protected_tables
from sqla_searchcrypt.maintenance.key_usage import find_key_usage
from sqla_searchcrypt.maintenance.rotation import rotate_table, verify_primary_key
from sqla_searchcrypt.rows.backfill import backfill
from tests.support.projects import table
from tests.support.rings import KEY_1, KEY_2

OWNER = "Column('owner', Uuid)"
ROWS = [{"id": n, "ssn": f"ssn {n}" if n % 5 else None} for n in range(1, 21)]


def model(type_, *more, owner=OWNER):
    return table(owner, f"Column('ssn', {type_})", *more)


def fill(project):
    project.insert(
        [row | {"owner": UUID(int=row["id"] << 90) if row["id"] % 3 else None} for row in ROWS]
    )
    return project.rows()


def values(project):
    return [{"id": row["id"], "ssn": row["ssn"]} for row in project.rows()]


def move_a_cell(project):
    ((cell,),) = project.execute("SELECT ssn FROM patient WHERE id = 1")
    project.execute(text("UPDATE patient SET ssn = :cell WHERE id = 2"), {"cell": cell})


def test_binding_is_added_changed_and_dropped_both_ways(project):
    stages = [
        model("String(20)"),
        model("EncryptedString(bind_to='id')"),
        model("EncryptedString(bind_to='id'), BlindIndex(bits=2)"),
        model("EncryptedString(bind_to=('owner', 'id')), BlindIndex(bits=2)"),
        model("EncryptedString(bind_to='owner', backend='boring')"),
        model("EncryptedString()"),
    ]
    project.migrate_to(stages[0])
    fill(project)
    for stage in stages[1:]:
        project.migrate_to(stage)
        assert values(project) == ROWS
    for stage in stages[-2::-1]:
        project.downgrade()
        project.declare(stage)
        assert values(project) == ROWS


def test_a_moved_cell_stops_a_migration(sqlite_project):
    project = sqlite_project
    project.migrate_to(model("EncryptedString(bind_to='id')"))
    fill(project)
    move_a_cell(project)
    with pytest.raises(SearchCryptError, match="row with id = 2"):
        project.migrate_to(model("EncryptedString()"))


def test_a_bound_column_can_be_renamed_but_not_lost(sqlite_project):
    project, bound = sqlite_project, "EncryptedString(bind_to='owner')"
    project.migrate_to(model(bound))
    fill(project)
    renamed = model(bound.replace("owner", "holder"), owner=OWNER.replace("owner", "holder"))
    for breaking in (
        renamed,
        table("Column('ssn', EncryptedString())"),
        model(bound, owner="Column('owner', Integer)"),
    ):
        project.declare(breaking)
        with pytest.raises(SearchCryptError, match="ssn is bound to owner"):
            project.autogenerate()
    project.write_revision("op.alter_column('patient', 'owner', new_column_name='holder')")
    project.upgrade()
    project.declare(renamed)
    project.assert_settled()
    project.migrate_to(renamed.replace("'holder')", "'holder'), BlindIndex()"))
    assert values(project) == ROWS


@pytest.mark.parametrize("backend", ["gcm", "fips"])
def test_rotate_check_and_backfill(project, backend):
    project.migrate_to(
        model(f"EncryptedString(bind_to='owner', backend={backend!r}), BlindIndex()")
    )
    fill(project)
    metadata, patient = project.models.metadata, project.models.patient
    (protected,) = protected_tables(metadata)
    configure(Keyring({1: KEY_1, 2: KEY_2}))
    project.execute("UPDATE patient SET ssn_bidx = NULL")
    with project.engine.connect() as connection:
        assert backfill(connection, patient, protected.indexes, commit=True).written == 16
        assert rotate_table(connection, protected).written == 16
        verify_primary_key(connection, protected)
        usage = find_key_usage(connection, [protected])
        assert "16 values of patient.ssn" in usage.uses[2] and not usage.unexplained
    assert values(project) == ROWS and project.ids(patient.c.ssn == "ssn 7") == [7]
    check_database(project.engine, metadata)

    move_a_cell(project)
    with pytest.raises(DecryptionError, match="1 of 20 rows"):
        check_database(project.engine, metadata)
    configure(Keyring({1: KEY_1, 2: KEY_2}, primary=1))
    with project.engine.connect() as connection:
        assert rotate_table(connection, protected).unreadable == {"ssn": 1}


def test_a_bound_column_is_added_to_rows_that_exist(project):
    project.migrate_to(table())
    project.insert([{"id": 1}, {"id": 2}])
    added = (
        "Column('ssn', EncryptedString(bind_to=('id', 'owner')), default='none', nullable=False)"
    )
    project.migrate_to(table(added, OWNER))
    assert [row["ssn"] for row in project.rows()] == ["none"] * 2
    project.downgrade()


@pytest.mark.parametrize("before", [(), ("Column('owner', Encrypted(Integer()))",)])
def test_one_revision_makes_a_plain_column_and_binds_to_it(project, before):
    unbound = table(*before, "Column('ssn', EncryptedString())")
    project.migrate_to(unbound)
    project.insert(ROWS)
    project.migrate_to(model("EncryptedString(bind_to='owner')", owner="Column('owner', Integer)"))
    assert values(project) == ROWS
    project.downgrade()
    project.declare(unbound)
    assert values(project) == ROWS
