"""An Alembic that is too old is named, by whatever needs a newer one."""

import subprocess
import sys

import pytest

from tests.support.projects import table

# It goes before this package is imported, as Alembic's own modules have it by then.
AGED = "import alembic.command, alembic.config, alembic.util\ndel alembic.util.DispatchPriority\n"
INIT = "import os, sqla_searchcrypt.cli as c; os.chdir('migrations'); exit(c.main(['init']))"
COMMANDS = {
    "autogenerate": "alembic.config.main(['revision', '--autogenerate'])",
    "upgrade": "alembic.config.main(['upgrade', 'head'])",
    "init": INIT,
}


@pytest.mark.parametrize("command", COMMANDS)
def test_it_is_refused_in_one_line(sqlite_project, command):
    project = sqlite_project
    project.declare(table("Column('ssn', EncryptedString())"))
    if command == "upgrade":
        project.autogenerate()
    program = f"{AGED}import sqla_searchcrypt\nprint('imported')\n{COMMANDS[command]}"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=project.folder, capture_output=True, text=True
    )
    assert done.returncode and done.stdout.startswith("imported")
    assert "install alembic>=1.19" in done.stderr and "Traceback" not in done.stderr
    assert project.revisions() == (command == "upgrade")
