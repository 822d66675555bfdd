"""A revision's own writes keep every index right, or are refused."""

from contextlib import nullcontext

import pytest
from sqlalchemy import Column, Integer, MetaData, Table
from sqlalchemy.exc import IntegrityError

from sqla_searchcrypt import EncryptedString, SearchCryptError, UnsupportedQuery
from tests.support.projects import table

EMAIL = "Column('email', EncryptedString(), BlindIndex(unique=True))"
OTHERS = "Column('city', Text), Column('note', EncryptedString())"
BARE = "Column('email', EncryptedString())"
INSERT = "op.bulk_insert(patient, [{'id': 2, 'email': 'grace@x.org'}])"
UPDATE = "patient.update().values(email='grace@x.org')"
WRITES = [
    INSERT,
    f"op.execute({UPDATE})",
    "op.get_bind().execute(patient.update(), {'email': 'grace@x.org'})",
    "op.execute(patient.insert().values([{'id': n, 'email': 'grace@x.org'} for n in (2, 3)]))",
    "class Row: pass\norm.registry().map_imperatively(Row, patient)\n"
    "with orm.Session(op.get_bind()) as session:\n"
    "  session.get(Row, 1).email = 'grace@x.org'; session.flush()",
]


def script(project, columns, write):
    imports = "from sqlalchemy import *\nfrom sqlalchemy import orm"
    project.write_revision(f"metadata = MetaData()\n{table(columns)}{write}", imports=imports)


def fill(project, *more):
    project.migrate_to(table(EMAIL, OTHERS, *more))
    project.insert([{"email": "ada@x.org"}])
    return project


def assert_refused(project, message):
    before = project.execute("SELECT * FROM patient")
    with pytest.raises(SearchCryptError, match=message) as refusal:
        project.upgrade()
    assert "grace" not in str(refusal.value)
    assert project.execute("SELECT * FROM patient") == before
    project.script.unlink()


def test_a_write_that_leaves_out_an_index_is_refused(project):
    fill(project)
    for write in WRITES:
        script(project, BARE, write)
        assert_refused(project, r"patient\.email_bidx: this write leaves out the index")


def test_a_table_with_the_index_seeds_rows(project):
    patient = fill(project).models.patient
    script(project, EMAIL, INSERT)
    project.upgrade()
    assert project.ids(patient.c.email == "grace@x.org") == [2]
    script(project, EMAIL, INSERT.replace("2", "3"))
    with pytest.raises(IntegrityError):
        project.upgrade()


def test_seeding_is_refused_with_sql(sqlite_project):
    script(sqlite_project, EMAIL, INSERT)
    with pytest.raises(UnsupportedQuery, match=r"patient\.email is encrypted.*execute it"):
        sqlite_project.as_sql("head")
    assert "grace" not in sqlite_project.config.output_buffer.getvalue()


def test_an_index_that_the_same_revision_adds_counts(project):
    fill(project)
    add = "searchcrypt.add_index('patient', BlindIndex(), on={'note': EncryptedString()})"
    script(project, OTHERS, f"op.execute(patient.update().values(note='a'))\n{add}\n" * 2)
    with pytest.raises(SearchCryptError, match=r"patient\.note_bidx: this write leaves out"):
        project.upgrade()


@pytest.mark.parametrize(
    ("columns", "write", "message"),
    [
        (EMAIL.replace("unique=True", "bits=16"), INSERT, "other settings"),
        (EMAIL.replace("True", "True, transform=transforms.casefold"), INSERT, "other settings"),
        (
            "Column('note', EncryptedString(key_name=('a', 'b')))",
            "op.execute(patient.update().values(note='grace'))",
            "could not be read",
        ),
        (
            BARE,
            "patient = table('patient', column('id'), column('email', EncryptedString()))\n"
            + INSERT,
            r"patient\.email: sa\.table\(\) gives a column no keys; write through an sa\.Table",
        ),
        (
            BARE,
            "op.execute(table('patient', column('email')).update().values(email=None))",
            "leaves out the index",
        ),
        (
            BARE,
            "from sqlalchemy.dialects.sqlite import insert\nop.execute(insert(patient).values(id=1)"
            ".on_conflict_do_update(['id'], set_={'email': 'grace@x.org'}))",
            "leaves out the index",
        ),
    ],
)
def test_other_wrong_tables_are_refused(sqlite_project, columns, write, message):
    script(fill(sqlite_project), columns, write)
    assert_refused(sqlite_project, message)


def test_a_compound_index_is_missed_too(sqlite_project):
    project = fill(sqlite_project, "CompoundIndex('email', 'note', name='pair')")
    script(project, OTHERS, "op.execute(patient.update().values(note='grace'))")
    assert_refused(project, r"patient\.pair_bidx: this write leaves out")


def test_a_write_that_harms_no_index_goes_on(project):
    patient = fill(project).models.patient
    writes = (
        "op.execute(patient.update().values(city='Oslo', note='n'))\n"
        "op.bulk_insert(patient, [{'id': 5, 'email': None, 'city': 'Rome'}])\n"
        "op.execute(table('patient', column('city')).update().values(city='Bern'))"
    )
    script(project, f"{BARE}, {OTHERS}", writes)
    script(project, EMAIL.replace("unique=True", "bits=256"), INSERT)
    project.upgrade()
    assert project.ids(patient.c.city == "Bern") == [1, 5]
    assert project.ids(patient.c.email == "grace@x.org") == [2]


def test_the_guard_needs_no_import_in_env_py(sqlite_project):
    project = fill(sqlite_project)
    project.edit_env("from models import metadata as target_metadata", "target_metadata = None")
    script(project, BARE, INSERT)
    run = project.run("upgrade", "head")
    assert run.returncode and "leaves out the index" in run.stderr, run.stderr


def test_the_guard_ends_with_the_migration(sqlite_project):
    """A model may lack a sibling on purpose, while an index is being added."""
    project = fill(sqlite_project)
    project.edit_env("with connectable.connect()", "with config.attributes['lent']")
    key = Column("id", Integer, primary_key=True)
    older = Table("patient", MetaData(), key, Column("email", EncryptedString()))
    with project.engine.connect() as connection:
        project.config.attributes["lent"] = nullcontext(connection)
        project.upgrade()
        assert connection.execute(older.insert().values(email="a")).rowcount == 1
