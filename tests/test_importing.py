"""What importing the package brings in, and that Alembic finds it in either order."""

import subprocess
import sys
from pathlib import Path

import pytest

SLOW_IMPORTS_ARE_LEFT_OUT = """
import sys, sqla_searchcrypt
slow = {"alembic", "argon2", "boto3", "click", "numba", "numpy", "tqdm", "sqla_searchcrypt.rows"}
slow |= {"llvmlite", "sqla_searchcrypt.sql.rewrite"}
slow |= {"sqlalchemy.dialects.mysql", "sqlalchemy.dialects.postgresql"}
assert not slow & sys.modules.keys(), slow & sys.modules.keys()
import importlib.util
assert importlib.util.find_spec("alembic").loader.is_package("alembic")
"""
AUTOGENERATE = """
import alembic, sqlalchemy as sa
from alembic.autogenerate import produce_migrations
from alembic.migration import MigrationContext
from sqla_searchcrypt import *

assert type(alembic.__loader__) is type(alembic.__spec__.loader) is type(sa.__loader__)
assert callable(check_database)
configure(Keyring({1: bytes(range(32))}))
models = sa.MetaData()
key = sa.Column("id", sa.Integer, primary_key=True)
sa.Table("person", models, key, sa.Column("name", EncryptedString()))
with sa.create_engine("sqlite://").connect() as connection:
    connection.exec_driver_sql("CREATE TABLE person (id INTEGER NOT NULL PRIMARY KEY, name TEXT)")
    script = produce_migrations(MigrationContext.configure(connection), models)
    steps = [step for op in script.upgrade_ops.ops for step in getattr(op, "ops", [op])]
    assert any(type(step).__module__.startswith("sqla_searchcrypt") for step in steps), steps
"""


@pytest.mark.parametrize("start", [SLOW_IMPORTS_ARE_LEFT_OUT, "import alembic"], ids=["us", "it"])
def test_autogenerate_needs_no_wiring_whichever_is_imported_first(start):
    command = [sys.executable, "-c", start + AUTOGENERATE]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


WITHOUT_A_TABLE = """
import sqlalchemy as sa
from sqla_searchcrypt import EncryptedString, SchemaError

person = sa.table("person", sa.column("name", EncryptedString()))
try:
    sa.create_engine("sqlite://").connect().execute(person.insert(), {"name": "Ada"})
except SchemaError as error:
    print(error)
"""


def test_a_type_is_refused_with_no_value_quoted_before_any_table_has_one():
    command = [sys.executable, "-c", WITHOUT_A_TABLE]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert "takes its keys" in done.stdout and "Ada" not in done.stdout + done.stderr
