"""The recipe for a table that cannot stop, from the files that ship as its template."""

import itertools
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
from sqlalchemy import select
from sqlalchemy.orm import Session

from sqla_searchcrypt import Keyring, SearchCryptError, tenant
from tests.support.projects import table

STAGES = Path(__file__).parents[2] / "migrations_templates" / "staged"


def release(project, stage):
    """Returns the model of that release."""
    source = (STAGES / f"{stage}.py").read_text()
    return project.declare(source + "metadata = Base.metadata\npatient = Patient.__table__").Patient


def write(project, model, expected, id_, email):
    with Session(project.engine) as session, session.begin():
        session.merge(model(id=id_, email=email))
    expected[id_] = email


@contextmanager
def writing(project, model, expected):
    """Changes and adds rows on another connection, before the block and throughout."""
    stop, started, failures = threading.Event(), threading.Event(), []

    def work():
        try:
            for n in itertools.takewhile(lambda _: not stop.wait(0.002), itertools.count()):
                write(project, model, expected, n * 37 % 700 + 1, f"changed{n}@x")
                started.set()
        except Exception as error:
            failures.append(error)
            started.set()

    thread = threading.Thread(target=work)
    thread.start()
    started.wait()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    assert not failures


def start(project):
    project.migrate_to(table("Column('email', String(200), nullable=False)"))
    expected = {n: f"person{n}@x" for n in range(1, 601)}
    project.insert([{"id": n, "email": email} for n, email in expected.items()])
    model = release(project, "write_both")
    project.autogenerate()
    project.upgrade()
    backfill = (STAGES / "backfill.py").read_text().partition("def upgrade() -> None:\n")[2]
    project.write_revision(backfill.partition("\n\n")[0])
    return model, expected


def test_a_table_is_encrypted_while_it_is_written_to(project):
    writes_both, expected = start(project)
    with writing(project, writes_both, expected):
        project.upgrade()

    switched = release(project, "switch")
    project.autogenerate()
    project.upgrade()
    write(project, writes_both, expected, 5, "by the old release")
    write(project, switched, expected, 6, "by the new release")

    last = release(project, "drop")
    assert "searchcrypt.drop_plaintext(" in project.autogenerate()
    write(project, last, expected, 7, "only encrypted")
    write(project, last, expected, 9000, "never plain")
    with pytest.raises(SearchCryptError, match=r"id = 7: .*accept_changes"):
        project.upgrade()
    project.edit_script(
        "drop_plaintext('patient',", "drop_plaintext('patient', accept_changes=True,"
    )
    project.upgrade()
    project.assert_settled()

    assert project.columns() == {"id", "email_encrypted", "email_encrypted_bidx"}
    found = project.execute(select(last.id, last.email).where(last.email.in_(expected.values())))
    assert dict(found) == expected
    project.downgrade()
    assert dict(project.execute("SELECT id, email FROM patient")) == expected


@pytest.mark.parametrize("where", ['sa.column("id") % 2 == number', 'f"id % 2 = {number}"'])
def test_each_tenants_rows_are_copied_under_its_own_keys(sqlite_project, where):
    project = sqlite_project
    model, _ = start(project)
    project.script.unlink()
    project.write_revision(f"""
        for number in (0, 1):
            with tenant(Keyring({{1: bytes([number + 1, *range(31)])}})):
                searchcrypt.copy_column(
                    "patient", source="email", target="email_encrypted",
                    where={where})
    """)
    project.upgrade()
    project.assert_settled()

    with tenant(Keyring({1: bytes([2, *range(31)])})):
        assert project.ids(model.email_encrypted.in_(["person1@x", "person2@x"])) == [1]


def test_a_row_that_was_never_copied_keeps_its_plaintext(sqlite_project):
    project = sqlite_project
    start(project)
    project.upgrade()
    for (name,) in project.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'"):
        project.execute(f"DROP TRIGGER {name}")  # as after a copy by release 0.2
    project.execute("INSERT INTO patient (id, email) VALUES (999, 'written by a forgotten job')")
    project.write_revision("""
        searchcrypt.drop_plaintext(
            "patient", source="email", target="email_encrypted", accept_changes=True)
    """)
    with pytest.raises(SearchCryptError, match=r"id = 999: .*email_encrypted lacks"):
        project.upgrade()
    assert "email" in project.columns()
