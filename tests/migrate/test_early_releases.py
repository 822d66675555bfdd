"""A release that is deployed before its migration writes ciphertexts into the plain column."""

import pytest
from alembic.util import CommandError
from sqlalchemy import text

from sqla_searchcrypt import Keyring, tenant
from tests.support.projects import table

STOP = r"id = 2: patient\.v is already encrypted"
TEXT, BYTES = "EncryptedString()", "Encrypted(LargeBinary)"
FIPS = "EncryptedString(backend='fips')"
BOUND = "EncryptedString(bind_to='id')"
MYSQL = [
    ("varchar(200) CHARACTER SET latin1", TEXT, ""),
    ("varchar(200)", TEXT, "SET sql_mode = ''"),
    ("binary(200)", BYTES, ""),
    ("varbinary(80)", BYTES, "SET sql_mode = ''"),
    ("binary(200)", "Encrypted(LargeBinary, backend='boring')", ""),
    ("text", FIPS, ""),
]
CASES = [
    ("postgresql", "text", TEXT, ""),
    ("postgresql", "text", TEXT, "SET bytea_output = escape"),
    ("postgresql", "char(200)", BOUND, ""),
    ("postgresql", "bytea", BYTES, ""),
    ("postgresql", "varchar(200)", FIPS, ""),
    ("sqlite", "text", BOUND, ""),
    ("sqlite", "text", FIPS, ""),
    *((name, *case) for name in ("mariadb", "mysql") for case in MYSQL),
]


def deploy_early(project, plain, encrypted, setting=""):
    project.run_sql(f"CREATE TABLE patient (id integer NOT NULL PRIMARY KEY, v {plain})")
    project.run_sql("INSERT INTO patient VALUES (1, 'old')")
    patient = project.declare(table(f"Column('v', {encrypted})")).patient
    project.autogenerate()
    with project.engine.begin() as connection:
        if setting:
            connection.exec_driver_sql(setting)
        value = b"new value" if "Binary" in encrypted else "new value"
        connection.execute(patient.insert(), {"id": 2, "v": value})


@pytest.mark.parametrize(
    ("database_name", "plain", "encrypted", "setting"), CASES, indirect=["database_name"]
)
def test_its_ciphertexts_are_not_encrypted_again(project, plain, encrypted, setting):
    deploy_early(project, plain, encrypted, setting)
    with pytest.raises(CommandError, match=STOP):
        project.upgrade()
    project.edit_script("existing=", "convert=lambda value: value, existing=")
    with pytest.raises(CommandError, match=STOP):
        project.upgrade()


@pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)
def test_the_manuals_repair_keeps_the_value(project):
    deploy_early(project, "text", TEXT)
    patient = project.models.patient
    early = text(r"SELECT id, CAST(v AS bytea) FROM patient WHERE starts_with(v, '\x01')")
    for row in project.execute(early.columns(patient.c.id, patient.c.v)):
        project.execute(text("UPDATE patient SET v = :v WHERE id = :id"), row._asdict())
    project.upgrade()
    assert [row["v"] for row in project.rows()] == ["old", "new value"]


@pytest.mark.parametrize(
    ("database_name", "plain", "encrypted"),
    [
        ("postgresql", "varchar(300)", TEXT),
        ("postgresql", "bytea", BYTES),
        ("sqlite", "blob", BYTES),
        ("mariadb", "longblob", BYTES),
        ("mysql", "text", FIPS),
    ],
    indirect=["database_name"],
)
def test_a_few_ciphertexts_under_other_keys_get_a_warning(project, plain, encrypted, capsys):
    with tenant(Keyring({1: bytes(range(99, 131))})):
        deploy_early(project, plain, encrypted)
    if plain == "blob":
        project.run_sql("UPDATE patient SET v = CAST(v AS blob)")
    project.upgrade()
    assert "warning: patient.v: some of its values look like" in capsys.readouterr().err


def test_values_that_only_look_like_ciphertexts_are_encrypted(project):
    project.migrate_to(table("Column('v', Text)", "Column('w', LargeBinary)"))
    cells = [start + bytes(range(90)) for start in (b"\x01\x00\x01", b"\x01\x07\x07")]
    rows = [{"id": n + 1, "v": f"\\x{cell.hex()}", "w": cell} for n, cell in enumerate(cells)]
    project.insert(rows)
    project.migrate_to(table(f"Column('v', {TEXT})", f"Column('w', {BYTES})"))
    assert project.rows() == rows
