"""Tables that no revision made, as after `create_all`."""

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from sqla_searchcrypt import SearchCryptError
from tests.support.projects import table

ROWS = [{"id": 1, "email": "a@b"}]


def create(project, column, rows=ROWS):
    project.declare(table(f"Column('email', {column})")).metadata.create_all(project.engine)
    if rows:
        project.insert(rows)


def test_a_changed_index_is_rebuilt_but_its_downgrade_is_not_guessed(project):
    create(project, "EncryptedString(), BlindIndex(bits=9)")
    project.assert_settled()

    project.migrate_to(table("Column('email', EncryptedString(), BlindIndex(bits=10))"))
    assert project.ids(project.models.patient.c.email == "a@b") == [1]
    with pytest.raises(NotImplementedError, match=r"old settings of patient\.email_bidx"):
        project.downgrade()
    assert project.ids(project.models.patient.c.email == "a@b") == [1]


def test_a_comparison_with_no_revisions_at_hand_finds_nothing(project):
    create(project, "EncryptedString()")
    with project.engine.connect() as connection:
        context = MigrationContext.configure(connection)
        assert compare_metadata(context, project.models.metadata) == []


def test_a_column_with_no_index_is_checked_and_recorded(project):
    create(project, "EncryptedString()")
    assert "declare_column" in project.migrate_to(table("Column('email', EncryptedString())"))
    project.migrate_to(table("Column('email', Text)"))
    assert project.rows() == ROWS


def test_a_key_name_that_changed_unrecorded_stops_the_script(sqlite_project):
    create(sqlite_project, "EncryptedString()")
    with pytest.raises(SearchCryptError, match=r"id = 1.*key_name"):
        sqlite_project.migrate_to(table("Column('email', EncryptedString(key_name=('a', 'b')))"))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("EncryptedString()", "Text"),
        ("EncryptedString()", "EncryptedString(backend='fips')"),
        ("EncryptedString(backend='fips'), BlindIndex()", "Text"),
    ],
)
def test_ciphertexts_of_unknown_settings_are_not_converted(sqlite_project, before, after):
    create(sqlite_project, before)
    sqlite_project.declare(table(f"Column('email', {after})"))
    with pytest.raises(SearchCryptError, match="declare_column"):
        sqlite_project.autogenerate()


def test_plain_bytes_are_told_from_ciphertexts(project):
    rows = [{"id": 1, "email": b"plain"}]
    create(project, "LargeBinary", rows)
    assert "encrypt_column" in project.migrate_to(table("Column('email', Encrypted(LargeBinary))"))
    assert project.rows() == rows


def test_a_column_is_never_encrypted_twice(sqlite_project):
    create(sqlite_project, "Encrypted(LargeBinary)", [{"id": 1, "email": b"once"}])
    sqlite_project.write_revision("""
        searchcrypt.encrypt_column(
            "patient", sa.Column("email", Encrypted(sa.LargeBinary)),
            existing=sa.Column("email", sa.LargeBinary))
    """)
    with pytest.raises(SearchCryptError, match="already encrypted"):
        sqlite_project.upgrade()


def test_a_call_that_cannot_be_read_back_is_named(sqlite_project):
    sqlite_project.migrate_to(table())
    sqlite_project.write_revision("""
        for name in op.get_bind().scalars(sa.text("SELECT 'email'")).all():
            searchcrypt.add_column("patient", sa.Column(name, EncryptedString()))
    """)
    sqlite_project.upgrade()
    with pytest.raises(SearchCryptError, match=r"\.py, line \d+: .*write its arguments out"):
        sqlite_project.autogenerate()
