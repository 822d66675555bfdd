"""What hangs on a column that is being encrypted, and the names and schemas around it."""

import pytest
from sqlalchemy import inspect
from sqlalchemy.exc import DBAPIError, IntegrityError, SAWarning

from sqla_searchcrypt import SearchCryptError
from tests.support.projects import table

# Passes for a ciphertext on SQLite.
CELL = f"x'01{'00' * 80}'"
CONVENTION = """metadata = MetaData(naming_convention={
    "ix": "ix_%(column_0_label)s", "uq": "uq_%(table_name)s_%(column_0_N_name)s",
    "ck": "ck_%(table_name)s_%(constraint_name)s", "pk": "pk_%(table_name)s",
    "fk": "fk_%(table_name)s_%(column_0_name)s_%(referred_table_name)s"})
"""


@pytest.mark.parametrize("convention", ["", CONVENTION], ids=["unnamed", "convention"])
def test_constraints_move_to_the_siblings_and_back(project, convention):
    def source(email, code, age, *extra):
        return (
            convention
            + table(name="org")
            + table(
                "Column('org_id', ForeignKey('org.id'))",
                f"Column('email', {email}, nullable=False)",
                f"Column('code', {code}, unique=True)",
                f"Column('age', {age}, index=True)",
                "UniqueConstraint('org_id', 'email')",
                *extra,
            )
        )

    plain = source(
        "String(50)",
        "String(9)",
        "Integer, server_default='18'",
        "CheckConstraint('age >= 0', name='born')",
    )
    project.migrate_to(plain)
    project.insert([{"id": 1}, {"id": 2}], into=project.models.org)
    rows = [{"id": n, "org_id": n, "email": "a@b", "code": f"c{n}", "age": n} for n in (1, 2)]
    project.insert(rows)

    def check():
        assert project.rows() == rows
        for clash in ({"email": "a@b", "code": "new"}, {"email": "new", "code": "c1"}):
            with pytest.raises(IntegrityError):
                project.insert([{"id": 3, "org_id": 1, "age": 1} | clash])

    project.migrate_to(
        source(
            "EncryptedString(), BlindIndex(bits=256)",
            "EncryptedString(), BlindIndex(unique=True)",
            "OPEInteger()",
        )
    )
    check()

    project.downgrade()
    project.declare(plain)
    check()
    with pytest.raises(DBAPIError):
        project.insert([{"id": 3, "email": "x", "age": -1}])
    project.insert([{"id": 3, "email": "x"}])
    assert project.rows()[-1]["age"] == 18
    project.upgrade()


def test_a_handwritten_script_cannot_quietly_lose_a_constraint(project):
    project.migrate_to(
        table("Column('email', String(50))", "UniqueConstraint('email', name='one')")
    )
    project.write_revision("""
        searchcrypt.encrypt_column(
            "patient", sa.Column("email", EncryptedString()), existing=sa.Column("email", sa.Text))
    """)
    with pytest.raises(SearchCryptError, match="one uses email; drop it before"):
        project.upgrade()


def test_long_and_awkward_names_in_batch_mode_with_a_composite_key(project):
    project.edit_env("connection=connection,", "connection=connection, render_as_batch=True,")
    long = "a_very_long_name_that_goes_on_and_on_for_quite_a_while"

    def source(type_, *extra):
        return CONVENTION + (
            f"patient = Table({long!r}, metadata, Column('Order', String(9), primary_key=True),"
            f" Column('n', Integer, primary_key=True), Column('{long}_1', {type_}),"
            f" Column('{long}_2', {type_}), Column('100% se:lect', {type_}, nullable=False),"
            f" {', '.join(extra)})"
        )

    project.migrate_to(source("String(9)"))
    values = {f"{long}_1": "x", f"{long}_2": "y", "100% se:lect": "z"}
    rows = [{"Order": order, "n": n} | values for order in "ab" for n in range(15)]
    project.insert(rows)

    project.migrate_to(source("EncryptedString(), BlindIndex()"))
    assert project.rows() == rows
    project.migrate_to(source("EncryptedString(), BlindIndex()", "UniqueConstraint('n', 'Order')"))
    project.downgrade("-2")
    project.declare(source("String(9)"))
    assert project.rows() == rows


def test_a_table_in_another_schema(project, database_name):
    if database_name != "postgresql":
        pytest.skip("only PostgreSQL has schemas within a database")
    project.execute("CREATE SCHEMA ward")
    project.edit_env("connection=connection,", "connection=connection, include_schemas=True,")
    project.migrate_to(table("Column('email', String(50), unique=True)", "schema='ward'"))
    project.insert([{"id": 1, "email": "a@b"}])
    for index in ("unique=True", "bits=3"):
        column = f"Column('email', EncryptedString(), BlindIndex({index}))"
        project.migrate_to(table(column, "schema='ward'"))
        assert project.ids(project.models.patient.c.email == "a@b") == [1]
    project.downgrade("-2")
    assert project.columns(schema="ward") == {"id", "email"}


def test_postgresql_indexes_on_expressions_go_and_come_back(project, database_name):
    if database_name != "postgresql":
        pytest.skip("only PostgreSQL reflects an index on an expression")
    lower = "Index('one', text('lower(email)'), unique=True)"
    partial = "Index('some', 'id', postgresql_where=text('email IS NULL'))"
    project.migrate_to(table("Column('email', Text)", lower, partial))
    project.migrate_to(table("Column('email', EncryptedString())", partial))
    project.downgrade()
    assert {i["name"] for i in inspect(project.engine).get_indexes("patient")} == {"one", "some"}


def test_a_column_that_env_py_filters_out_is_left_alone(sqlite_project):
    project = sqlite_project
    project.migrate_to(table("Column('email', Text)"))
    skip = "include_object=lambda item, name, *rest: name != 'email',"
    project.edit_env("connection=connection,", f"connection=connection, {skip}")
    project.declare(table("Column('email', EncryptedString())"))
    project.assert_settled()


def test_sqlite_keeps_all_else_when_it_rebuilds_a_table(sqlite_project):
    project = sqlite_project
    for sql in (
        "CREATE TABLE patient (id INTEGER PRIMARY KEY AUTOINCREMENT, email TEXT NOT NULL,"
        " city TEXT COLLATE NOCASE CHECK (city <> ''))",
        "CREATE TABLE visit (patient_id REFERENCES patient (id) ON DELETE CASCADE)",
        "CREATE VIEW cities AS SELECT city FROM patient",
        "CREATE TRIGGER welcome AFTER INSERT ON patient"
        " BEGIN INSERT INTO visit VALUES (new.id); END",
        "INSERT INTO patient VALUES (1, 'secret@example.org', 'Oslo'), (9, 'gone', 'Rome')",
        "DELETE FROM patient WHERE id = 9",
    ):
        project.execute(sql)
    project.edit_env(
        "    with connectable.connect() as connection:\n",
        "    with connectable.connect() as connection:\n"
        "        connection.connection.execute('PRAGMA foreign_keys = ON')\n"
        "        connection.connection.execute('PRAGMA secure_delete = OFF')\n",
    )
    project.write_revision("""
        searchcrypt.encrypt_column(
            "patient", sa.Column("email", EncryptedString(), nullable=False),
            existing=sa.Column("email", sa.Text))
    """)
    project.upgrade()

    assert project.execute("SELECT city FROM cities WHERE city = 'OSLO'") == [("Oslo",)]
    project.execute(f"INSERT INTO patient (email) VALUES ({CELL})")
    assert project.execute("SELECT * FROM visit") == [(1,), (9,), (10,)]
    assert inspect(project.engine).get_foreign_keys("visit")[0]["referred_table"] == "patient"
    with pytest.raises(IntegrityError):
        project.execute(f"INSERT INTO patient (email, city) VALUES ({CELL}, '')")
    assert b"secret@example.org" not in (project.folder / "app.db").read_bytes()


def test_sqlite_keeps_what_batch_mode_cannot_reflect(sqlite_project):
    project = sqlite_project
    for sql in (
        "CREATE TABLE patient (id INTEGER PRIMARY KEY AUTOINCREMENT, email TEXT, login TEXT,"
        " city TEXT COLLATE NOCASE, CONSTRAINT one UNIQUE (email))",
        "CREATE UNIQUE INDEX logins ON patient (lower(login))",
        "CREATE TABLE visit (patient_id)",
        "CREATE VIEW cities AS SELECT city FROM patient",
        "CREATE TRIGGER welcome AFTER INSERT ON patient"
        " BEGIN INSERT INTO visit VALUES (new.id); END",
        "INSERT INTO patient VALUES (1, 'a@b', 'ada', 'Oslo'), (9, 'gone', 'bo', 'Rome')",
        "DELETE FROM patient WHERE id = 9",
    ):
        project.execute(sql)
    project.write_revision("""
        searchcrypt.begin()
        with op.batch_alter_table("patient", partial_reordering=[("id", "city")]) as batch_op:
            batch_op.drop_constraint("one")
    """)
    with pytest.warns(SAWarning, match="expression-based index"):
        project.upgrade()

    assert project.execute("SELECT city FROM cities WHERE city = 'OSLO'") == [("Oslo",)]
    project.execute("INSERT INTO patient (email) VALUES ('a@b')")
    assert project.execute("SELECT * FROM visit") == [(1,), (9,), (10,)]
    with pytest.raises(IntegrityError):
        project.execute("INSERT INTO patient (login) VALUES ('ADA')")


@pytest.mark.parametrize("unique", [False, True], ids=["own rebuild", "batch mode"])
def test_sqlite_refuses_a_rebuild_that_would_cascade(sqlite_project, unique):
    project = sqlite_project
    visit = table("Column('of', ForeignKey('patient.id', ondelete='CASCADE'))", name="visit")
    project.migrate_to(table(f"Column('email', Text, nullable=False, unique={unique})") + visit)
    project.insert([{"id": 1, "email": "a@b"}])
    project.insert([{"of": 1}], into=project.models.visit)
    project.edit_env(
        "    with connectable.connect() as connection:\n",
        "    with connectable.connect() as connection:\n"
        "        connection.connection.executescript('PRAGMA foreign_keys = ON; BEGIN')\n",
    )
    with pytest.raises(SearchCryptError, match="turn PRAGMA foreign_keys off"):
        project.migrate_to(table("Column('email', EncryptedString(), nullable=False)") + visit)
    assert project.execute("SELECT count(*) FROM visit") == [(1,)]


def test_a_timestamp_that_the_server_updates_is_kept(project, database_name):
    if database_name not in ("mariadb", "mysql"):
        pytest.skip("only MariaDB and MySQL have ON UPDATE")
    stamp = "server_default=text('CURRENT_TIMESTAMP ON UPDATE CURRENT_TIMESTAMP')"
    changed = f"Column('changed', DateTime, {stamp})"
    project.migrate_to(table("Column('email', Text)", changed))
    project.execute("INSERT INTO patient VALUES (1, 'a@b', '2001-02-03')")
    before = project.rows()
    for index in ("", "BlindIndex()"):
        project.migrate_to(table(f"Column('email', EncryptedString(), {index})", changed))
    assert project.rows() == before
