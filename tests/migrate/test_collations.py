"""Encrypting a column whose database ignored case, accents or padding."""

import pytest
from alembic.util import CommandError
from sqlalchemy.exc import IntegrityError

from tests.support.projects import Project, table

ICU = "CREATE COLLATION lax (provider = icu, locale = 'und-u-ks-level1', deterministic = false)"
CITEXT = "CREATE EXTENSION citext"
DECORATED = """
class Email(TypeDecorator):
    impl = String(60)
    def load_dialect_impl(self, dialect):
        return String(60, collation="NOCASE")
"""
IGNORING_CASE = {"sqlite": "varchar(60) COLLATE NOCASE", "postgresql": "citext"}


@pytest.fixture
def project(engine, tmp_path):
    return Project(tmp_path, engine, default_collation=True)


def legacy(project, type_, *statements, value="Ada@x"):
    """A table that no revision made."""
    for statement in statements:
        project.execute(statement)
    project.execute(f"CREATE TABLE patient (id integer NOT NULL PRIMARY KEY, email {type_})")
    project.execute(f"INSERT INTO patient VALUES (1, '{value}')")


def ignoring_case(project, name):
    legacy(project, IGNORING_CASE.get(name, "varchar(60)"), *[CITEXT] * (name == "postgresql"))


def email(options="", *more):
    return table(f"Column('email', EncryptedString(), BlindIndex(unique=True, {options}))", *more)


CASES = [
    ("sqlite", "text COLLATE NOCASE", [], "case"),
    ("sqlite", "COLLATE RTRIM", [], "trailing spaces"),
    ("sqlite", "char(9)", [], None),
    ("postgresql", "citext", [CITEXT], "case"),
    ("postgresql", "address", [CITEXT, "CREATE DOMAIN address AS citext"], "case"),
    ("postgresql", "text COLLATE lax", [ICU], "case and accents"),
    ("postgresql", "char(9)", [], "trailing spaces"),
    ("postgresql", "varchar(9)", [], None),
    ("postgresql", "kind", ["CREATE TYPE kind AS ENUM ('Ada@x')"], None),
    ("mariadb", "varchar(9)", [], "case and accents and trailing spaces"),
    ("mariadb", "varchar(9) CHARACTER SET ascii", [], "case and trailing spaces"),
    ("mariadb", "char(9) COLLATE utf8mb4_nopad_bin", [], "trailing spaces"),
    ("mariadb", "varchar(9) COLLATE utf8mb4_bin", [], None),
    ("mysql", "text COLLATE utf8mb4_0900_ai_ci", [], "case and accents"),
    ("mysql", "varchar(9) COLLATE utf8mb4_0900_as_ci", [], "case"),
    ("mysql", "varchar(9) COLLATE utf8mb4_0900_bin", [], None),
]


@pytest.mark.parametrize(
    ("database_name", "type_", "before", "ignored"), CASES, indirect=["database_name"], ids=str
)
def test_autogenerate_stops_where_something_was_ignored(project, type_, before, ignored):
    legacy(project, type_, *before)
    project.declare(email())
    if ignored is None:
        assert "encrypt_column" in project.autogenerate()
        return
    choices = r"transforms\.casefold.*transforms\.loose.*transforms\.exact"
    with pytest.raises(CommandError, match=rf"patient\.email: .* ignores {ignored} in .*{choices}"):
        project.autogenerate()
    assert project.revisions() == 0


@pytest.mark.parametrize(
    ("transform", "found"),
    [("casefold", [1, 1, 0]), ("loose", [1, 1, 1]), ("exact", [1, 0, 0])],
    ids=str,
)
def test_each_choice_works(project, database_name, capsys, transform, found):
    ignoring_case(project, database_name)
    project.migrate_to(email(f"transform=transforms.{transform}"))
    assert "warning" not in capsys.readouterr().err
    column = project.models.patient.c.email
    assert [len(project.ids(column == text)) for text in ("Ada@x", "ada@x", "\u00e1da@x ")] == found
    if found[1]:
        with pytest.raises(IntegrityError):
            project.insert({"id": 2, "email": "ADA@x"})


def test_a_script_that_is_already_written_warns(project, database_name, capsys):
    ignoring_case(project, database_name)
    project.write_revision(
        "searchcrypt.encrypt_column('patient', sa.Column('email', EncryptedString(),"
        " BlindIndex(unique=True)), existing=sa.Column('email', sa.String(60)))"
    )
    project.upgrade()
    assert "warning: patient.email: the database ignores case" in capsys.readouterr().err
    project.declare(email())
    project.assert_settled()


@pytest.mark.parametrize(
    "type_", ["Email()", "String(60).with_variant(String(60, collation='NOCASE'), 'sqlite')"]
)
def test_a_collation_is_found_behind_the_models_type(sqlite_project, type_):
    sqlite_project.declare(DECORATED + table(f"Column('email', {type_})"))
    sqlite_project.models.metadata.create_all(sqlite_project.engine)
    sqlite_project.declare(DECORATED + table(f"Column('email', Encrypted({type_}), BlindIndex())"))
    with pytest.raises(CommandError, match="ignores case"):
        sqlite_project.autogenerate()


def test_a_compound_index_has_to_choose_too(sqlite_project):
    legacy(sqlite_project, "text COLLATE NOCASE")
    sqlite_project.execute("ALTER TABLE patient ADD name text")
    columns = "Column('email', EncryptedString()), Column('name', EncryptedString())"
    sqlite_project.declare(table(columns, "CompoundIndex('name', 'email')"))
    with pytest.raises(CommandError, match="ignores case"):
        sqlite_project.autogenerate()
    chosen = "CompoundIndex('name', 'email', transforms={'email': transforms.exact})"
    assert "transforms.exact" in sqlite_project.migrate_to(table(columns, chosen))


@pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)
@pytest.mark.parametrize(("type_", "transform"), [("char(9)", "casefold"), ("code", "exact")])
def test_padding_is_taken_off(project, type_, transform):
    legacy(project, type_, "CREATE DOMAIN code AS char(9)")
    project.migrate_to(email(f"transform=transforms.{transform}"))
    assert project.ids(project.models.patient.c.email == "Ada@x") == [1]


@pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)
def test_padding_that_was_encrypted_goes_back_into_a_domain(project):
    legacy(project, "code", "CREATE DOMAIN code AS char(9)")
    project.migrate_to(email("transform=transforms.exact"))
    project.insert({"id": 2, "email": "Bob@x    "})
    project.downgrade()
    assert project.execute("SELECT id FROM patient WHERE email = 'Bob@x'") == [(2,)]


@pytest.mark.parametrize("declared", ["Scan()", "TextIndex()"])
def test_what_takes_no_transform_gets_advice_that_it_can_follow(sqlite_project, capsys, declared):
    project = sqlite_project
    legacy(project, "text COLLATE NOCASE")
    project.migrate_to(table(f"Column('email', EncryptedString(), {declared})"))
    assert "ignores case in it, and once it is encrypted, what Scan()" in capsys.readouterr().err

    advised = "Scan(order=str.casefold), BlindIndex(transform=transforms.casefold)"
    project.migrate_to(table(f"Column('email', EncryptedString(), {declared}, {advised})"))
    column = project.models.patient.c.email
    assert project.ids(column.ilike("ADA%") & (column == "ada@X") & (column > "a")) == [1]


@pytest.mark.parametrize("database_name", ["mariadb", "mysql"], indirect=True)
def test_a_binary_collation_stops_once_a_value_ends_in_a_space(project):
    legacy(project, "varchar(9) COLLATE utf8mb4_bin", value="Ada ")
    project.declare(email())
    with pytest.raises(CommandError, match="ignores trailing spaces"):
        project.autogenerate()


@pytest.mark.parametrize(
    ("database_name", "keys", "stops"),
    [
        ("sqlite", "(email COLLATE NOCASE)", True),
        ("sqlite", "(id, upper(trim(email)))", True),
        ("sqlite", "(lower(id), email) WHERE lower(email) <> ''", False),
        ("postgresql", "(lower(email))", True),
        ("mysql", "((lower(email)))", True),
    ],
    indirect=["database_name"],
)
@pytest.mark.filterwarnings("ignore:.*expression-based index")
def test_a_unique_index_that_ignored_case_has_to_choose(project, database_name, keys, stops):
    legacy(project, "varchar(60)" + " COLLATE utf8mb4_0900_bin" * (database_name == "mysql"))
    project.execute(f"CREATE UNIQUE INDEX one ON patient {keys}")
    if not stops:
        project.migrate_to(email())
        return
    project.declare(email())
    with pytest.raises(CommandError, match=r"patient\.email: the index one ignores case.*casefold"):
        project.autogenerate()
    project.migrate_to(email("transform=transforms.casefold"))
    with pytest.raises(IntegrityError):
        project.insert({"id": 2, "email": "ADA@x"})
