"""A new encrypted column whose plain type would have ignored case."""

import warnings

import pytest

from tests.support.projects import table

PRELUDE = """
from sqlalchemy.dialects.postgresql import CITEXT
class Email(TypeDecorator):
    impl = String(60)
    def load_dialect_impl(self, dialect):
        return dialect.type_descriptor(CITEXT() if dialect.name == "postgresql" else NOCASE)
NOCASE = String(60, collation="NOCASE")
class Wrapped(TypeDecorator):
    impl = String(60).with_variant(NOCASE, "sqlite")
"""
VARIANT = "String(60).with_variant(CITEXT(), 'postgresql')"


def email(type_, index="BlindIndex()"):
    return PRELUDE + table(f"Column('email', Encrypted({type_}), {index})")


@pytest.mark.parametrize("type_", ["Email()", "Wrapped()", VARIANT])
def test_create_all_warns(project, type_):
    with pytest.warns(UserWarning, match=r"patient\.email: .*ignore case.*transforms\.casefold"):
        project.declare(email(type_)).metadata.create_all(project.engine)


@pytest.mark.parametrize("before", ["", table()], ids=["new table", "new column"])
def test_autogenerate_warns_once(project, capsys, before):
    project.migrate_to(before)
    project.migrate_to(email("Email()"))
    assert capsys.readouterr().err.count("warning: patient.email: its type has a collation") == 1


def test_a_scan_gets_advice_that_it_can_follow(sqlite_project):
    with pytest.warns(UserWarning, match=r"Scan\(order=str\.casefold\)"):
        sqlite_project.declare(email(VARIANT, "Scan()")).metadata.create_all(sqlite_project.engine)


@pytest.mark.parametrize(
    ("type_", "index"),
    [
        (VARIANT, "BlindIndex(transform=transforms.casefold)"),
        (VARIANT, "BlindIndex(transform=transforms.exact)"),
        (VARIANT, ""),
        ("String(60).with_variant(String(60, collation='utf8mb4_bin'), 'mysql')", "BlindIndex()"),
    ],
)
def test_there_is_no_warning_where_nothing_is_lost(sqlite_project, type_, index):
    with warnings.catch_warnings(action="error"):
        sqlite_project.declare(email(type_, index)).metadata.create_all(sqlite_project.engine)
