import pytest

from sqla_searchcrypt import Keyring, configure
from tests.cli.clinic import everything, fill
from tests.support.rings import KEY_1, KEY_2, KEY_3
from tests.support.triggers import audit_edits, edits

ON_MYSQL = pytest.mark.parametrize("database_name", ["mariadb", "mysql"], indirect=True)


@pytest.fixture(autouse=True)
def _rows(engine, _keys):
    fill(engine, 80, notes=3)
    configure(Keyring({1: KEY_1, 2: KEY_2}))


def test_rotating_and_repairing_are_no_edits(clinic, engine, sql):
    sql("UPDATE patient SET ssn_bidx = NULL")
    audit_edits(engine, "patient", guarded=True)
    rotated, repaired = clinic("rotate"), clinic("check", "--repair")
    assert "re-encrypted 80 of 80" in rotated.out and "repaired 80 rows" in repaired.out
    assert (rotated.err, repaired.err, edits(engine)) == ("", "", 0)


@ON_MYSQL
def test_a_trigger_that_cannot_be_held_off_is_named_once(clinic, engine):
    audit_edits(engine, "note")
    status, _, err = clinic("rotate")
    assert status == 0
    assert err.startswith("Warning: note: the trigger audit") and err.count("\n") == 1


@ON_MYSQL
def test_a_trigger_that_tidies_a_value_destroys_none(clinic, engine, sql):
    before = everything(engine)
    head = "CREATE TRIGGER tidy BEFORE UPDATE ON patient FOR EACH ROW"
    body = "SET NEW.ssn = REPLACE(NEW.ssn, ' ', '')"
    sql(f"{head} {body}")
    status, _, err = clinic("rotate")
    assert status == 2 and "Error: patient.ssn:" in err
    assert everything(engine) == before

    assert "IF @searchcrypt_rewriting IS NULL THEN ... END IF" in err
    sql("DROP TRIGGER tidy")
    sql(f"{head} IF @searchcrypt_rewriting IS NULL THEN {body}; END IF")
    assert clinic("rotate")[::2] == (0, "")
    assert everything(engine) == before


@ON_MYSQL
def test_a_repair_does_not_let_a_trigger_damage_a_term_that_it_leaves_alone(clinic, sql):
    sql("UPDATE patient SET ssn_bidx = NULL")
    sql("CREATE TRIGGER t BEFORE UPDATE ON patient FOR EACH ROW SET NEW.income_ope = NULL")
    status, _, err = clinic("check", "--repair")
    assert status == 2 and "Error: patient.income_ope:" in err
    assert sql("SELECT count(income_ope) FROM patient") == [(60,)]


@pytest.mark.parametrize("database_name", ["mariadb"], indirect=True)
def test_a_key_is_needed_while_a_tables_history_is_under_it(clinic, sql):
    clinic("rotate")
    sql("ALTER TABLE note ADD SYSTEM VERSIONING")
    configure(Keyring({1: KEY_1, 2: KEY_2, 3: KEY_3}))
    assert "Warning: note: system versioning" in clinic("rotate").err
    status, out, _ = clinic("key-usage", 2)
    assert status == 1 and "3 values of note.text and its history" in out
    sql("DELETE HISTORY FROM note")
    assert clinic("key-usage", 2).status == 0
