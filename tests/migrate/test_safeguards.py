"""What stops a revision that would otherwise succeed and lose something."""

import re

import pytest
from alembic import command
from sqlalchemy import Engine, event
from sqlalchemy.exc import IntegrityError

from sqla_searchcrypt import Keyring, SearchCryptError, configure
from tests.support.projects import table
from tests.support.rings import KEY_1, KEY_2, RING


def only_on_mysql(database_name):
    if database_name not in ("mariadb", "mysql"):
        pytest.skip("only MariaDB and MySQL do this")


@pytest.mark.parametrize("backend", ["gcm", "boring"])
@pytest.mark.parametrize("stray", [{1: KEY_2}, {2: KEY_2}], ids=["same id", "other id"])
def test_other_keys_than_the_applications_encrypt_nothing(project, backend, stray):
    card = table(f"Column('pin', EncryptedString(backend={backend!r}))", name="card")
    project.migrate_to(card + table("Column('ssn', Text)"))
    project.insert([{"pin": "1234"}], into=project.models.card)
    project.insert([{"id": 1, "ssn": "123"}])
    project.declare(card + table("Column('ssn', EncryptedString(), BlindIndex())"))
    project.autogenerate()

    configure(Keyring(stray))
    with pytest.raises(SearchCryptError, match=r"do not decrypt the values that card\.pin"):
        project.upgrade()
    assert project.execute("SELECT ssn FROM patient") == [("123",)]
    configure(RING)
    project.upgrade()
    assert project.ids(project.models.patient.c.ssn == "123") == [1]


def test_a_copy_under_a_stray_primary_key_overwrites_nothing(sqlite_project):
    project = sqlite_project
    project.migrate_to(table("Column('email', Text)", "Column('sealed', EncryptedString())"))
    project.insert([{"id": 1, "email": "a", "sealed": "a"}])
    configure(Keyring({1: KEY_1, 2: KEY_2}))
    project.insert([{"id": 2, "email": "b", "sealed": "b"}])
    stored = project.execute("SELECT * FROM patient")
    project.write_revision("searchcrypt.copy_column('patient', source='email', target='sealed')")

    configure(Keyring({1: KEY_1, 2: KEY_2[::-1]}))
    with pytest.raises(SearchCryptError, match="the application's keys"):
        project.upgrade()
    assert project.execute("SELECT * FROM patient") == stored


@pytest.fixture
def stopped(project, database_name):
    """A revision that has encrypted `email`, and stopped at `ssn`."""
    only_on_mysql(database_name)
    project.migrate_to(table("Column('email', Text)", "Column('ssn', Text)"))
    project.insert([{"id": 1, "email": "a@b", "ssn": "much too long"}])
    with pytest.raises(SearchCryptError, match="longer"):
        project.migrate_to(
            table(
                "Column('email', EncryptedString(), BlindIndex())",
                "Column('ssn', EncryptedString(9))",
            )
        )
    project.execute("UPDATE patient SET ssn = '123'")
    return project


def test_progress_is_not_believed_of_a_table_that_has_been_made_again(stopped):
    stopped.downgrade("base")
    with pytest.raises(SearchCryptError, match="drop the table searchcrypt_progress"):
        stopped.upgrade()
    stopped.execute("DROP TABLE searchcrypt_progress")
    stopped.upgrade()
    stopped.assert_settled()


def test_no_script_is_generated_from_a_schema_left_part_way(stopped):
    stopped.script.unlink()
    with pytest.raises(SearchCryptError, match="stopped part-way"):
        stopped.autogenerate()


def test_an_edit_to_a_finished_step_is_not_passed_over(stopped):
    stopped.edit_script("bits=16", "bits=8")
    with pytest.raises(SearchCryptError, match="email"):
        stopped.upgrade()
    stopped.edit_script("bits=8", "bits=16")
    stopped.upgrade()
    assert stopped.ids(stopped.models.patient.c.email == "a@b") == [1]


def test_an_index_from_another_branch_is_not_left_to_find_nothing(project):
    project.migrate_to(table("Column('email', EncryptedString(), BlindIndex())"))
    project.write_revision("""
        searchcrypt.reencrypt_column(
            "patient", sa.Column("email", EncryptedString(backend="boring")),
            existing=sa.Column("email", EncryptedString()))
    """)
    with pytest.raises(SearchCryptError, match="email_bidx that this call does not declare"):
        project.upgrade()


def test_a_constraint_that_decrypted_values_break_quotes_none(project):
    project.migrate_to(table("Column('email', String(50), unique=True)"))
    project.migrate_to(table("Column('email', EncryptedString())"))
    project.insert([{"email": "secret@example.org"}] * 2)
    stopped = project.run("downgrade", "-1")
    assert "break a constraint" in stopped.stderr
    assert "secret" not in stopped.stderr + stopped.stdout
    assert "Traceback" not in stopped.stderr


def test_a_view_on_the_column_is_named(project):
    project.migrate_to(table("Column('email', Text)"))
    project.execute("CREATE VIEW addresses AS SELECT email FROM patient")
    with pytest.raises(SearchCryptError, match="addresses"):
        project.migrate_to(table("Column('email', EncryptedString())"))


def test_uniqueness_holds_at_each_moment_of_a_move_to_a_new_key(project, database_name):
    def source(*indexes):
        email = f"Column('email', EncryptedString(), {', '.join(indexes)})"
        return table(email, "Column('org', Integer)", "UniqueConstraint('org', 'email', name='u')")

    old, new = "BlindIndex(bits=256)", "BlindIndex(bits=256, key_id=2, column='email_2'{})"
    project.migrate_to(source(old, new.format(", standby=True")))
    project.declare(source(new.format(""), old))
    script = project.autogenerate()
    assert script.index("fill_index") < script.index("begin()")
    only_on_mysql(database_name)  # the others make the change in one transaction
    configure(Keyring({1: KEY_1, 2: KEY_2}))
    project.insert([{"org": 1, "email": "a@b"}])
    refused = []

    def try_a_duplicate(connection, cursor, statement, *rest):
        if statement.split()[0] in ("ALTER", "CREATE", "DROP"):
            with pytest.raises(IntegrityError):
                project.insert([{"org": 1, "email": "a@b"}])
            refused.append(statement)

    event.listen(Engine, "after_cursor_execute", try_a_duplicate)
    try:
        project.upgrade()
    finally:
        event.remove(Engine, "after_cursor_execute", try_a_duplicate)
    assert any(re.search(r"DROP INDEX u\b", statement) for statement in refused)
    project.assert_settled()
    project.downgrade()


@pytest.mark.parametrize("index", ["BlindIndex()", "BlindIndex(column='lookup')"])
def test_an_empty_table_does_not_pass_for_a_plain_one(project, index):
    project.declare(table(f"Column('email', EncryptedString(), {index})"))
    project.models.metadata.create_all(project.engine)
    project.declare(table("Column('email', String(50))"))
    with pytest.raises(SearchCryptError, match="declare_column"):
        project.autogenerate()


def test_the_options_of_a_copy_are_not_forgotten(sqlite_project):
    project, sealed = sqlite_project, "Column('sealed', EncryptedString())"
    project.migrate_to(table("Column('code', Integer)", sealed))
    project.insert([{"id": 1, "code": 7}])
    names = "'patient', source='code', target='sealed'"
    project.write_revision(f"searchcrypt.copy_column({names}, convert=str)")
    project.upgrade()
    project.declare(table(sealed))
    with pytest.raises(SearchCryptError, match="copied with convert="):
        project.autogenerate()

    project.write_revision(
        f"searchcrypt.drop_plaintext({names}, convert=str)",
        """
        op.add_column("patient", sa.Column("code", sa.Integer))
        searchcrypt.copy_column("patient", source="sealed", target="code")
        """,
    )
    project.upgrade()
    assert project.rows() == [{"id": 1, "sealed": "7"}]
    with pytest.raises(SearchCryptError, match="give that here too"):
        project.downgrade()


def test_a_dropped_plain_column_comes_back_with_its_default(project):
    sealed = "Column('sealed', EncryptedString())"
    project.migrate_to(table("Column('plan', String(9), server_default='free')", sealed))
    project.write_revision("searchcrypt.copy_column('patient', source='plan', target='sealed')")
    project.upgrade()
    project.migrate_to(table(sealed))
    project.downgrade()
    project.insert([{"id": 1, "sealed": "free"}])
    assert project.execute("SELECT plan FROM patient") == [("free",)]


def test_padded_text_is_found_as_before(project):
    project.migrate_to(table("Column('code', CHAR(8))"))
    project.insert([{"id": 1, "code": "AB12"}])
    index = "BlindIndex(transform=transforms.loose)"
    project.migrate_to(table(f"Column('code', EncryptedString(8), {index})"))
    assert project.ids(project.models.patient.c.code == "AB12") == [1]
    project.downgrade()
    assert project.execute("SELECT id FROM patient WHERE code = 'AB12'") == [(1,)]


def test_a_single_float_keeps_all_its_digits(project):
    project.migrate_to(table("Column('ratio', Float)"))
    project.insert(
        [{"id": 1, "ratio": 1234567.0}, {"id": 2, "ratio": 0.1}, {"id": 3, "ratio": None}]
    )
    project.migrate_to(table("Column('ratio', Encrypted(Float))"))
    assert [row["ratio"] for row in project.rows()] == [1234567.0, 0.1, None]
    project.downgrade()
    assert project.execute("SELECT id FROM patient WHERE ratio = 1234567") == [(1,)]


@pytest.mark.parametrize(
    ("type_", "stored"), [("JSON", "'[12345678901234567.89]'"), ("Numeric(12, 2)", "1.239")]
)
def test_a_number_is_rounded_only_on_request(sqlite_project, type_, stored):
    project = sqlite_project
    project.migrate_to(table(f"Column('amount', {type_})"))
    project.execute(f"INSERT INTO patient VALUES (1, {stored})")
    as_read = project.rows()
    with pytest.raises(SearchCryptError, match=r"id = 1: .*convert="):
        project.migrate_to(table(f"Column('amount', Encrypted({type_}))"))
    project.edit_script("existing=", "convert=lambda value: value, existing=")
    project.upgrade()
    assert project.rows() == as_read


def test_integers_do_not_become_stored_uuids(sqlite_project):
    source = "patient = Table('patient', metadata, Column('id', {}, primary_key=True))"
    sqlite_project.migrate_to(source.format("Integer"))
    sqlite_project.declare(source.format("ExternalUUID('uuid7')"))
    with pytest.raises(SearchCryptError, match=r"patient\.id: .*uuid7"):
        sqlite_project.command(command.check)


def test_sqlite_does_not_orphan_rows_while_foreign_keys_are_off(sqlite_project):
    project = sqlite_project
    visit = table("Column('of', ForeignKey('patient.id', ondelete='CASCADE'))", name="visit")
    project.migrate_to(table() + visit)
    project.insert([{"id": 1}])
    project.insert([{"of": 1}], into=project.models.visit)
    project.edit_env(
        "    with connectable.connect() as connection:\n",
        "    with connectable.connect() as connection:\n"
        "        connection.connection.execute('PRAGMA foreign_keys = ON')\n",
    )
    project.write_revision("searchcrypt.begin()\nop.execute('DELETE FROM patient')")
    with pytest.raises(SearchCryptError, match="refer to nothing"):
        project.upgrade()
    assert project.rows() == [{"id": 1}]
