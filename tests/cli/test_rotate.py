import pytest
from sqlalchemy import insert

from sqla_searchcrypt import Keyring, configure
from tests.cli.clinic import Patient, everything, fill, patient
from tests.support.rings import KEY_1, KEY_2, KEY_3

BOTH = Keyring({1: KEY_1, 2: KEY_2})


@pytest.fixture(autouse=True)
def _rows(engine, _keys):
    fill(engine, 300, notes=20)
    configure(BOTH)


def test_it_changes_the_key_and_nothing_else(clinic, engine, sql):
    def handles_and_terms():
        return sql("SELECT substr(ssn, 4, 12), ssn_bidx, income_ope FROM patient ORDER BY id")

    before = everything(engine), handles_and_terms()
    assert "  225 values of patient.income\n" in clinic("key-usage", 1).out
    assert clinic("rotate")[:2] == (
        0,
        "patient: re-encrypted 300 of 300 rows under key 2\n"
        "note: re-encrypted 20 of 20 rows under key 2\n",
    )
    assert (everything(engine), handles_and_terms()) == before
    assert "re-encrypted 0 of 300" in clinic("rotate").out
    status, out, _ = clinic("key-usage", 1)
    assert status == 1
    assert "values" not in out
    assert "  the index patient.ssn_born_bidx\n" in out and "  the ids of patient.id\n" in out


def test_parts_share_the_rows(clinic):
    first, second = (clinic("rotate", "--part", f"{n}/2").out for n in (1, 2))
    assert "patient: re-encrypted 255 of 255" in first and "re-encrypted 45 of 45" in second
    assert "note: re-encrypted 0 " not in first + second
    assert "values" not in clinic("key-usage", 1).out


def test_another_key_with_the_applications_id_rotates_nothing(clinic, engine):
    with engine.begin() as connection:
        connection.execute(insert(Patient), patient(999))
    before = everything(engine)
    configure(Keyring({1: KEY_1, 2: KEY_3}))
    status, _, err = clinic("rotate")
    assert status == 2 and "nothing was rotated" in err
    configure(BOTH)
    assert everything(engine) == before


def test_a_key_is_unneeded_only_if_every_value_is_accounted_for(clinic, sql):
    clinic("rotate")
    configure(Keyring({1: KEY_1, 2: KEY_2, 3: KEY_3}))
    assert clinic("key-usage", 2).status == 1
    sql("UPDATE note SET text = :cut WHERE page = 3", cut=(cut := "brng:" + "cut" * 19))
    status, out, _ = clinic("rotate")
    assert status == 1 and "note.text: left 1 value that cannot be read" in out
    assert sql("SELECT text FROM note WHERE page = 3") == [(cut,)]
    status, out, _ = clinic("key-usage", 2)
    assert status == 1 and out.startswith("Key 2 may be needed.")

    sql("DELETE FROM note WHERE page = 3")
    status, out, _ = clinic("key-usage", 2)
    assert status == 0 and out.startswith("Key 2 is not needed by this database.")
    assert "not needed by this database" in clinic("key-usage", 2, "--table", "note").out
    assert clinic("key-usage", 3).status == 1


@pytest.mark.parametrize(("model", "left_out"), [("Patient", "note.text"), ("Note", "patient.ssn")])
def test_encrypted_columns_that_the_models_leave_out_raise_doubt(clinic, model, left_out):
    status, out, _ = clinic("key-usage", 7, "--models", f"tests.cli.clinic:{model}")
    assert status == 1 and f"{left_out}: it looks encrypted" in out
