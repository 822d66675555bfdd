"""Scripts are read without running any of them, and their loops and functions are followed."""

import pytest

from sqla_searchcrypt import SearchCryptError
from tests.support.projects import table
from tests.support.schemas import dump

COPY = "searchcrypt.copy_column('patient', source='email', target='secret')"
SECRET = "Column('secret', EncryptedString(), BlindIndex())"
FROM_THE_DATABASE = "op.get_bind().scalars(sa.text(\"SELECT 'a' UNION SELECT 'b'\")).all()"


@pytest.fixture
def filled(project):
    project.migrate_to(table("Column('email', Text)"))
    project.insert([{"email": "ada@x.org"}])
    return project


@pytest.fixture
def small(sqlite_project):
    sqlite_project.migrate_to(table("Column('email', Text)"))
    sqlite_project.insert([{"email": "ada@x.org"}])
    return sqlite_project


def test_an_argument_runs_in_its_turn(filled):
    filled.write_revision("""
        searchcrypt.begin()
        plans = op.create_table("plans", sa.Column("name", sa.Text))
        op.bulk_insert(plans, [{"name": "free"}])
        searchcrypt.add_column(
            "patient", sa.Column("plan", EncryptedString(), nullable=False),
            fill=op.get_bind().scalar(sa.text("SELECT name FROM plans")))
    """)
    filled.upgrade()
    filled.declare(table("Column('plan', EncryptedString())"))
    assert filled.rows() == [{"id": 1, "plan": "free"}]


NOISY = """
def noisy(value):
    print("ran")
    return value

class Settings:
    name = property(lambda self: noisy("b"))

class Noisy(sa.TypeDecorator):
    impl = sa.Text
    def __init__(self):
        super().__init__(noisy(None))

SETTINGS, NAMES = Settings(), iter(["c"])
"""


@pytest.mark.parametrize(
    "statement",
    [
        "searchcrypt.add_column('patient', sa.Column(noisy('a'), EncryptedString()))",
        "searchcrypt.add_column('patient', sa.Column('a', EncryptedString()), fill=noisy('x'))",
        "searchcrypt.add_column('patient', sa.Column('a', EncryptedString(), comment=noisy('x')))",
        "op.add_column('patient', sa.Column(SETTINGS.name, sa.Text))",
        "op.add_column('patient', sa.Column('a', Noisy()))",
        "op.execute(noisy('SELECT 1'))",
        "op.create_index(noisy('ix'), 'patient', ['id'])",
        "for name in NAMES: noisy(name)",
        "(lambda given=noisy(1): given)()",
    ],
)
def test_nothing_runs_twice(small, capsys, statement):
    small.write_revision(
        f"searchcrypt.begin()\n{statement}", imports=NOISY.join(["import sqlalchemy as sa", ""])
    )
    small.write_revision(f"searchcrypt.add_column('patient', sa.{SECRET}, fill='x')")
    small.upgrade()
    small.autogenerate()
    assert capsys.readouterr().out.splitlines().count("ran") == 1


ADD = "searchcrypt.add_column('patient', {})"
LOOPS = {
    "names": "for name in ['secret', 'other']:\n  "
    + ADD.format("sa.Column(name, EncryptedString(), BlindIndex())"),
    "pairs": "kinds = {'sec': 'ret', 'skip': '', 'ot': 'her'}\nfor a, b in kinds.items():\n"
    "  if not b: continue\n  new = sa.Column(f'{a}{b}', EncryptedString(), *[BlindIndex()])\n  "
    + ADD.format("new"),
    "function": "def add(name, index=None):\n  "
    + ADD.format("sa.Column(name, EncryptedString(), index)")
    + "\n[add(name, index=BlindIndex()) for name in 'secret other'.split()]",
}


@pytest.mark.parametrize("loop", LOOPS)
def test_a_loop_in_an_applied_revision_is_followed(filled, loop):
    filled.write_revision(LOOPS[loop])
    filled.write_revision(COPY)
    filled.upgrade()
    models = filled.declare(
        table("Column('email', Text)", SECRET, SECRET.replace("secret", "other"))
    )
    filled.assert_settled()
    assert filled.ids(models.patient.c.secret == "ada@x.org") == [1]
    filled.migrate_to(table("Column('email', Text)", SECRET))
    assert "'other', EncryptedString(), BlindIndex(" in filled.script.read_text()


def test_a_loop_that_cannot_be_followed_blocks_no_upgrade(filled):
    new = ADD.format("sa.Column(name, EncryptedString())")
    filled.write_revision(
        f"for name in {FROM_THE_DATABASE}:\n  {new}\n{ADD.format('sa.' + SECRET)}"
    )
    filled.write_revision(COPY)
    filled.upgrade()
    assert filled.ids(filled.declare(table(SECRET)).patient.c.secret == "ada@x.org") == [1]


def test_a_copy_stops_if_its_target_may_have_other_settings_by_now(small):
    small.write_revision(f"""
        {ADD.format("sa.Column('secret', EncryptedString())")}
        for name in op.get_bind().scalars(sa.text("SELECT 'secret'")).all():
            searchcrypt.reencrypt_column(
                "patient", sa.Column(name, EncryptedString(key_name=("a", "b"))),
                existing=sa.Column(name, EncryptedString()))
    """)
    small.write_revision(COPY)
    with pytest.raises(SearchCryptError, match=r"\.py, line \d+: .*write its arguments out"):
        small.upgrade()


def test_an_obstacle_inside_a_loop_is_found_before_the_first_change(filled):
    filled.run_sql("CREATE VIEW emails AS SELECT email FROM patient")
    filled.write_revision("""
        searchcrypt.begin()
        op.add_column("patient", sa.Column("at", sa.DateTime, server_default=sa.func.now()))
        for name in ["email"]:
            searchcrypt.encrypt_column(
                "patient", sa.Column(name, EncryptedString()), existing=sa.Column(name, sa.Text))
    """)
    before = dump(filled.engine)
    with pytest.raises(SearchCryptError, match="view emails"):
        filled.upgrade()
    assert dump(filled.engine) == before


def test_a_function_of_the_script_may_build_the_column(small):
    helpers = (
        "import sqlalchemy as sa\nclass Email(sa.TypeDecorator):\n  impl = sa.Text\n"
        "def secret(name='secret'):\n  return sa.Column(name, Encrypted(Email()), BlindIndex())"
    )
    small.write_revision(ADD.format("secret()"), imports=helpers)
    small.write_revision(COPY)
    small.upgrade()
    assert small.ids(small.declare(table(SECRET)).patient.c.secret == "ada@x.org") == [1]
