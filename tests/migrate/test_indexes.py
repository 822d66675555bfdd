"""Adding, changing and dropping indexes."""

import sys

import pytest
from sqlalchemy.exc import IntegrityError

from sqla_searchcrypt import Keyring, SearchCryptError, configure
from tests.support.projects import table
from tests.support.rings import KEY_1, KEY_2

ROWS = [{"id": n, "name": f"Name{n}", "age": n % 7 or None} for n in range(1, 31)]


def model(on_name="", on_age="", extra=()):
    return table(
        f"Column('name', EncryptedString(), {on_name})",
        f"Column('age', Encrypted(SmallInteger()), {on_age})",
        *extra,
    )


def test_added_indexes_are_filled_and_dropped_ones_come_back(project):
    project.migrate_to(model())
    project.insert(ROWS)
    indexed = "both = CompoundIndex('name', 'age', bits=4)\n" + model(
        "BlindIndex(bits=2)", "RangeIndex()", ["both"]
    )

    def check():
        patient = project.models.patient
        assert project.ids(patient.c.name == "Name9") == [9]
        assert project.ids(patient.c.age > 5) == [6, 13, 20, 27]
        assert project.ids(project.models.both == ("Name8", 1)) == [8]

    project.migrate_to(indexed)
    check()
    project.migrate_to(model())
    assert project.columns() == {"id", "name", "age"}
    project.downgrade()
    project.declare(indexed)
    check()


def test_each_change_of_settings_rebuilds_the_index_and_can_be_undone(project):
    versions = [
        "bits=9",
        "bits=10",  # the same number of bytes
        "bits=10, transform=transforms.casefold",
        "bits=10, transform=transforms.lowercase",
        "bits=10, transform=transforms.lowercase, key_id=2",
        "unique=True, transform=str.upper",
    ]
    ring = Keyring({1: KEY_1, 2: KEY_2})
    project.migrate_to(model(f"BlindIndex({versions[0]})"))
    project.insert(ROWS)

    def check():
        assert project.ids(project.models.patient.c.name == "Name9") == [9]

    for settings in versions[1:]:
        project.declare(model(f"BlindIndex({settings})"))
        assert "searchcrypt.add_index(" in project.autogenerate()
        configure(ring)
        project.upgrade()
        project.assert_settled()
        check()
    for settings in versions[-2::-1]:
        project.downgrade()
        project.declare(model(f"BlindIndex({settings})"))
        check()


def test_a_constraint_on_a_rebuilt_sibling_stays_in_force(project):
    def source(settings):
        unique = ["Column('org', Integer)", "UniqueConstraint('org', 'name')"]
        return model(f"BlindIndex(bits=256, {settings})", extra=unique)

    project.migrate_to(source(""))
    project.insert([row | {"org": 1} for row in ROWS])
    project.migrate_to(source("transform=transforms.casefold"))
    with pytest.raises(IntegrityError):
        project.insert([{"id": 99, "org": 1, "name": "NAME1"}])
    project.downgrade()
    project.declare(source(""))
    with pytest.raises(IntegrityError):
        project.insert([{"id": 99, "org": 1, "name": "Name1"}])


def test_a_compound_index_follows_a_member_that_is_re_encrypted(project):
    def source(type_):
        columns = (f"Column('name', {type_})", "Column('age', OPEInteger(8, column='by_age'))")
        return "both = CompoundIndex('name', 'age', unique=True)\n" + table(*columns, "both")

    project.migrate_to(source("EncryptedString()"))
    project.insert(ROWS)
    project.migrate_to(source("EncryptedString(key_name=('a', 'b'))"))
    assert project.ids(project.models.both == ("Name8", 1)) == [8]
    project.downgrade()
    project.declare(source("EncryptedString()"))
    assert project.ids(project.models.both == ("Name8", 1)) == [8]


def test_mapped_classes_with_a_compound_index_and_an_external_key(project):
    source = """
        from sqlalchemy.orm import *
        class Base(DeclarativeBase):
            metadata = metadata
        class Patient(Base):
            __tablename__ = "patient"
            id = mapped_column({}, primary_key=True)
            full_name = mapped_column("name", {})
            age = mapped_column({})
            {}
        patient = Patient.__table__
    """
    project.migrate_to(source.format("Integer", "String(20)", "Integer", ""))
    project.insert(ROWS)
    compound = "who = CompoundIndex('full_name', 'age', transforms={'full_name': str.lower})"
    project.migrate_to(
        source.format("ExternalUUID()", "EncryptedString()", "OPEInteger()", compound)
    )
    assert project.ids(project.models.Patient.who == ("NAME8", 1)) == [project.rows()[7]["id"]]


def test_a_standby_index_is_added_empty_and_filled_when_it_goes_live(project):
    project.migrate_to(model())
    project.insert(ROWS)

    project.migrate_to(model("BlindIndex(standby=True)"))
    assert project.execute("SELECT count(name_bidx) FROM patient") == [(0,)]

    script = project.migrate_to(model("BlindIndex()"))
    assert "fill_index" in script
    assert "begin()" not in script
    assert project.ids(project.models.patient.c.name == "Name9") == [9]


def test_an_index_moves_to_a_new_key_through_a_second_sibling(project):
    old, new = "BlindIndex(bits=256)", "BlindIndex(bits=256, key_id=2, column='name_2'{})"
    unique = ["Column('org', Integer)", "UniqueConstraint('org', 'name')"]
    ring = Keyring({1: KEY_1, 2: KEY_2})
    project.migrate_to(model(old, extra=unique))
    project.insert([row | {"org": 1} for row in ROWS])

    for indexes in ([old, new.format(", standby=True")], [new.format(""), old], [new.format("")]):
        project.declare(model(", ".join(indexes), extra=unique))
        project.autogenerate()
        configure(ring)
        project.upgrade()
        project.assert_settled()
        assert project.ids(project.models.patient.c.name == "Name9") == [9]
        with pytest.raises(IntegrityError):
            project.insert([{"id": 99, "org": 1, "name": "Name1"}])
    assert "name_bidx" not in project.columns()


def test_fill_index_refuses_settings_that_the_database_does_not_have(sqlite_project):
    sqlite_project.migrate_to(model("BlindIndex(bits=9)"))
    sqlite_project.write_revision(
        "searchcrypt.fill_index('patient', BlindIndex(bits=10), on={'name': EncryptedString()})"
    )
    with pytest.raises(SearchCryptError, match="no index in name_bidx with these settings"):
        sqlite_project.upgrade()


def test_rows_that_a_unique_index_would_merge_are_named(project):
    project.migrate_to(model())
    project.insert([*ROWS, {"id": 77, "name": "NAME5", "age": 1}])
    with pytest.raises(SearchCryptError, match="id = 5 and with id = 77") as stopped:
        project.migrate_to(model("BlindIndex(unique=True, transform=transforms.casefold)"))
    assert "name5" not in str(stopped.value).lower()
    assert project.columns() == {"id", "name", "age"}

    project.execute("DELETE FROM patient WHERE id = 77")
    project.upgrade()
    assert project.ids(project.models.patient.c.name == "nAmE5") == [5]


@pytest.fixture
def write_rules(tmp_path, monkeypatch):
    """Writes the application's module `rules`, which has no models."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(source):
        sys.modules.pop("rules", None)
        (tmp_path / "rules.py").write_text(source)

    yield write
    sys.modules.pop("rules", None)


def test_a_transform_is_imported_by_its_path_and_an_edit_to_it_is_noticed(
    sqlite_project, write_rules
):
    project, source = sqlite_project, "import rules\n" + model("BlindIndex(transform=rules.tidy)")
    write_rules("def tidy(text): return text.strip()")
    assert "import rules" in project.migrate_to(source)
    project.insert(ROWS)

    write_rules("def tidy(text): return text.strip().lower()")
    assert "add_index" in project.migrate_to(source)
    assert project.ids(project.models.patient.c.name == " NAME9") == [9]


def test_a_transform_of_an_enum_is_given_its_members(sqlite_project, write_rules):
    project = sqlite_project
    write_rules(
        "import enum\nclass Ward(enum.Enum):\n A = 10\n B = 11\n C = 20\n"
        "def floor(ward): return ward.value // 10"
    )
    project.migrate_to("import rules\n" + table("Column('ward', Enum(rules.Ward))"))
    project.insert([{"id": n, "ward": ward} for n, ward in enumerate("ABC", 1)])
    column = "Column('ward', Encrypted(Enum(rules.Ward)), BlindIndex(transform=rules.floor))"
    project.migrate_to("import rules\n" + table(column))
    assert project.ids(project.models.patient.c.ward == project.models.rules.Ward.A) == [1, 2]


@pytest.mark.parametrize("transform", ["lambda text: text", "tidy"])
def test_a_transform_among_the_models_is_refused_with_the_way_out(sqlite_project, transform):
    sqlite_project.declare(
        "def tidy(text): return text\n" + model(f"BlindIndex(transform={transform})")
    )
    with pytest.raises(SearchCryptError, match=r"patient\.name.*a module that has no models"):
        sqlite_project.autogenerate()
    assert sqlite_project.revisions() == 0
