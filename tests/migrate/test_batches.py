"""Alembic's own batches on SQLite, in a revision that has called begin()."""

import pytest
from sqlalchemy.exc import IntegrityError

from tests.support.projects import table
from tests.support.schemas import dump

pytestmark = pytest.mark.filterwarnings("ignore:Unnamed CHECK constraint")

LEGACY = """CREATE TABLE patient (
    id integer PRIMARY KEY ON CONFLICT IGNORE AUTOINCREMENT,
    age int CHECK (age >= 0), code varchar(9) UNIQUE, spare int CHECK (spare < 5),
    city text NOT NULL ON CONFLICT REPLACE DEFAULT 'Oslo',
    parent int REFERENCES patient (id) ON DELETE CASCADE, CHECK (age < 150 OR city = 'age')
)"""


@pytest.fixture
def project(sqlite_project):
    sqlite_project.execute(LEGACY)
    sqlite_project.execute("INSERT INTO patient (id, age, code) VALUES (1, 30, 'a')")
    return sqlite_project


def run_batch(project, options, *operations):
    body = "".join(f"\n    batch.{operation}" for operation in operations)
    opening = f"with op.batch_alter_table('patient', {options}) as batch:"
    project.write_revision(f"searchcrypt.begin()\n{opening}{body}")
    project.upgrade()


def test_recreating_always_changes_only_what_was_asked(project):
    before = dump(project.engine)
    run_batch(project, "recreate='always'", "add_column(sa.Column('more', sa.Text))")
    assert set(dump(project.engine)) ^ set(before) == {" CREATE TABLE patient: more TEXT"}


def test_a_rebuild_from_reflection_keeps_every_rule(project):
    rename = "alter_column('age', new_column_name='in years')"
    run_batch(project, "partial_reordering=[('id', 'city')]", rename, "drop_column('spare')")

    for values in ("-1, 'b'", "200, 'b'", "1, 'a'"):
        with pytest.raises(IntegrityError):
            project.execute(f"INSERT INTO patient ([in years], code) VALUES ({values})")
    project.execute("INSERT INTO patient (id, city) VALUES (1, 'Rome'), (2, NULL)")
    project.execute("INSERT INTO patient (id, [in years], city) VALUES (3, 200, 'age')")
    assert project.execute("SELECT city FROM patient") == [("Oslo",), ("Oslo",), ("age",)]
    actions = project.execute("SELECT on_delete FROM pragma_foreign_key_list('patient')")
    assert actions == [("CASCADE",)]


def test_a_key_that_replaces_another_does_not_inherit_its_cascade(project):
    convention = "naming_convention={'fk': 'fk_%(column_0_name)s'}"
    new_key = "create_foreign_key('kept', 'patient', ['parent'], ['id'])"
    run_batch(project, convention, "drop_constraint('fk_parent', type_='foreignkey')", new_key)
    actions = project.execute("SELECT on_delete FROM pragma_foreign_key_list('patient')")
    assert actions == [("NO ACTION",)]
    with pytest.raises(IntegrityError):
        project.execute("INSERT INTO patient (code) VALUES ('a')")


def test_the_check_of_an_enum_goes_with_it_and_others_stay(sqlite_project):
    project = sqlite_project
    project.execute(
        "CREATE TABLE patient (kind varchar(1), b text CHECK (b <> 'x') CHECK (b <> 'X'),"
        " CHECK (kind IN ('a', 'b')))"
    )
    old = "sa.Enum('a', 'b', create_constraint=True)"
    run_batch(project, "", f"alter_column('kind', type_=sa.Text, existing_type={old})")
    project.execute("INSERT INTO patient (kind) VALUES ('c')")
    with pytest.raises(IntegrityError):
        project.execute("INSERT INTO patient (b) VALUES ('X')")


@pytest.mark.filterwarnings("ignore:Skipped unsupported reflection")
def test_triggers_and_indexes_follow_a_rename(project):
    project.execute("CREATE UNIQUE INDEX one ON patient (code COLLATE NOCASE)")
    project.execute("CREATE INDEX short ON patient (length(code))")
    project.execute(
        "CREATE TRIGGER copies AFTER INSERT ON patient"
        " BEGIN UPDATE patient SET city = NEW.code WHERE id = NEW.id; END"
    )
    rename = "alter_column('code', new_column_name='tag')"
    run_batch(project, "partial_reordering=[('id', 'city')]", rename)

    project.execute("INSERT INTO patient (id, tag) VALUES (2, 'b')")
    assert project.execute("SELECT city FROM patient WHERE id = 2") == [("b",)]
    with pytest.raises(IntegrityError):
        project.execute("INSERT INTO patient (tag) VALUES ('B')")


def test_what_copy_from_leaves_out_is_named(project, capsys):
    described = (
        "sa.Table('patient', sa.MetaData(), sa.Column('id', sa.Integer, primary_key=True),"
        " sa.Column('age', sa.Integer), sa.Column('spare', sa.Integer),"
        " sa.CheckConstraint('spare<5'))"
    )
    run_batch(project, f"copy_from={described}", "alter_column('age', nullable=False)")
    said = capsys.readouterr().err
    assert "patient.age: the batch has rebuilt the table without CHECK (age >= 0)" in said
    assert "spare" not in said


def test_a_key_that_only_reflects_as_nullable_costs_no_clause(sqlite_project):
    """Alembic makes `integer PRIMARY KEY` NOT NULL in a legacy table's first revision."""
    project = sqlite_project
    project.execute("CREATE TABLE patient (id integer PRIMARY KEY, a text, n int CHECK (n > 0))")
    project.migrate_to(table("Column('a', EncryptedString())", "Column('n', Integer)"))
    assert " CREATE TABLE patient: n int CHECK ( n > 0 )" in dump(project.engine)


def test_a_rebuild_keeps_a_renamed_columns_collation_its_views_and_the_counter(project):
    project.execute("ALTER TABLE patient ADD nick text COLLATE NOCASE DEFAULT 'Ada'")
    project.execute("CREATE VIEW nicks AS SELECT id FROM patient WHERE nick = 'ADA'")
    project.execute("UPDATE sqlite_sequence SET seq = 40")
    rename = "alter_column('nick', new_column_name='alias')"
    run_batch(project, "partial_reordering=[('id', 'city')]", rename)

    project.execute("INSERT INTO patient (alias) VALUES ('ada')")
    assert project.execute("SELECT id FROM nicks ORDER BY id") == [(1,), (41,)]
