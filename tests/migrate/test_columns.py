"""New tables and columns, and changes to how a column is stored."""

import datetime as dt
import uuid
from decimal import Decimal

import pytest
from sqlalchemy import func, inspect, null, select
from sqlalchemy.exc import IntegrityError

from sqla_searchcrypt import SearchCryptError
from tests.support.projects import table

EMAILS = [{"id": n, "email": f"Person{n}@example.org"} for n in range(1, 41)]
PLAIN = table("Column('email', String(100), nullable=False)")
SEALED = table(
    "Column('email', EncryptedString(100),"
    " BlindIndex(unique=True, transform=transforms.casefold), nullable=False)"
)


def test_a_new_table_gets_every_kind_of_index(project):
    script = project.migrate_to("""
        clinic = Table("clinic", metadata, Column("id", ExternalUUID(), primary_key=True))
        both = CompoundIndex("ssn", "born", bits=8, transforms={"ssn": transforms.digits_only})
        patient = Table(
            "patient", metadata,
            Column("id", Integer, primary_key=True),
            Column("clinic_id", ForeignKey("clinic.id")),
            Column("email", EncryptedString(backend="boring"), BlindIndex(bits=256)),
            Column("ssn", EncryptedString(11), BlindIndex(expected_rows=100_000),
                   BlindIndex("last4", bits=4, transform=transforms.last_four_digits)),
            Column("pin", EncryptedString(), BlindIndex(slow=Slow(passes=5))),
            Column("income", OPEInteger(32, column="income_order"), comment="yearly"),
            Column("born", Encrypted(Date()), RangeIndex()),
            Column("notes", Encrypted(JSON())),
            both,
            UniqueConstraint("clinic_id", "email"),
            Index("ix_by_income", "clinic_id", "income"),
        )
    """)
    patient, born = project.models.patient, dt.date(1990, 1, 2)
    project.execute(project.models.clinic.insert())
    ((clinic,),) = project.execute(select(project.models.clinic))
    row = {"clinic_id": clinic, "email": "a@b", "ssn": "123-45-6789", "income": 5, "born": born}
    project.insert([row | {"id": 1}])

    assert project.ids(patient.c.ssn.by("last4") == "6789") == [1]
    assert project.ids(project.models.both == ("123456789", born)) == [1]
    assert project.ids(patient.c.income > 4) == [1]
    with pytest.raises(IntegrityError):
        project.insert([row | {"id": 2}])
    assert "models" not in script
    assert "expected_rows" not in script
    project.downgrade()
    assert inspect(project.engine).get_table_names() == ["alembic_version"]


def test_a_populated_column_is_encrypted_and_decrypted_again(project):
    project.migrate_to(PLAIN)
    project.insert(EMAILS)

    script = project.migrate_to(SEALED)

    assert "searchcrypt.encrypt_column(" in script
    assert project.rows() == EMAILS
    assert project.ids(project.models.patient.c.email == "PERSON7@example.org") == [7]
    assert "Person" not in repr([bytes(r[0]) for r in project.execute("SELECT email FROM patient")])
    for bad in ("person7@example.org", None):
        with pytest.raises(IntegrityError):
            project.insert([{"id": 99, "email": bad}])

    assert "searchcrypt.decrypt_column(" in project.migrate_to(PLAIN)
    assert project.rows() == EMAILS

    for source in (SEALED, PLAIN):
        project.downgrade()
        project.declare(source)
        assert project.rows() == EMAILS
    assert project.columns() == {"id", "email"}


TYPES = {
    "words": ("Text()", ["", "Zoë 🔑", "x" * 30_000]),
    "raw": ("LargeBinary()", [b"", b"\x01" * 80, bytes(range(256))]),
    "small": ("SmallInteger()", [0, -32768, 7]),
    "big": ("BigInteger()", [2**63 - 1, -1, 0]),
    "flag": ("Boolean()", [True, False, True]),
    "ratio": ("Double()", [1e-15, 0.1, -2.5e30]),
    "price": ("Numeric(10, 2)", [Decimal("0.10"), Decimal("-5.00"), Decimal("99999999.99")]),
    "born": ("Date()", [dt.date(1900, 1, 1), dt.date(2000, 2, 29), dt.date(1970, 1, 1)]),
    "seen": ("DateTime()", [dt.datetime(2020, 1, 2, 3, 4, n) for n in range(3)]),
    "token": ("Uuid()", [uuid.UUID(f"3f2b8c1e-9d47-4a60-b5e3-7c0a1d94f62{n}") for n in range(3)]),
    "kind": ("Enum('a', 'b', name='kind')", ["a", "b", "a"]),
    "notes": ("JSON()", [{"a": [1, None, "é"]}, "text", None]),
}


def test_every_type_keeps_its_values_and_its_nulls(project):
    plain = table(*(f"Column({n!r}, {type_})" for n, (type_, _) in TYPES.items()))
    project.migrate_to(plain)
    project.insert([{"id": n + 1} | {k: v[n] for k, (_, v) in TYPES.items()} for n in range(3)])
    project.execute(project.models.patient.insert().values(id=4, notes=null()))
    before = project.rows()

    def check():
        assert project.rows() == before
        assert project.ids(project.models.patient.c.notes.is_(None)) == [4]

    project.migrate_to(table(*(f"Column({n!r}, Encrypted({t}))" for n, (t, _) in TYPES.items())))
    check()
    project.migrate_to(plain)
    check()
    project.downgrade("-2")
    check()


@pytest.mark.parametrize(
    "changed",
    [
        "EncryptedString(backend='fips')",
        "EncryptedString(key_name=('people', 'mail'))",
    ],
)
@pytest.mark.parametrize("index", ["", ", BlindIndex(bits=3)"])
def test_a_new_backend_or_key_name_re_encrypts(project, changed, index):
    before = table(f"Column('email', EncryptedString(){index})")
    project.migrate_to(before)
    project.insert(EMAILS)

    assert "reencrypt_column" in project.migrate_to(table(f"Column('email', {changed}{index})"))
    assert project.rows() == EMAILS
    if index:
        assert project.ids(project.models.patient.c.email == "Person3@example.org") == [3]
    project.downgrade()
    project.declare(before)
    assert project.rows() == EMAILS


def test_a_change_of_type_stops_until_the_script_converts(project):
    before = table("Column('code', OPEInteger(16))")
    project.migrate_to(before)
    project.insert([{"id": 1, "code": None}, {"id": 2, "code": 31337}])
    project.declare(table("Column('code', EncryptedString(), BlindIndex())"))
    project.autogenerate()

    with pytest.raises(SearchCryptError, match=r"id = 2: patient.code: expected str") as stopped:
        project.upgrade()
    assert "31337" not in str(stopped.value)
    assert project.columns() == {"id", "code", "code_ope"}

    project.edit_script("existing=", "convert=str, existing=")
    project.upgrade()
    project.assert_settled()
    assert project.ids(project.models.patient.c.code == "31337") == [2]


def test_narrower_limits_are_checked_against_the_rows(sqlite_project):
    project = sqlite_project
    project.migrate_to(table("Column('kind', Encrypted(Enum('a', 'b')))"))
    project.insert([{"id": 1, "kind": "a"}, {"id": 2, "kind": "b"}])
    stored = project.execute("SELECT kind FROM patient")

    project.migrate_to(table("Column('kind', Encrypted(Enum('a', 'b', 'c')))"))
    assert project.execute("SELECT kind FROM patient") == stored
    with pytest.raises(SearchCryptError, match=r"id = 2.*not a member"):
        project.migrate_to(table("Column('kind', Encrypted(Enum('a', 'c')))"))


def test_columns_are_added_and_dropped_with_their_siblings(project):
    project.migrate_to(PLAIN)
    project.insert(EMAILS)
    wider = table("Column('email', String(100), nullable=False)", "Column('age', OPEInteger(8))")

    project.migrate_to(wider)
    patient = project.models.patient
    project.execute(patient.update().where(patient.c.id == 3).values(age=40))
    assert project.ids(patient.c.age >= 18) == [3]

    project.migrate_to(PLAIN)
    assert project.columns() == {"id", "email"}
    project.downgrade()
    assert project.columns() == {"id", "email", "age", "age_ope"}


def test_a_required_column_is_not_added_to_rows_that_lack_it(project):
    project.migrate_to(table())
    project.insert([{"id": 1}])
    with pytest.raises(SearchCryptError, match="add the column as nullable"):
        project.migrate_to(SEALED)


def test_a_dropped_table_comes_back_in_a_downgrade(project):
    project.migrate_to(SEALED)
    project.migrate_to("")
    project.downgrade()
    project.script.unlink()
    project.declare(SEALED)
    project.assert_settled()


def test_an_integer_key_becomes_an_external_uuid_with_no_change(project):
    source = """
        clinic = Table("clinic", metadata, Column("id", {}, primary_key=True))
        patient = Table("patient", metadata, Column("id", Integer, primary_key=True),
                        Column("clinic_id", ForeignKey("clinic.id")))
    """
    project.migrate_to(source.format("Integer"))
    project.execute(project.models.clinic.insert())
    project.insert([{"id": 1, "clinic_id": 1}])

    project.declare(source.format("ExternalUUID()"))
    project.assert_settled()
    ((clinic,),) = project.execute(select(project.models.clinic))
    assert isinstance(clinic, uuid.UUID)
    assert project.ids(project.models.patient.c.clinic_id == clinic) == [1]

    project.migrate_to(
        source.format("ExternalUUID()")
        + """
        visit = Table("visit", metadata, Column("id", ExternalUUID("uuid7"), primary_key=True),
                      Column("clinic_id", ForeignKey("clinic.id")))
        """
    )
    visit = project.models.visit
    project.insert([{"clinic_id": clinic}], into=visit)
    assert project.execute(select(func.count()).where(visit.c.clinic_id == clinic)) == [(1,)]
