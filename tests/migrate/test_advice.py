"""What `check` and the operations advise is done, and puts the matter right."""

import re

import pytest
from alembic.util import CommandError
from sqlalchemy import inspect, select

from sqla_searchcrypt import Keyring, SchemaError, check_database, configure, tenant
from sqla_searchcrypt.maintenance.checking import check_table
from sqla_searchcrypt.maintenance.inventory import protected_tables
from tests.support.projects import table
from tests.support.rings import KEY_2, RING

EMAIL = "Column('email', EncryptedString(), BlindIndex(unique=True))"
PAY = "Column('pay', OPEInteger())"
ROWS = [{"id": 1, "email": "a"}, {"id": 2, "email": "b"}]


def problems(project, **options):
    with project.engine.connect() as connection:
        models = protected_tables(project.models.metadata)
        checked = [check_table(connection, model, **options) for model in models]
    return "\n".join(str(problem) for each in checked for problem in each.problems)


@pytest.fixture
def filled(sqlite_project):
    sqlite_project.migrate_to(table(EMAIL))
    sqlite_project.insert(ROWS)
    return sqlite_project


@pytest.mark.parametrize("is_generated", [True, False])
@pytest.mark.parametrize(
    "source",
    [
        table(EMAIL) + table(PAY, name="other"),
        table(EMAIL, PAY),
        table(EMAIL.replace("unique=True", "bits=9")),
        table(EMAIL.replace("String()", "String(backend='boring')")),
        table(EMAIL, "UniqueConstraint('id', 'email')"),
    ],
    ids=["table", "column", "index", "backend", "constraint"],
)
def test_a_database_that_is_behind_its_models(filled, source, is_generated):
    filled.declare(source)
    if is_generated:
        filled.autogenerate()
    assert "run `alembic upgrade head`, and generate a migration if" in problems(filled)
    filled.upgrade()
    if not is_generated:
        filled.migrate_to(source)
    assert problems(filled) == "" and filled.ids(filled.models.patient.c.email == "b") == [2]


@pytest.mark.parametrize("instead", [None, "CREATE INDEX {} ON patient (email_bidx)"])
def test_a_tree_that_was_changed_by_hand(filled, instead):
    (tree,) = inspect(filled.engine).get_indexes("patient")
    filled.execute(f"DROP INDEX {tree['name']}")
    if instead:
        filled.execute(instead.format(tree["name"]))
    assert "generate a migration" in problems(filled)
    filled.migrate_to(table(EMAIL))
    assert problems(filled) == ""


def test_a_sibling_that_no_model_fills(filled):
    source = table("Column('email', EncryptedString())")
    filled.declare(source)
    assert "once no running release declares it, generate a migration" in problems(filled)
    filled.migrate_to(source)
    assert problems(filled) == "" and filled.rows() == ROWS


def test_ids_of_another_scheme(sqlite_project):
    source = "t = Table('t', metadata, Column('id', ExternalUUID({}), primary_key=True))"
    sqlite_project.migrate_to(source.format(""))
    sqlite_project.declare(source.format("'uuid7'"))
    with pytest.raises(SchemaError, match="declare the scheme that the rows were made with"):
        check_database(sqlite_project.engine, sqlite_project.models.t)
    check_database(sqlite_project.engine, sqlite_project.declare(source.format("")).t)


def test_terms_whose_key_is_in_doubt(filled):
    configure(Keyring({1: RING.master(1), 2: KEY_2}))
    filled.execute(filled.models.patient.delete())
    filled.insert(ROWS)
    filled.execute("UPDATE patient SET email_bidx = randomblob(32)")
    sibling = re.search(r"set the sibling (\w+) to NULL", problems(filled, repair=True))[1]
    filled.execute(f"UPDATE patient SET {sibling} = NULL")
    assert problems(filled, repair=True) == "" and filled.rows() == ROWS


def test_rows_that_a_repair_would_make_duplicates(filled):
    patient = filled.models.patient
    filled.execute("INSERT INTO patient (id, email) SELECT 3, email FROM patient WHERE id = 1")
    assert "Make the values differ, and repair again" in problems(filled, repair=True)
    filled.execute(patient.update().where(patient.c.id == 3).values(email="c"))
    assert problems(filled, repair=True) == ""


def test_a_renamed_table_keeps_its_nonced_ids(sqlite_project, capsys):
    def declared(name, pin=""):
        nonced = f"public = NoncedUUID('id', 'nonce'{pin}).of({name})"
        return table("Column('nonce', BigInteger)", name=name) + nonced

    sqlite_project.migrate_to(declared("patient"))
    sqlite_project.insert([{"id": 1}])
    before = sqlite_project.execute(select(sqlite_project.models.public))
    sqlite_project.write_revision("searchcrypt.rename_table('patient', new_name='person')")
    sqlite_project.upgrade()
    assert "each NoncedUUID, with the name of its id column" in capsys.readouterr().err
    models = sqlite_project.declare(declared("person", ", key_name=('patient', 'id')"))
    assert sqlite_project.execute(select(models.public)) == before


def test_a_table_of_the_process_is_encrypted_beside_those_of_tenants(sqlite_project):
    sqlite_project.migrate_to(table(EMAIL) + table("Column('pay', Integer)", name="other"))
    with tenant(Keyring({1: KEY_2})):
        sqlite_project.insert(ROWS)
    sqlite_project.execute("INSERT INTO other VALUES (1, 5)")
    sqlite_project.declare(table(EMAIL) + table(PAY, name="other"))
    sqlite_project.autogenerate()
    with pytest.raises(CommandError, match=r"inside tenant\(\) with the keys that all rows"):
        sqlite_project.upgrade()
    with tenant(RING):
        sqlite_project.upgrade()
    assert sqlite_project.rows(sqlite_project.models.other) == [{"id": 1, "pay": 5}]
