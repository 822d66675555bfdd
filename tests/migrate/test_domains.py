"""PostgreSQL's domains, and its values that Python has no room for."""

import pytest
from alembic.util import CommandError

from tests.support import databases
from tests.support.projects import Project, table

pytestmark = pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)


def create(project, base, type_, *values):
    """`nested` is a domain of a domain of `base`."""
    project.run_sql(f"CREATE DOMAIN simple AS {base}; CREATE DOMAIN nested AS simple")
    project.run_sql(f"CREATE TABLE patient (id serial PRIMARY KEY, v {type_})")
    project.run_sql(f"INSERT INTO patient (v) VALUES {', '.join(f'({v})' for v in values)}")


def stored(project):
    return project.execute("SELECT pg_typeof(v)::text, v::text FROM patient ORDER BY id")


@pytest.fixture(params=["psycopg", "psycopg2", "pg8000"])
def on_each_driver(request, engine, tmp_path):
    with databases.connected(databases.with_driver(engine.url, request.param)) as other:
        yield Project(tmp_path, other)


@pytest.mark.parametrize(
    ("base", "type_", "model", "values", "first"),
    [
        (
            "jsonb",
            "nested",
            "JSON",
            ["'{\"a\": [1.5]}'", "'null'", "'\"x\"'", "NULL"],
            {"a": [1.5]},
        ),
        ("char(4) NOT NULL", "nested", "String", ["'ab'"], "ab"),
        ("text CHECK (VALUE IS NOT NULL)", "simple", "String", ["'ab'"], "ab"),
        ("varchar(4)", "nested[]", "ARRAY(String)", ["'{ab,NULL}'", "'{{a},{b}}'"], ["ab", None]),
        ("varchar(4)[]", "nested", "ARRAY(String)", ["'{ab,c}'", "NULL"], ["ab", "c"]),
        ("jsonb[]", "nested", "ARRAY(JSON)", ["'{1.5,true}'"], [1.5, True]),
        ("jsonb", "nested[]", "ARRAY(JSON)", ["'{1.5,true}'"], [1.5, True]),
        ("int", "nested[]", "ARRAY(Integer)", ["'{12}'", "'{}'"], [12]),
    ],
)
def test_values_come_back_into_their_domain(on_each_driver, base, type_, model, values, first):
    project = on_each_driver
    create(project, base, type_, *values)
    before = stored(project)
    project.migrate_to(table(f"Column('v', Encrypted({model}))"))
    assert project.rows()[0]["v"] == first
    project.downgrade()
    assert stored(project) == before


@pytest.mark.parametrize(
    ("base", "type_", "model", "value", "problem"),
    [
        ("interval", "nested", "Interval", "'1 mon'", "reads it as another value"),
        ("jsonb", "nested", "JSON", "'[0.12345678901234567890123]'", "would round a number"),
        ("int", "jsonb[]", "ARRAY(JSON)", "'{0.12345678901234567890123}'", "would round a number"),
        ("interval", "nested[]", "ARRAY(Interval)", "'{1 mon}'", "months or years"),
        ("int[]", "nested", "ARRAY(Integer)", "'[0:0]={1}'", "start at index 1"),
        ("varchar(4)[]", "simple", "ARRAY(String)", "'[0:0]={a}'", "start at index 1"),
        ("date", "nested[]", "ARRAY(Date)", "'{infinity}'", "outside the range"),
    ],
)
def test_a_loss_stops_under_a_domain(project, base, type_, model, value, problem):
    create(project, base, type_, "NULL", value)
    before = stored(project)
    with pytest.raises(CommandError, match=rf"patient\.v: .*{problem}"):
        project.migrate_to(table(f"Column('v', Encrypted({model}))"))
    assert stored(project) == before


def test_an_array_that_the_driver_does_not_know_is_not_split_into_characters(project):
    project.run_sql("CREATE EXTENSION citext")
    create(project, "text[]", "citext[]", "'{Ab,c}'")
    project.migrate_to(table("Column('v', Encrypted(ARRAY(String)))"))
    assert project.rows() == [{"id": 1, "v": ["Ab", "c"]}]

    project.run_sql("""ALTER TABLE patient ADD w nested[]; UPDATE patient SET w = '{"{a}"}'""")
    project.write_revision(
        "searchcrypt.encrypt_column('patient', sa.Column('w', Encrypted(sa.ARRAY(sa.Text))),"
        " existing=sa.Column('w', sa.ARRAY(sa.Text)))"
    )
    with pytest.raises(CommandError, match=r"id = 1: patient\.w: .*cannot read it"):
        project.upgrade()


def test_each_check_of_a_domain_gets_a_warning(project, capsys):
    create(project, "int CONSTRAINT positive CHECK (VALUE > 0)", "nested", "1")
    project.run_sql("ALTER DOMAIN nested ADD CONSTRAINT small CHECK (VALUE < 9)")
    project.declare(table("Column('v', Encrypted(Integer))"))
    project.autogenerate()
    warnings = capsys.readouterr().err
    for check in ("positive of the domain simple", "small of the domain nested"):
        assert f"warning: patient.v: the CHECK constraint {check}" in warnings

    project.upgrade()
    project.insert({"id": 2, "v": 10})
    with pytest.raises(CommandError, match="CHECK"):
        project.downgrade()


@pytest.mark.parametrize(
    ("base", "model", "edge", "beyond"),
    [
        ("date", "Date", "9999-12-31", ["infinity", "-infinity", "0001-01-01 BC", "10000-01-01"]),
        ("timestamp", "DateTime", "9999-12-31 23:59:59.999999", ["infinity", "-infinity"]),
        ("timestamptz", "DateTime(timezone=True)", "2020-01-01", ["infinity"]),
        ("time", "Time", "23:59:59.999999", ["24:00"]),
        ("interval", "Interval", "-400 days", ["2000000000 days"]),
    ],
)
def test_a_value_beyond_python_names_its_row(on_each_driver, base, model, edge, beyond):
    project = on_each_driver
    create(project, base, "nested", f"'{edge}'", "NULL")
    before = stored(project)
    project.declare(table(f"Column('v', Encrypted({model}))"))
    project.autogenerate()
    project.edit_script("existing=", "convert=lambda value: value, existing=")
    for value in beyond:
        project.run_sql(f"UPDATE patient SET v = '{value}' WHERE id = 2")
        with pytest.raises(CommandError, match=r"id = 2: patient\.v: .*outside the range"):
            project.upgrade()
    project.run_sql("UPDATE patient SET v = NULL WHERE id = 2")
    project.upgrade()
    project.downgrade()
    assert stored(project) == before


@pytest.mark.parametrize(
    ("model", "value", "problem"),
    [
        ("ARRAY(Integer)", "[0:0]={1}", "reads it as another value"),
        ("ARRAY(Time(timezone=True))", "{24:00+02}", "outside the range"),
    ],
)
def test_a_staged_copy_stops_at_a_loss_too(project, model, value, problem):
    project.migrate_to(table(f"Column('v', {model})", f"Column('w', Encrypted({model}))"))
    project.run_sql(f"INSERT INTO patient (id, v) VALUES (1, '{{}}'), (2, '{value}')")
    project.write_revision("searchcrypt.copy_column('patient', source='v', target='w')")
    with pytest.raises(CommandError, match=rf"id = 2: patient\.v: .*{problem}"):
        project.upgrade()
