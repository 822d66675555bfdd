"""A rename keeps the data readable, and one that looks like a drop and an add loses nothing."""

import pytest

from sqla_searchcrypt import SearchCryptError
from tests.support.projects import table

PIN = "key_name=('patient', 'email')"


def model(column, pin="", name="patient", extra=""):
    source = f"both = CompoundIndex({column!r}, 'age', name='both')\n" + table(
        f"Column({column!r}, EncryptedString({pin}), BlindIndex(bits=256),"
        f" BlindIndex('first', bits=3, transform=transforms.first_character), {extra})",
        f"Column('age', OPEInteger({pin.replace('email', 'age')}))",
        f"Index('by_address', 'id', {column!r})",
        "both",
        name=name,
    )
    return source + f"patient = {name}"


def start(project):
    project.migrate_to(model("email"))
    project.insert([{"id": 1, "email": "a@b", "age": 3}, {"id": 2, "email": "c@d", "age": 4}])


def check(project, column):
    assert project.ids(project.models.patient.c[column] == "c@d") == [2]
    assert project.ids(project.models.patient.c[column].by("first") == "a") == [1]
    assert project.ids(project.models.both == ("a@b", 3)) == [1]


def test_a_pinned_column_is_renamed_and_no_row_is_rewritten(project):
    start(project)
    stored = project.execute("SELECT email, email_bidx FROM patient ORDER BY id")

    script = project.migrate_to(model("mail", PIN, extra="nullable=False"))

    assert "searchcrypt.rename_column(" in script
    assert "add_index" not in script
    assert project.execute("SELECT mail, mail_bidx FROM patient ORDER BY id") == stored
    check(project, "mail")
    project.downgrade()
    project.script.unlink()
    project.declare(model("email"))
    project.assert_settled()
    check(project, "email")


def test_an_unpinned_rename_is_refused_with_the_pin_to_use(sqlite_project):
    start(sqlite_project)
    sqlite_project.declare(model("mail"))
    with pytest.raises(SearchCryptError) as refused:
        sqlite_project.autogenerate()
    assert f"declare mail with {PIN}" in str(refused.value)


def test_renaming_a_plain_column_while_encrypting_it_is_refused(sqlite_project):
    sqlite_project.migrate_to(table("Column('email', Text)"))
    sqlite_project.declare(table("Column('mail', EncryptedString())"))
    with pytest.raises(SearchCryptError, match="would lose the values of email"):
        sqlite_project.autogenerate()


def test_a_rename_tells_the_pin_and_a_model_without_it_gets_new_keys(sqlite_project, capsys):
    project = sqlite_project
    project.migrate_to(table("Column('email', EncryptedString())"))
    project.insert([{"id": 1, "email": "a@b"}])
    project.write_revision(
        "searchcrypt.rename_column('patient', sa.Column('email', EncryptedString()),"
        " new_name='mail')"
    )
    project.upgrade()
    assert PIN in capsys.readouterr().err

    assert "reencrypt_column" in project.migrate_to(table("Column('mail', EncryptedString())"))
    assert project.rows() == [{"id": 1, "mail": "a@b"}]


def test_a_table_is_renamed_by_the_call_that_the_refusal_gives(project, capsys):
    start(project)
    project.declare(model("email", PIN, name="person"))
    call = "searchcrypt.rename_table('patient', new_name='person')"
    with pytest.raises(SearchCryptError) as refused:
        project.autogenerate()
    assert call in str(refused.value)

    project.write_revision(call, "searchcrypt.rename_table('person', new_name='patient')")
    project.upgrade()
    assert "key_name=('patient'," in capsys.readouterr().err
    project.assert_settled()
    check(project, "email")
    project.downgrade()
    project.script.unlink()
    project.declare(model("email"))
    project.assert_settled()


def test_alembics_own_renames_are_followed(sqlite_project):
    project = sqlite_project
    project.migrate_to(table("Column('email', EncryptedString(), BlindIndex())"))
    project.insert([{"id": 1, "email": "a@b"}])
    project.write_revision("""
        op.rename_table("patient", "person")
        with op.batch_alter_table("person") as batch:
            batch.alter_column("email", new_column_name="mail")
    """)
    project.upgrade()

    source = table("Column('mail', EncryptedString(), BlindIndex())", name="person")
    project.migrate_to(source + "patient = person")
    assert project.ids(project.models.patient.c.mail == "a@b") == [1]
