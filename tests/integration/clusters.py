"""Throwaway PostgreSQL servers on loopback."""

import os
import secrets
import shutil
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sqlalchemy import URL

from tests.integration.tools import free_port, missing, run

USER = "tester"


@contextmanager
def clusters(count):
    """Yields the URL of each new server, and stops them all at the end."""
    programs = _programs()
    password = secrets.token_hex(16)
    with ExitStack() as cleanup:
        # Not pytest's tmp_path, which only its owner may enter.
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        (folder / "password").write_text(password)
        owner = {}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            for path in (folder, folder / "password"):
                shutil.chown(path, "nobody")
            owner = {"user": "nobody", "group": _group_of("nobody"), "extra_groups": []}

        def call(program, data, *arguments):
            run(programs / program, "-D", data, *arguments, cwd=folder, **owner)

        urls = []
        for number in range(count):
            data, port = folder / f"data{number}", free_port()
            login = ["-U", USER, "--auth=scram-sha-256", "--pwfile=password"]
            call("initdb", data, *login, "--encoding=UTF8", "--no-locale", "--no-sync")
            settings = f"-h 127.0.0.1 -p {port} -k '' -F"
            call("pg_ctl", data, "-l", data / "log", "-o", settings, "--wait", "start")
            cleanup.callback(call, "pg_ctl", data, "-m", "immediate", "--wait", "stop")
            urls.append(
                URL.create("postgresql+psycopg", USER, password, "127.0.0.1", port, "postgres")
            )
        yield urls


def _group_of(user):
    import pwd  # Windows has none.

    return pwd.getpwnam(user).pw_gid


def _programs():
    # Debian keeps them off the PATH.
    initdb = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    if initdb is None or os.name != "posix":
        missing("this needs PostgreSQL's initdb and pg_ctl on a Unix system")
    return Path(initdb).resolve().parent
