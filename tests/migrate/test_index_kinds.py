"""Buckets, text filters and shared keys, through migrations and maintenance."""

import sys
from datetime import date, timedelta
from decimal import Decimal

import pytest
from sqlalchemy import text
from sqlalchemy.exc import IntegrityError

from sqla_searchcrypt import Keyring, SearchCryptError, check_database, configure, tenant
from sqla_searchcrypt.cli import main
from tests.support.projects import table
from tests.support.rings import KEY_1, KEY_2, KEY_3

ROWS = [
    {"id": n, "name": f"Name{n}", "age": n % 7 or None, "pay": Decimal(n) / 4}
    | {"born": date(1990, 1, 1) + timedelta(n * 9)}
    for n in range(1, 31)
]


def model(on_name="", age="Encrypted(Integer)", on_pay="", on_born=""):
    return "from datetime import timedelta\nfrom decimal import Decimal\n" + table(
        f"Column('name', EncryptedString(), {on_name})",
        f"Column('age', {age})",
        f"Column('pay', Encrypted(Numeric(6, 2)), {on_pay})",
        f"Column('born', Encrypted(Date), {on_born})",
    )


VERSIONS = [
    model(),
    model(
        "TextIndex(), BlindIndex(bits=256, shared='name')",
        "Encrypted(Integer), RangeIndex(bucket=3)",
        "RangeIndex(bucket=Decimal('2.5'))",
        "RangeIndex(bucket=timedelta(days=30))",
    ),
    model(
        "TextIndex(bits=64), BlindIndex(bits=256, shared='other')",
        "OPEInteger(32, bucket=2)",
        "RangeIndex()",
        "RangeIndex(bucket=timedelta(days=31))",
    ),
    model("BlindIndex(bits=256)", "OPEInteger(32)"),
]


def assert_right(project):
    patient = project.models.patient
    assert project.rows() == ROWS
    assert project.columns() == set(patient.c.keys())
    check_database(project.engine, patient.metadata)


def assert_narrowed_rightly(project):
    c = project.models.patient.c
    assert project.ids(c.name.ilike("%AME3%")) == [3, 30]
    assert project.ids(c.age > 4) == [5, 6, 12, 13, 19, 20, 26, 27]
    assert project.ids(c.pay.between(Decimal("2.2"), 3)) == [9, 10, 11, 12]


def test_they_are_added_changed_and_dropped_both_ways(project):
    project.migrate_to(VERSIONS[0])
    project.insert(ROWS)
    for version in VERSIONS[1:]:
        project.migrate_to(version)
        assert_right(project)
    for version in VERSIONS[-2::-1]:
        project.downgrade()
        project.declare(version)
        assert_right(project)
        if version != VERSIONS[0]:
            assert_narrowed_rightly(project)


@pytest.mark.parametrize("version", VERSIONS[1:3], ids=["declared", "implied"])
def test_a_new_table_has_them(sqlite_project, version):
    sqlite_project.migrate_to(version)
    sqlite_project.insert(ROWS)
    assert_right(sqlite_project)


def test_rotation_keeps_their_terms_and_check_mends_them(project, url, monkeypatch):
    project.migrate_to(VERSIONS[1])
    project.insert(ROWS)
    terms = text("SELECT name_text, name_bidx, age_ope, born_ope FROM patient ORDER BY id")
    before = project.execute(terms)
    configure(Keyring({1: KEY_1, 2: KEY_2}))
    monkeypatch.setattr("sys.path", list(sys.path))

    def run(*arguments):
        where = ["--url", url.render_as_string(hide_password=False), "--models", "models:metadata"]
        return project.command(lambda config: main([*arguments, *where]))

    assert run("rotate") == 0
    for sibling in ("name_text", "age_ope"):
        project.execute(f"UPDATE patient SET {sibling} = substr(born_ope, 1, 9) WHERE id = 3")
        with pytest.raises(SearchCryptError, match=sibling):
            assert_right(project)
        run("check", "--repair")
    assert project.execute(terms) == before
    assert_right(project)


def test_tenants_have_other_terms(sqlite_project):
    sqlite_project.migrate_to(VERSIONS[1])
    for n, key in enumerate((KEY_2, KEY_3)):
        with tenant(Keyring({1: key})):
            sqlite_project.insert([ROWS[0] | {"id": n}])
    first, second = sqlite_project.execute("SELECT name_text, name_bidx, age_ope FROM patient")
    assert all(mine != theirs for mine, theirs in zip(first, second, strict=True))


def test_two_tables_come_to_share_a_key(project):
    def source(index):
        return "".join(table(f"Column('name', {index})", name=name) for name in ("patient", "card"))

    project.migrate_to(source("String(20)"))
    project.insert([{"id": 1, "name": "Ada"}, {"id": 2, "name": "Bob"}])
    project.insert([{"id": 7, "name": "Bob"}], into=project.models.card)
    project.migrate_to(source("EncryptedString(), BlindIndex(bits=256, shared='name')"))
    joined = "SELECT p.id, c.id FROM patient p JOIN card c ON p.name_bidx = c.name_bidx"
    assert project.execute(joined) == [(2, 7)]
    patient, card = project.models.patient, project.models.card
    assert project.ids(patient.c.name == card.c.name) == [2]


@pytest.mark.filterwarnings("ignore:.*expression-based index")
def test_a_unique_index_on_lower_moves_to_the_sibling(project, database_name):
    if database_name == "mariadb":
        pytest.skip("MariaDB has no indexes on expressions")

    def source(type_):
        lowered = "Index('one_each', func.lower(patient.c.name), unique=True)"
        return table(f"Column('name', {type_})") + lowered

    project.declare(source("String(20)")).metadata.create_all(project.engine)
    project.insert([{"id": 1, "name": "Ada"}])
    project.migrate_to(
        source("EncryptedString(), BlindIndex(bits=256, transform=transforms.loose)")
    )
    with pytest.raises(IntegrityError):
        project.insert([{"id": 2, "name": "ADA"}])


def test_they_move_to_a_new_key_with_one_setting(sqlite_project):
    project = sqlite_project
    project.migrate_to(VERSIONS[1])
    project.insert(ROWS)
    for setting in ("1, moving_to=2", "2, moving_from=1", "2"):
        project.declare(f"set_index_key(metadata, {setting})\n{VERSIONS[1]}")
        project.autogenerate()
        configure(Keyring({1: KEY_1, 2: KEY_2}))
        project.upgrade()
        project.assert_settled()
        assert_right(project)
        assert_narrowed_rightly(project)
    assert {"name_k2_text", "name_k2_bidx", "age_k2_ope"} <= project.columns()
