"""Columns that no revision describes, and that have no value to show what they hold."""

import pytest
from sqlalchemy import MetaData, Table
from sqlalchemy.schema import CreateTable

from sqla_searchcrypt import Keyring, SearchCryptError, tenant
from tests.support.projects import table

KINDS = [
    ("LargeBinary", "Encrypted(LargeBinary)", b"plain"),
    ("Text", "EncryptedString(backend='fips')", "plain"),
]


def create(project, *columns):
    project.declare(table(*columns)).metadata.create_all(project.engine)


@pytest.mark.parametrize(("plain", "encrypted", "value"), KINDS)
def test_a_plain_column_is_encrypted_wherever_the_script_runs(project, plain, encrypted, value):
    create(project, f"Column('a', {plain})", f"Column('b', {plain})")
    old = project.models.patient
    project.insert([{"id": 1}])
    project.declare(table(f"Column('a', {encrypted})", f"Column('b', {encrypted})"))
    assert "declare_column" not in project.autogenerate()

    project.insert([{"id": 2, "a": value}], into=old)
    before = project.rows(old)
    project.upgrade()
    assert project.rows() == before
    project.insert([{"id": 3, "b": value}])
    project.downgrade()
    assert project.rows(old) == [*before, {"id": 3, "a": None, "b": value}]


@pytest.mark.parametrize("encrypted", [kind[1] for kind in KINDS])
def test_an_encrypted_column_is_known_by_its_check(project, encrypted):
    create(project, f"Column('a', {encrypted})")
    project.declare(table("Column('a', Integer)"))
    with pytest.raises(SearchCryptError, match=r"patient\.a holds ciphertexts"):
        project.autogenerate()
    script = project.migrate_to(table(f"Column('a', {encrypted})"))
    assert "declare_column" in script and "encrypt_column" not in script


def test_without_a_check_a_sibling_speaks_only_for_its_own_column(sqlite_project):
    project = sqlite_project
    indexed = "Column('name', EncryptedString(), BlindIndex(column='photo_owner'))"
    model = project.declare(table(indexed, "Column('photo', LargeBinary)")).patient
    project.execute(CreateTable(model))  # as release 0.1 made it
    for index in model.indexes:
        index.create(project.engine)
    assert len(Table("patient", MetaData(), autoload_with=project.engine).constraints) == 1

    script = project.migrate_to(table(indexed, "Column('photo', Encrypted(LargeBinary))"))
    assert "declare_column('patient', 'name'" in script
    assert script.count("encrypt_column") == 1


def test_ciphertexts_that_the_script_meets_later_do_not_pass_quietly(sqlite_project):
    project = sqlite_project
    project.execute(CreateTable(project.declare(table("Column('a', EncryptedString())")).patient))
    project.autogenerate()
    project.insert([{"id": 1, "a": "x"}])
    with pytest.raises(SearchCryptError, match=r"already encrypted.*declare_column"):
        project.upgrade()


def test_ciphertexts_under_other_keys_get_a_warning(sqlite_project, capsys):
    project = sqlite_project
    model = project.declare(table("Column('a', Encrypted(LargeBinary))")).patient
    project.execute(CreateTable(model))
    project.autogenerate()
    with tenant(Keyring({1: bytes(range(99, 131))})):
        project.insert([{"id": 1, "a": b"x"}])
    project.upgrade()
    assert "warning: patient.a: its values look like ciphertexts" in capsys.readouterr().err
