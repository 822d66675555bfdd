"""Import time, and the first calls with a cold, a warm and a read-only Numba cache."""

import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import sqla_searchcrypt
from benchmarks import first_calls
from benchmarks.results import Result, at_most

IMPORT_BUDGET = 0.060


def importing(sizes):
    with _copy_of_the_package() as folder:
        rounds = [_run(folder, "--import-only") for _ in range(sizes.short_rounds // 2)]
    ours, theirs = (median(laps[lap] for laps in rounds) for lap in ("import", "sqlalchemy"))
    job = "Import the package, after SQLAlchemy"
    yield Result(job, ours, "its budget", IMPORT_BUDGET, at_most(1))
    yield Result("Import SQLAlchemy, for scale", theirs)


def startup(sizes):
    rounds = [_in_each_state() for _ in range(sizes.long_rounds)]

    def typical(state, lap):
        return median(states[state][lap] for states in rounds)

    for state in rounds[0]:
        yield Result(f"First write and range query, {state} cache", typical(state, "query"))
    for state in rounds[0]:
        yield Result(f"First insert of 1,000 rows, {state} cache", typical(state, "bulk"))


@contextmanager
def _copy_of_the_package():
    """Numba's cache sits beside the source, so each round has a copy of the package to itself."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        source = Path(sqla_searchcrypt.__file__).parent
        shutil.copytree(source, folder / source.name, ignore=shutil.ignore_patterns("__pycache__"))
        compileall.compile_dir(folder, quiet=1)
        yield folder


def _in_each_state():
    with _copy_of_the_package() as folder:
        states = {"cold": _run(folder), "warm": _run(folder)}

        for path in [folder, *folder.rglob("*")]:
            path.chmod(path.stat().st_mode & ~0o222)
        # File modes bind root only in a process that has given up its right to override them.
        needs_setpriv = os.geteuid() == 0 and shutil.which("setpriv")
        laps = _run(
            folder, wrapper=["setpriv", "--bounding-set=-dac_override"] if needs_setpriv else []
        )
        if laps["writable"]:
            print("The cache could not be made read-only: run as another user", file=sys.stderr)
        else:
            states["read-only"] = laps
        return states


def _run(folder, *arguments, wrapper=()):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    # Numba falls back on the user's cache folder, which has to be as read-only as the package.
    environment |= dict.fromkeys(("PYTHONPATH", "HOME", "XDG_CACHE_HOME"), str(folder))
    command = [*wrapper, sys.executable, "-P", first_calls.__file__, *arguments]
    laps = json.loads(subprocess.check_output(command, env=environment))
    assert Path(laps["cache"]).is_relative_to(folder)
    return laps
