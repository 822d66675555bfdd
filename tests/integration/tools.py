"""Programs outside this process: the project's scripts, npm packages and free ports."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

from tests.support.databases import missing

ROOT = Path(__file__).parents[2]


def run(*command, check=True, **options):
    done = subprocess.run(
        [str(part) for part in command],
        capture_output=True,
        encoding="utf-8",
        timeout=300,
        **options,
    )
    if check:
        assert done.returncode == 0, done.stdout + done.stderr
    return done


def python(*arguments, **options):
    return run(sys.executable, *arguments, **options)


def environment(**variables):
    """This process's environment, without any keys that the developer has set."""
    return {k: v for k, v in os.environ.items() if k != "SEARCHCRYPT_KEYS"} | variables


def url_text(url):
    return url.render_as_string(hide_password=False)


def npm_project(source, folder):
    """Copies a folder that has a package.json into `folder`, and installs its packages there."""
    npm = shutil.which("npm")
    if not (npm and shutil.which("node")):
        missing("Node.js and npm are not installed")
    shutil.copytree(source, folder, dirs_exist_ok=True)
    run(npm, "ci", "--ignore-scripts", "--prefer-offline", "--no-audit", "--no-fund", cwd=folder)
    return folder


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
