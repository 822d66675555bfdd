"""PostgreSQL's partitions and child tables, each with a model of its own."""

import pytest
from alembic.util import CommandError
from sqlalchemy import inspect

from sqla_searchcrypt import SchemaError, check_database

pytestmark = pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)

PIN = "key_name=('patient', 'email')"
ENCRYPTED = f"EncryptedString({PIN}), BlindIndex(bits=256)"
# The partitions' names sort before and after their parent's.
PARTITIONED = """
CREATE TABLE patient (id int PRIMARY KEY, email text) PARTITION BY RANGE (id);
CREATE TABLE early PARTITION OF patient FOR VALUES FROM (0) TO (10);
CREATE TABLE rest PARTITION OF patient DEFAULT PARTITION BY HASH (id);
CREATE TABLE rest_0 PARTITION OF rest FOR VALUES WITH (MODULUS 1, REMAINDER 0);
CREATE INDEX patient_email_idx ON patient (email);
ALTER TABLE patient ADD UNIQUE (id, email);
INSERT INTO patient VALUES (1, 'a@x'), (11, 'b@x')
"""


def models(parent, partitions, early=""):
    def model(name, email, more=""):
        return (
            f"{name} = Table('{name}', metadata,"
            f" Column('id', Integer, primary_key=True, autoincrement=False),"
            f" Column('email', {email}), Index('{name}_email_idx', 'email'),"
            f" UniqueConstraint('id', 'email', name='{name}_id_email_key'), {more})\n"
        )

    others = model("rest", partitions) + model("rest_0", partitions)
    return model("patient", parent) + model("early", partitions, early) + others


@pytest.fixture
def partitioned(project):
    project.run_sql(PARTITIONED)
    project.declare(models("Text", "Text"))
    project.assert_settled()
    return project


def test_partitions_follow_their_parent(partitioned):
    project, before = partitioned, partitioned.rows()
    ranked = f"{ENCRYPTED}, TextIndex()"
    for email in (ENCRYPTED, ranked):
        assert "early" not in project.migrate_to(models(email, email))
        assert project.rows() == before
        check_database(project.engine, project.models.metadata)
    project.insert([{"id": 2, "email": "c@x"}], into=project.models.early)
    assert project.ids(project.models.patient.c.email == "c@x") == [2]
    assert project.rows(project.models.rest_0) == before[1:]

    project.migrate_to(models("Text", "Text"))
    project.downgrade("base")
    assert [row["email"] for row in project.rows()] == ["a@x", "c@x", "b@x"]


@pytest.mark.parametrize(
    "email",
    [
        "EncryptedString(), BlindIndex(bits=256)",
        f"EncryptedString({PIN}), BlindIndex(bits=256), TextIndex()",
    ],
)
def test_a_partition_with_other_keys_or_indexes_stops(partitioned, email):
    partitioned.declare(models("EncryptedString(), BlindIndex(bits=256)", email))
    with pytest.raises(CommandError, match=r"early\.email: it is inherited from patient") as stop:
        partitioned.autogenerate()
    assert PIN in str(stop.value)
    partitioned.migrate_to(models("EncryptedString(), BlindIndex(bits=256)", ENCRYPTED))


def test_a_partition_that_is_left_plain_gets_a_warning(partitioned, capsys):
    before = partitioned.rows()
    partitioned.migrate_to(models(ENCRYPTED, "Text"))
    assert "warning: early.email: patient encrypts it" in capsys.readouterr().err
    assert partitioned.rows() == before


def test_a_check_still_finds_a_partition_with_another_index(partitioned):
    partitioned.migrate_to(models(ENCRYPTED, ENCRYPTED))
    partitioned.declare(
        models(ENCRYPTED, ENCRYPTED.replace("256", "256, transform=transforms.casefold"))
    )
    with pytest.raises(SchemaError, match=r"early\.email_bidx: the B-tree"):
        check_database(partitioned.engine, partitioned.models.metadata)


def test_a_partition_alone_is_not_encrypted(partitioned):
    partitioned.declare(models("Text", ENCRYPTED))
    with pytest.raises(CommandError, match=r"early\.email: .*declare it just as patient does"):
        partitioned.autogenerate()


def test_a_partition_keeps_an_index_of_its_own(partitioned):
    partitioned.migrate_to(models(ENCRYPTED, ENCRYPTED, "Index('own', 'email', unique=True)"))
    indexes = inspect(partitioned.engine).get_indexes("early")
    assert [i["column_names"] for i in indexes if i["name"] == "own"] == [["email_bidx"]]
    partitioned.downgrade()


def test_a_child_table_gets_its_own_tree_and_keeps_its_own_columns(project):
    project.run_sql(
        "CREATE TABLE patient (id int PRIMARY KEY, email text);"
        "CREATE TABLE child (note text, PRIMARY KEY (id)) INHERITS (patient);"
        "INSERT INTO child VALUES (1, 'a@x', 'shy')"
    )
    shared = f"Column('id', Integer, primary_key=True), Column('email', {ENCRYPTED})"
    project.migrate_to(
        f"patient = Table('patient', metadata, {shared})\n"
        f"child = Table('child', metadata, {shared}, Column('note', EncryptedString()))"
    )
    assert project.rows(project.models.child) == [{"id": 1, "email": "a@x", "note": "shy"}]
    assert len(inspect(project.engine).get_indexes("child")) == 1
    project.downgrade()
    assert project.execute("SELECT email, note FROM child") == [("a@x", "shy")]
