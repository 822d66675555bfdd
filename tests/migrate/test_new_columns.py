"""An encrypted column that a revision adds to a table with rows, or makes of a plain one."""

import datetime
from decimal import Decimal

import pytest
from sqlalchemy.exc import DBAPIError

from sqla_searchcrypt import SearchCryptError
from tests.support.projects import table
from tests.support.schemas import dump

IMPORTS = """
import datetime, decimal, enum, uuid
from sqlalchemy_utils import EmailType
Size = enum.Enum('Size', 'small large')
"""


def test_a_constant_default_fills_the_rows(project):
    project.migrate_to(table())
    project.insert([{"id": 1}, {"id": 2}])
    columns = {
        "plan": ("EncryptedString(), BlindIndex()", "'100% :free'", "100% :free"),
        "visits": ("OPEInteger()", "0", 0),
        "fee": ("Encrypted(Numeric(6, 2))", "decimal.Decimal('1.5')", Decimal("1.50")),
        "since": ("Encrypted(Date)", "datetime.date(2001, 2, 3)", datetime.date(2001, 2, 3)),
        "notes": ("Encrypted(JSON)", "dict", {}),
        "tags": ("Encrypted(JSON)", "list", []),
        "blank": ("Encrypted(JSON)", "JSON.NULL", None),
        "email": ("Encrypted(EmailType), BlindIndex()", "'Ada@X'", "ada@x"),
        "wait": ("Encrypted(Interval)", "datetime.timedelta(3)", datetime.timedelta(3)),
    }
    declared = [
        f"Column({name!r}, {type_}, default={default}, nullable=False)"
        for name, (type_, default, _) in columns.items()
    ]
    size = "Column('size', Encrypted(Enum(Size)), default=Size.large, nullable=False)"
    optional = "Column('nick', EncryptedString(), default='x')"
    served = "Column('level', Encrypted(Integer), server_default='7')"
    project.migrate_to(IMPORTS + table(*declared, size, optional, served))

    values = {name: value for name, (_, _, value) in columns.items()}
    values |= {"size": project.models.Size.large, "nick": None, "level": 7}
    assert project.rows() == [{"id": n} | values for n in (1, 2)]
    patient = project.models.patient
    assert project.ids((patient.c.plan == "100% :free") & (patient.c.visits < 1)) == [1, 2]
    assert project.ids(patient.c.email == "ADA@x") == [1, 2]
    assert len(set(project.execute("SELECT plan FROM patient"))) == 2
    project.downgrade()
    assert project.columns() == {"id"}


def test_a_default_that_varies_stops_the_revision_before_it_starts(project):
    project.migrate_to(table())
    project.insert([{"id": 1}])
    before = dump(project.engine)
    token = "Column('token', Encrypted(Uuid), default=uuid.uuid4, nullable=False)"
    with pytest.raises(SearchCryptError, match=r"patient\.token: the table has rows.*fill="):
        project.migrate_to(IMPORTS + table("Column('city', Text)", token))
    assert dump(project.engine) == before


def test_the_database_rejects_plaintext_after_each_kind_of_change(project):
    def rejects(name):
        with pytest.raises(DBAPIError, match=r"(?i)check|constraint"):
            project.execute(f"UPDATE patient SET {name} = 'plaintext'")

    project.migrate_to(table("Column('email', Text, nullable=False)"))
    project.insert([{"id": 1, "email": "a@b"}])
    before, phone = dump(project.engine), "Column('phone', EncryptedString())"
    project.migrate_to(table("Column('email', EncryptedString(), nullable=False)", phone))
    rejects("email")
    rejects("phone")
    project.migrate_to(table("Column('email', EncryptedString(), comment='5% :x')", phone))
    rejects("email")
    boring = "EncryptedString(backend='boring', key_name=('patient', 'email')), nullable=False"
    for name in ("email", "mail"):
        project.migrate_to(table(f"Column({name!r}, {boring})", phone))
        rejects(name)
        assert project.rows() == [{"id": 1, name: "a@b", "phone": None}]
    project.downgrade("-4")
    assert dump(project.engine) == before


def test_a_batch_on_another_column_keeps_plaintext_out(sqlite_project):
    project, email = sqlite_project, "Column('email', EncryptedString())"
    project.edit_env("connection=connection,", "connection=connection, render_as_batch=True,")
    project.migrate_to(table("Column('city', Text)"))
    project.migrate_to(table("Column('city', Text)", email))
    project.migrate_to(table("Column('city', Text, nullable=False)", email))
    with pytest.raises(DBAPIError, match="CHECK"):
        project.execute("INSERT INTO patient (city, email) VALUES ('Oslo', 'plaintext')")
