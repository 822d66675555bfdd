"""Kills the real `alembic` command in the middle of a revision, and runs the revision again."""

import random
import signal

import pytest
from alembic import command
from alembic.script import ScriptDirectory
from sqlalchemy import inspect

from sqla_searchcrypt import check_database
from tests.support import databases
from tests.support.projects import Project, table

KILLS = 20
ROWS = [
    {"id": n, "org_id": 1, "email": f"Person{n}@x", "scan": b"scan%d" % n, "age": n % 90 or None}
    | {"ssn": f"{n:09}", "note": f"note {n}", "old": n}
    for n in range(1, 201)
]

# Counts the moments just before and after each UPDATE and each piece of DDL. At the chosen one
# the process kills itself; "during" leaves that to a timer, while the statement is under way.
SABOTEUR = """
import os, signal, threading
from sqlalchemy import Engine, event

def _die():
    os.kill(os.getpid(), signal.SIGKILL)

def _watch(moment):
    def count(connection, cursor, statement, *rest):
        global _count
        if statement.split()[0].upper() not in ("ALTER", "CREATE", "DROP", "UPDATE"):
            return
        _count += moment == "before"
        os.write(2, f"statement {_count} {statement.split()[0]}\\n".encode())
        if _chosen == f"{moment} {_count}":
            _die()
        if _chosen == f"during {_count}":
            threading.Timer(0.001, _die).start()
    event.listen(Engine, f"{moment}_cursor_execute", count)

_count, _chosen = 0, os.environ.get("KILL")
if _chosen:
    _watch("before")
    _watch("after")
"""


def model(*columns):
    shared = ("Column('org_id', ForeignKey('org.id'))", "UniqueConstraint('org_id', 'email')")
    return SABOTEUR + table(name="org") + table(*columns, *shared)


BEFORE = model(
    "Column('email', String(50), nullable=False)",
    "Column('scan', LargeBinary)",
    "Column('age', Integer, index=True)",
    "Column('ssn', EncryptedString(), BlindIndex(bits=4))",
    "Column('note', Encrypted(Text))",
    "Column('old', Integer)",
)
AFTER = model(
    "Column('email', EncryptedString(), BlindIndex(bits=256, shared='email'), nullable=False)",
    "Column('scan', Encrypted(LargeBinary))",
    "Column('age', OPEInteger(8, bind_to=('id', 'org_id')))",
    "Column('ssn', EncryptedString(), BlindIndex(bits=5), TextIndex())",
    "Column('note', Text)",
    "Column('old', OPEInteger(16, bucket=10))",
    "Column('phone', EncryptedString(), BlindIndex())",
    "Column('city', String(20), index=True)",
) + table("Column('pin', OPEInteger())", name="card")


def check(project):
    patient = project.models.patient
    assert project.rows() == [row | {"phone": None, "city": None} for row in ROWS]
    assert project.columns() == set(patient.c.keys())
    assert project.ids(patient.c.email.in_([row["email"] for row in ROWS])) == list(range(1, 201))
    assert project.ids(patient.c.ssn.in_([row["ssn"] for row in ROWS])) == list(range(1, 201))
    assert project.ids(patient.c.age >= 1) == [row["id"] for row in ROWS if row["age"]]
    check_database(project.engine, project.models.metadata, sample=len(ROWS))
    tables = set(inspect(project.engine).get_table_names())
    assert tables == {"alembic_version", "card", "org", "patient"}
    project.assert_settled()


def start_over(project, before):
    """Quicker than the downgrade."""
    for name in ("card", "patient", "org"):
        project.execute(f"DROP TABLE IF EXISTS {name}")
    before.metadata.create_all(project.engine)
    project.insert([{"id": 1}], into=before.org)
    project.insert(ROWS, into=before.patient)
    project.command(command.stamp, ScriptDirectory.from_config(project.config).get_base())


def statements(run):
    lines = (line.split()[1:] for line in run.stderr.splitlines() if line.startswith("statement"))
    return {int(number): verb for number, verb in lines}


def test_a_killed_revision_is_finished_by_running_it_again(project, database_name):
    project.migrate_to(BEFORE)
    before = project.models
    project.declare(AFTER)
    project.autogenerate()
    start_over(project, before)
    whole = project.run("upgrade", "head", KILL="never")
    assert whole.returncode == 0, whole.stderr
    check(project)

    # One point in each twentieth of the run.
    seeded, total = random.Random(database_name), len(statements(whole))
    edges = [1 + total * n // KILLS for n in range(KILLS + 1)]
    interrupted = []
    for n in range(KILLS):
        start_over(project, before)
        number = seeded.randrange(edges[n], edges[n + 1])
        moment = seeded.choice(["before", "after", "during"] if n < KILLS - 2 else ["after"])
        killed = project.run("upgrade", "head", KILL=f"{moment} {number}")
        assert killed.returncode == -signal.SIGKILL, killed.stderr
        interrupted.append(statements(killed)[number])

        if n % 10 == 5:
            resumed = project.run("upgrade", "head")
            assert resumed.returncode == 0, resumed.stderr
        else:
            project.upgrade()
        check(project)
    assert {"ALTER", "UPDATE"} <= set(interrupted)


@pytest.mark.parametrize(
    ("database_name", "driver"), databases.OTHER_DRIVERS, indirect=["database_name"]
)
def test_a_killed_revision_resumes_under_each_driver(url, driver, tmp_path):
    """Killed once its first DDL is done and not yet noted, it must read the server's answer."""
    with databases.connected(databases.with_driver(url, driver)) as engine:
        project = Project(tmp_path, engine)
        project.migrate_to(BEFORE)
        start_over(project, project.models)
        project.declare(AFTER)
        project.autogenerate()
        killed = project.run("upgrade", "head", KILL="after 2")
        assert killed.returncode == -signal.SIGKILL, killed.stderr
        assert statements(killed)[2] != "UPDATE"
        project.upgrade()
        check(project)
