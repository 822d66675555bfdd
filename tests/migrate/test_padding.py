"""Adding, changing and dropping `pad=`, and the upkeep of a padded column."""

import pytest

from sqla_searchcrypt import DecryptionError, Keyring, check_database, configure
from sqla_searchcrypt.maintenance.inventory import protected_tables
from sqla_searchcrypt.maintenance.key_usage import find_key_usage
from sqla_searchcrypt.maintenance.rotation import rotate_table
from tests.support.projects import table
from tests.support.rings import KEY_1, KEY_2

ROWS = [{"id": n, "ssn": "x" * n if n % 5 else None} for n in range(1, 21)]


def model(type_):
    return table(f"Column('ssn', {type_})")


def lengths(project):
    return {n for (n,) in project.execute("SELECT length(ssn) FROM patient") if n}


def test_padding_is_added_changed_and_dropped_both_ways(project):
    bare = {n for n in range(1, 21) if n % 5}
    stages = [
        (model("String(20)"), bare),
        (model("EncryptedString(pad=32), BlindIndex()"), {107}),
        (model("EncryptedString(pad=16), BlindIndex()"), {91, 107}),
        (model("EncryptedString(), BlindIndex()"), {75 + n for n in bare}),
    ]

    def verify(sizes):
        assert [{"id": row["id"], "ssn": row["ssn"]} for row in project.rows()] == ROWS
        assert project.ids(project.models.patient.c.ssn == "xxx") == [3]
        assert lengths(project) == sizes

    project.migrate_to(stages[0][0])
    project.insert(ROWS)
    for stage, sizes in stages[1:]:
        project.migrate_to(stage)
        verify(sizes)
    for stage, sizes in stages[-2::-1]:
        project.downgrade()
        project.declare(stage)
        verify(sizes)


@pytest.mark.parametrize("backend", ["gcm", "fips"])
def test_rotate_and_check(sqlite_project, backend):
    project, padded = sqlite_project, f"EncryptedString(pad=32, bind_to='id', backend={backend!r})"
    project.migrate_to(model(padded))
    project.insert(ROWS)
    sizes = lengths(project)
    configure(Keyring({1: KEY_1, 2: KEY_2}))
    (protected,) = protected_tables(project.models.metadata)
    with project.engine.connect() as connection:
        assert rotate_table(connection, protected).written == 16
        assert "16 values of patient.ssn" in find_key_usage(connection, [protected]).uses[2]
    configure(Keyring({2: KEY_2}))
    assert project.rows() == ROWS and lengths(project) == sizes
    check_database(project.engine, project.models.metadata)
    for other in ("pad=16", "pad=None"):
        project.declare(model(padded.replace("pad=32", other)))
        with pytest.raises(DecryptionError, match="pad="):
            check_database(project.engine, project.models.metadata)
