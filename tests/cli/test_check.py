import pytest
from sqlalchemy import insert, select

from sqla_searchcrypt import Keyring, configure, tenant
from tests.cli.clinic import Patient, fill, patient
from tests.support.rings import KEY_1, KEY_2, KEY_3

TERMS = "SELECT email_bidx, ssn_bidx, income_ope, ssn_born_bidx FROM patient ORDER BY id"


@pytest.fixture(autouse=True)
def _rows(engine, _keys):
    fill(engine, 40, notes=5)


def test_a_sound_database_passes(clinic):
    assert clinic("check") == (0, "Checked 45 rows in 2 tables: no problems.\n", "")


def test_a_wrong_key_fails_and_repairs_nothing(clinic, sql):
    before = sql(TERMS)
    configure(Keyring({1: KEY_2}))
    status, out, _ = clinic("check", "--repair")
    assert status == 1
    assert "patient.email: no key decrypts 40 of 40 rows" in out
    assert "note.text: no key decrypts 5 of 5 rows" in out
    assert sql(TERMS) == before


def test_a_wrong_index_key_does_not_rebuild_the_indexes(clinic, sql):
    configure(Keyring({1: KEY_1, 2: KEY_2}))
    clinic("rotate")
    before = sql(TERMS)
    configure(Keyring({1: KEY_3, 2: KEY_2}))
    status, out, _ = clinic("check", "--repair")
    assert (status, sql(TERMS)) == (1, before)
    assert "patient.email_bidx: a stale term in 40 of 40 rows; key 1 may be wrong" in out
    configure(Keyring({2: KEY_2}))
    assert "patient.id: Key 1 is not in the key ring" in clinic("check").out


def test_terms_are_repaired_around_a_damaged_row(clinic, sql):
    before = sql(TERMS)
    sql("UPDATE patient SET ssn_bidx = NULL WHERE id IN (3, 4)")
    sql("UPDATE patient SET income_ope = :term WHERE id IN (1, 3)", term=before[1].income_ope)
    ((cell,),) = sql("SELECT ssn FROM patient WHERE id = 9")
    sql("UPDATE patient SET ssn = :longer WHERE id = 9", longer=bytes(cell) + b"secret-9")
    status, out, _ = clinic("check")
    assert status == 1
    assert "patient.ssn_bidx: no term in 2 of 40 rows; run `searchcrypt check --repair`" in out
    assert "patient.income_ope: a stale term in 2 of 40 rows" in out
    assert "first by primary key: 3, 4\n" in out

    status, out, _ = clinic("check", "--repair")
    assert (status, sql(TERMS)) == (1, before)
    assert "patient: repaired 3 rows\npatient.ssn: damaged or unencrypted data in 1 of 40" in out
    assert out.endswith("key: 9\nChecked 45 rows in 2 tables: 1 problem.\n")


def test_unique_terms_that_changed_places_are_repaired(clinic, sql):
    before = sql(TERMS)
    sql("UPDATE patient SET email_bidx = NULL WHERE id < 3")
    for id_, other in ((1, 1), (2, 0)):
        sql("UPDATE patient SET email_bidx = :t WHERE id = :id", t=before[other][0], id=id_)
    assert (clinic("check", "--repair").status, sql(TERMS)) == (0, before)


def test_a_duplicate_is_named_and_the_other_rows_are_repaired(clinic, sql, engine):
    sql("UPDATE patient SET email_bidx = NULL WHERE id IN (2, 30)")
    with engine.begin() as connection:
        connection.execute(insert(Patient), patient(1))
    status, out, _ = clinic("check", "--repair")
    assert status == 1
    assert "1 row would duplicate another in a unique index" in out
    assert "first by primary key: 2\n" in out


def test_drift(clinic, sql, engine):
    (tree,) = (i for i in Patient.__table__.indexes if "ssn_bidx" in i.columns)
    tree.drop(engine)
    sql("CREATE INDEX ix_patient_ssn_bidx_00000000 ON patient (ssn_bidx)")
    sql("ALTER TABLE patient ADD COLUMN second VARCHAR(4)")
    sql("CREATE INDEX ix_patient_second_0123abcd ON patient (second)")
    sql("ALTER TABLE patient DROP COLUMN born")
    sql("ALTER TABLE patient ADD COLUMN born DATE")
    sql("DROP TABLE note")
    status, out, _ = clinic("check")
    assert status == 1
    assert f"patient.ssn_bidx: the B-tree {tree.name} does not exist" in out
    assert "patient.second: no index of the model fills this sibling" in out
    assert "patient.born: the column is DATE, and its backend needs binary" in out
    assert "note: the table does not exist" in out
    assert out.endswith("4 problems.\n")


def test_a_tenants_rows_pass_only_when_they_are_selected(clinic, engine, tmp_path):
    with tenant(Keyring({1: KEY_2})), engine.begin() as connection:
        connection.execute(insert(Patient), [patient(n, org=2) for n in range(3)])
    configure(require_tenant=True)
    (tmp_path / "keys").write_text(KEY_2.hex())
    options = ("--key-file", tmp_path / "keys", "--table", "patient")
    assert "no key decrypts 40 of 43 rows" in clinic("check", *options).out
    selected = clinic("check", *options, "--where", "org = 2 OR 'a:b%' = ''")
    assert selected[:2] == (0, "Checked 3 rows in 1 table: no problems.\n")


def test_async_drivers(clinic, sql, engine, url):
    driver = {"sqlite": "sqlite+aiosqlite", "postgresql": "postgresql+asyncpg"}.get(engine.name)
    if driver is None:
        pytest.skip("no async driver for MariaDB is installed")
    option = ("--url", url.set(drivername=driver).render_as_string(hide_password=False))
    sql("UPDATE patient SET ssn_bidx = NULL")
    sql("UPDATE note SET text_bidx = NULL")
    configure(Keyring({1: KEY_1, 2: KEY_2}))
    assert clinic("check", "--repair", *option).status == 0
    assert "re-encrypted 40 of 40" in clinic("rotate", "--part", "1/2", *option).out
    assert clinic("key-usage", *option).status == clinic("audit", *option).status == 0
    with engine.connect() as connection:
        assert connection.scalar(select(Patient.income).where(Patient.ssn == "secret-00001")) == 37
