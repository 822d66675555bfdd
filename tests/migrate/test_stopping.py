"""A migration that cannot go on says why, however it was started."""

import subprocess
import sys

import pytest
from alembic.ddl.impl import DefaultImpl

from sqla_searchcrypt import SearchCryptError
from sqla_searchcrypt.migrate import alembic_internals
from tests.support.projects import table
from tests.support.rings import KEY_1

# As Flask-Migrate does. The stock env.py's fileConfig turns off the logger that is made here.
WRAPPER = """
import logging, sys
from alembic import command, config, util
log = logging.getLogger("wrapper")
try:
    command.upgrade(config.Config("alembic.ini"), "head")
except util.CommandError as error:
    log.error(error)
    sys.exit(1)
"""


def test_the_reason_is_printed_once_where_loggers_are_off(sqlite_project, monkeypatch):
    project = sqlite_project
    project.migrate_to(table("Column('ssn', Text)"))
    project.insert([{"ssn": "much too long"}])
    project.declare(table("Column('ssn', EncryptedString(9))"))
    project.autogenerate()
    monkeypatch.setenv("SEARCHCRYPT_KEYS", KEY_1.hex())
    wrapped = subprocess.run(
        [sys.executable, "-c", WRAPPER], cwd=project.folder, capture_output=True, text=True
    )
    assert (wrapped.returncode, wrapped.stderr.count("patient.ssn: the text is longer")) == (1, 1)
    assert project.run("upgrade", "head").stderr.count("patient.ssn: the text is longer") == 1

    ini = project.folder / "alembic.ini"
    ini.write_text(ini.read_text().replace("root,sqlalchemy,alembic", "root"))
    assert "patient.ssn: the text is longer" in project.run("-q", "upgrade", "head").stderr


@pytest.mark.parametrize("action", ["autogenerate", "upgrade"])
def test_an_alembic_that_lacks_a_private_name_is_refused(sqlite_project, monkeypatch, action):
    sqlite_project.declare(table("Column('ssn', EncryptedString())"))
    if action == "upgrade":
        sqlite_project.autogenerate()
    alembic_internals.require.cache_clear()
    monkeypatch.delattr(DefaultImpl, "cast_for_batch_migrate")
    with pytest.raises(SearchCryptError, match=r"lacks DefaultImpl\.cast_for_batch_migrate"):
        getattr(sqlite_project, action)()
