"""Migrations follow the connection's `schema_translate_map`."""

from contextlib import ExitStack

import pytest
from sqlalchemy import event, inspect, select

from sqla_searchcrypt import Keyring, SearchCryptError, configure
from tests.support import databases
from tests.support.projects import table

PLAIN = table("Column('email', String(40), index=True)", "Column('age', Integer)")
ENCRYPTED = table(
    "Column('email', EncryptedString(), BlindIndex(unique=True, transform=transforms.exact))",
    "Column('age', Integer, nullable=False)",
    "Column('city', Text)",
    "Column('plan', EncryptedString(), default='free', nullable=False)",
)


class Tenant:
    """A second schema, with its own copy of the table and its own version table."""

    def __init__(self, project, name, schemas):
        self.project, self.name = project, name
        self.engine = project.engine.execution_options(schema_translate_map=schemas)

    def migrate(self, action, *args):
        self.project.config.attributes.update(engine=self.engine, schema=self.name)
        try:
            getattr(self.project, action)(*args)
        finally:
            self.project.config.attributes.update(engine=self.project.engine, schema=None)

    def execute(self, statement):
        with self.engine.begin() as connection:
            result = connection.execute(statement)
            return result.all() if result.returns_rows else None


@pytest.fixture
def tenant(project, database_name, tmp_path):
    engine, name = project.engine, "tenant"
    with ExitStack() as stack:
        if database_name == "postgresql":
            project.run_sql("CREATE SCHEMA tenant")
        elif database_name == "sqlite":
            attach = f"ATTACH '{tmp_path / 'tenant.db'}' AS tenant"
            event.listen(engine, "connect", lambda driver, _: driver.execute(attach))
        else:
            name = stack.enter_context(databases.scratch(database_name, tmp_path)).database
            stack.callback(engine.dispose)
        project.edit_env("connectable.connect()", "config.attributes['engine'].connect()")
        project.edit_env(
            "connection=connection,",
            "connection=connection, version_table_schema=config.attributes['schema'],",
        )
        project.config.attributes.update(engine=engine, schema=None)
        tenant = Tenant(project, name, {None: name})
        project.migrate_to(PLAIN)
        project.insert([{"email": "main@x.org", "age": 1}])
        tenant.migrate("upgrade")
        tenant.execute(project.models.patient.insert().values(email="ada@x.org", age=36))
        yield tenant


def test_a_generated_revision_changes_only_the_translated_schema(project, tenant):
    plain = project.models.patient
    patient = project.declare(ENCRYPTED).patient
    project.autogenerate()
    project.run_sql("CREATE VIEW emails AS SELECT email FROM patient")
    tenant.migrate("upgrade")
    found = tenant.execute(select(patient).where(patient.c.email == "ada@x.org"))
    assert found == [(1, "ada@x.org", 36, None, "free")]
    columns = inspect(project.engine).get_columns("patient", tenant.name)
    assert [column["nullable"] for column in columns if column["name"] == "age"] == [False]
    assert project.execute("SELECT * FROM patient") == [(1, "main@x.org", 1)]
    assert project.columns() == {"id", "email", "age"}

    tenant.migrate("downgrade")
    assert tenant.execute(select(plain)) == [(1, "ada@x.org", 36)]
    assert project.columns(schema=tenant.name) == project.columns()


def test_autogenerate_warns_under_a_map(project, tenant, capsys):
    project.declare(ENCRYPTED)
    project.autogenerate()
    assert "schema_translate_map" not in capsys.readouterr().err
    project.script.unlink()
    tenant.migrate("autogenerate")
    assert capsys.readouterr().err.count("warning: schema_translate_map: ") == 1


def test_obstacles_are_looked_for_in_the_translated_schema(project, tenant):
    project.declare(ENCRYPTED)
    project.autogenerate()
    source = "patient" if project.engine.dialect.name == "sqlite" else f"{tenant.name}.patient"
    project.run_sql(f"CREATE VIEW {tenant.name}.emails AS SELECT email FROM {source}")
    with pytest.raises(SearchCryptError, match=r"the view (tenant\.)?emails uses email"):
        tenant.migrate("upgrade")
    assert "city" not in project.columns(schema=tenant.name)


def test_a_placeholder_is_translated_once_and_keeps_its_history(project, tenant):
    tenant.engine = project.engine.execution_options(
        schema_translate_map={"each": tenant.name, tenant.name: tenant.name + "_other"}
    )
    project.edit_env("config.attributes['schema']", "None")
    project.write_revision(
        "searchcrypt.add_column('patient', sa.Column('secret', EncryptedString(), BlindIndex()),"
        " schema='each', fill='x')"
    )
    copy = "searchcrypt.copy_column('patient', source='email', target='secret', schema='each')"
    project.write_revision(copy)
    tenant.migrate("upgrade")
    secret = "Column('secret', EncryptedString(), BlindIndex())"
    patient = project.declare(table(secret, "schema='each'")).patient
    assert tenant.execute(select(patient.c.id).where(patient.c.secret == "ada@x.org")) == [(1,)]

    project.write_revision(copy)
    configure(Keyring({1: bytes(range(7, 39))}))
    with pytest.raises(SearchCryptError, match="these keys do not decrypt"):
        tenant.migrate("upgrade")
