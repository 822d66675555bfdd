import json
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def vectors():
    """Loads a file of known answers, with its master key as bytes."""

    def load(name):
        loaded = json.loads((ROOT / "tests" / "vectors" / f"{name}.json").read_text("utf-8"))
        return loaded | {"master_key": bytes.fromhex(loaded["master_key"])}

    return load


@pytest.fixture(scope="session")
def run_python():
    """Runs a script in a new interpreter, which must succeed, and returns its standard error."""

    def run(script, cwd=ROOT, env=None):
        command = [sys.executable, "-c", textwrap.dedent(script)]
        done = subprocess.run(
            command, cwd=cwd, env=env, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stderr
        return done.stderr

    return run
