"""An application's folder with Alembic's stock environment, whose models a test can change."""

import io
import os
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from unittest import mock

from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory
from alembic.util import CommandError
from sqlalchemy import inspect, select

from sqla_searchcrypt import configure
from tests.support.rings import KEY_1, RING

PRELUDE = "from sqlalchemy import *\nfrom sqla_searchcrypt import *\nmetadata = MetaData()\n"
_SCRIPT_IMPORTS = (
    "from sqla_searchcrypt import *\n"
    "from sqla_searchcrypt.migrate import operations as searchcrypt\n"
)


def table(*items, name="patient"):
    """The source of a table with an integer key."""
    key = "Column('id', Integer, primary_key=True)"
    return f"{name} = Table({name!r}, metadata, {', '.join([key, *items])})\n"


def alembic(folder, *args, **environment):
    """Runs the real command."""
    return subprocess.run(
        [sys.executable, "-m", "alembic", *args],
        cwd=folder,
        env=os.environ | {"SEARCHCRYPT_KEYS": KEY_1.hex()} | environment,
        capture_output=True,
        text=True,
    )


class Project:
    """Its methods run Alembic in this process, which is quicker, but for `run`."""

    def __init__(self, folder, engine, default_collation=False):
        self.folder, self.engine = folder, engine
        if engine.dialect.name in ("mysql", "mariadb") and not default_collation:
            # Under the default one, each index on text would have to choose a transform.
            with engine.begin() as connection:
                exact = "nopad_bin" if connection.dialect.is_mariadb else "0900_bin"
                connection.exec_driver_sql(f"ALTER DATABASE COLLATE utf8mb4_{exact}")
        self._ini = folder / "alembic.ini"
        command.init(Config(self._ini, stdout=io.StringIO()), str(folder / "migrations"))
        url = engine.url.render_as_string(hide_password=False).replace("%", "%%")
        _replace(self._ini, "driver://user:pass@localhost/dbname", url)
        self.edit_env("target_metadata = None", "from models import metadata as target_metadata")
        # With no file, env.py leaves this process's logging alone.
        self.config = Config(stdout=io.StringIO())
        self.config.set_main_option("script_location", str(folder / "migrations"))
        self.config.set_main_option("sqlalchemy.url", url)
        self.declare("")

    def edit_env(self, old, new):
        _replace(self.folder / "migrations" / "env.py", old, new)

    def declare(self, source):
        source = PRELUDE + textwrap.dedent(source)
        (self.folder / "models.py").write_text(source)
        self.models = ModuleType("models")
        with self._importable():
            exec(source, vars(self.models))
        return self.models

    @contextmanager
    def _importable(self):
        sys.modules["models"] = self.models
        try:
            with mock.patch.object(sys, "dont_write_bytecode", True):
                yield
        finally:
            del sys.modules["models"]

    def command(self, function, *args, **options):
        with self._importable():
            return function(self.config, *args, **options)

    def autogenerate(self):
        """Returns the script's text. No key is at hand meanwhile."""
        configure(_no_keys)
        try:
            self.script = Path(self.command(command.revision, autogenerate=True).path)
        finally:
            configure(RING)
        return self.script.read_text()

    def edit_script(self, old, new):
        _replace(self.script, old, new)

    def write_revision(self, upgrade, downgrade="pass", imports=""):
        self.script = Path(self.command(command.revision).path)
        self.edit_script("from alembic", f"{_SCRIPT_IMPORTS}{imports}\nfrom alembic")
        for body in (upgrade, downgrade):
            indented = textwrap.indent(textwrap.dedent(body).strip(), "    ")
            self.edit_script('"""\n    pass', f'"""\n{indented}')

    def upgrade(self, revision="head"):
        self.command(command.upgrade, revision)

    def downgrade(self, revision="-1"):
        self.command(command.downgrade, revision)

    def assert_settled(self):
        """Another autogenerate would be empty."""
        self.command(command.check)

    def migrate_to(self, source):
        """Returns the text of the script that it has generated and run."""
        self.declare(source)
        text = self.autogenerate()
        self.upgrade()
        self.assert_settled()
        return text

    def as_sql(self, revisions):
        """Returns what `upgrade --sql` prints, and the error that ended it, if any."""
        self.config.output_buffer = output = io.StringIO()
        try:
            self.command(command.upgrade, revisions, sql=True)
        except CommandError as error:
            return output.getvalue(), error
        return output.getvalue(), None

    def revisions(self):
        return len(list(ScriptDirectory.from_config(self.config).walk_revisions()))

    def run(self, *args, **environment):
        return alembic(self.folder, *args, PYTHONDONTWRITEBYTECODE="1", **environment)

    def execute(self, statement, rows=None):
        with self.engine.begin() as connection:
            if isinstance(statement, str):
                result = connection.exec_driver_sql(statement)
            else:
                result = connection.execute(statement, rows)
            return result.all() if result.returns_rows else None

    def run_sql(self, sql):
        """With no meaning given to `%` or `:`."""
        with self.engine.begin() as connection:
            connection.execution_options(no_parameters=True).exec_driver_sql(sql)

    def compare_only(self, *columns):
        """Has autogenerate leave alone all that the model lacks, and all its other columns."""
        keep = (
            "lambda item, name, kind, reflected, other: (other is not None or not reflected)"
            f" and (kind != 'column' or name.startswith({columns!r}))"
            f" or name is not None and name.removeprefix('ix_patient_').startswith({columns!r})"
        )
        self.edit_env("connection=connection,", f"connection=connection, include_object={keep},")

    def insert(self, rows, into=None):
        self.execute((self.models.patient if into is None else into).insert(), rows)

    def rows(self, of=None):
        of = self.models.patient if of is None else of
        return [row._asdict() for row in self.execute(select(of).order_by(*of.primary_key))]

    def ids(self, condition):
        key = self.models.patient.c.id
        return [found for (found,) in self.execute(select(key).where(condition).order_by(key))]

    def columns(self, name="patient", schema=None):
        return {column["name"] for column in inspect(self.engine).get_columns(name, schema)}


def _no_keys():
    raise AssertionError("autogenerate asked for a key")


def _replace(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))
