"""The migrations of `set_index_key`."""

import pytest
from alembic import command
from sqlalchemy.exc import IntegrityError

from sqla_searchcrypt import Keyring, check_database, configure, tenant
from tests.support.projects import table
from tests.support.rings import KEY_1, KEY_2, KEY_3

RING = Keyring({1: KEY_1, 2: KEY_2, 3: KEY_3})
ROWS = [{"id": n, "org": 1, "email": f"e{n}", "pay": n} for n in range(1, 5)]


def model(setting, email="Column('email', EncryptedString(), BlindIndex(bits=256))", name="email"):
    return f"set_index_key(metadata, {setting})\n" + table(
        "Column('org', Integer)",
        email,
        "Column('pay', OPEInteger(), index=True)",
        f"CompoundIndex({name!r}, 'pay', name='both')",
        f"UniqueConstraint('org', {name!r}, name='one_each')",
    )


def migrate(project, source):
    project.declare(source)
    configure(RING)
    project.command(command.revision, autogenerate=True)
    project.upgrade()
    project.assert_settled()


def assert_works(project):
    patient = project.models.patient
    check_database(project.engine, patient)
    assert project.ids(patient.c.email == "e2") == [2]
    assert project.ids(patient.c.pay > 2) == [3, 4]
    with pytest.raises(IntegrityError):
        project.insert({"id": 9, "org": 1, "email": "e1"})


def test_two_moves_up_and_down_again(project):
    stages = ["1", "1, moving_to=2", "2, moving_from=1", "2, moving_to=3", "3"]
    columns = []
    for stage in stages:
        migrate(project, model(stage))
        if not columns:
            project.insert(ROWS)
        assert_works(project)
        columns.append(project.columns())
    assert columns[-1] - set(ROWS[0]) == {"email_k3_bidx", "pay_k3_ope", "both_k3_bidx"}
    for stage, before in list(zip(stages, columns, strict=True))[-2::-1]:
        project.downgrade()
        project.declare(model(stage))
        assert project.columns() == before
        assert_works(project)


def test_a_unique_value_that_the_previous_release_gave_to_another_row(project):
    email = "Column('email', EncryptedString(), BlindIndex(unique=True))"
    migrate(project, model("1", email))
    previous = project.models.patient
    migrate(project, model("1, moving_to=2", email))
    project.insert([ROWS[0] | {"email": "e2"}, ROWS[1] | {"email": "e1"}, *ROWS[2:]])
    for row in (ROWS[0] | {"email": "spare"}, ROWS[1], ROWS[0]):
        project.execute(previous.update().where(previous.c.id == row["id"]).values(row))
    migrate(project, model("2, moving_from=1", email))
    assert_works(project)


@pytest.mark.parametrize("stage", ["1, moving_to=2", "2, moving_from=1", "2"])
def test_a_table_is_created_and_a_column_encrypted_at_each_stage(sqlite_project, stage):
    migrate(sqlite_project, model(stage))
    sqlite_project.insert(ROWS)
    assert_works(sqlite_project)
    sqlite_project.downgrade()
    sqlite_project.upgrade()
    other = table("Column('pay', {})", name="other")
    migrate(sqlite_project, model(stage) + other.format("Integer"))
    sqlite_project.execute("INSERT INTO other VALUES (1, 5)")
    migrate(sqlite_project, model(stage) + other.format("OPEInteger()"))
    check_database(sqlite_project.engine, sqlite_project.models.other)


def test_every_kind_of_index_moves(sqlite_project):
    kinds = "BlindIndex(bits=256, shared='email'), BlindIndex('slow', slow=True), TextIndex()"
    email = f"Column('email', EncryptedString(), {kinds})"
    other = table(email, name="other")
    for stage in ["1", "1, moving_to=2", "2, moving_from=1", "2"]:
        source = model(stage, email).replace("OPEInteger()", "OPEInteger(bucket=2)")
        migrate(sqlite_project, source + other)
        if stage == "1":
            sqlite_project.insert(ROWS)
    check_database(sqlite_project.engine, sqlite_project.models.metadata)
    siblings = sqlite_project.columns() - set(ROWS[0])
    assert len(siblings) == 5 and all("_k2_" in name for name in siblings)


def test_a_moved_column_is_renamed(sqlite_project):
    migrate(sqlite_project, model("2"))
    sqlite_project.insert(ROWS)
    mail = "Column('mail', EncryptedString(key_name=('patient', 'email')), BlindIndex(bits=256))"
    migrate(sqlite_project, model("2", mail, "mail"))
    assert sqlite_project.ids(sqlite_project.models.patient.c.mail == "e2") == [2]


def test_a_new_database_is_built_without_the_retired_key(sqlite_project):
    for stage in ["1", "1, moving_to=2", "2, moving_from=1", "2"]:
        migrate(sqlite_project, model(stage))
    sqlite_project.downgrade("base")
    configure(Keyring({2: KEY_2}))
    sqlite_project.upgrade()
    sqlite_project.insert(ROWS)
    assert_works(sqlite_project)


def test_a_table_that_no_revision_made_moves(sqlite_project):
    sqlite_project.declare(model("1")).metadata.create_all(sqlite_project.engine)
    sqlite_project.insert(ROWS)
    for stage in ["1, moving_to=2", "2, moving_from=1", "2"]:
        migrate(sqlite_project, model(stage))
        assert_works(sqlite_project)
    assert "email_bidx" not in sqlite_project.columns()


def test_tenants_move_and_give_up_their_old_keys_one_by_one(sqlite_project):
    project = sqlite_project
    keys = {org: {1: bytes([org, 1] * 16), 2: bytes([org, 2] * 16)} for org in (1, 2)}

    def declared(stage):
        email = "Column('email', EncryptedString(), BlindIndex(unique=True))"
        return f"set_index_key(metadata, {stage})\n" + table("Column('org', Integer)", email)

    migrate(project, declared("1"))
    for org in keys:
        with tenant(Keyring(keys[org])):
            project.insert({"id": org, "org": org, "email": "a"})
    migrate(project, declared("1, moving_to=2"))
    project.declare(declared("2, moving_from=1"))
    project.autogenerate()
    project.edit_script("import sqlalchemy", "from sqla_searchcrypt import *\nimport sqlalchemy")
    each = f"for org, keys in {keys}.items():\n      with tenant(Keyring(keys)): "
    project.edit_script("searchcrypt.fill_index(", f"{each}searchcrypt.fill_index(")
    project.edit_script("on={", "where=sa.column('org') == org, on={")
    project.upgrade()
    project.assert_settled()

    del keys[2][1]
    patient = project.models.patient
    for org in keys:
        with tenant(Keyring(keys[org])):
            project.insert({"id": 10 + org, "org": org, "email": "b"})
            assert project.ids(patient.c.email.in_(["a", "b"])) == [org, 10 + org]
            check_database(project.engine, patient, where=patient.c.org == org)
