"""What the package costs a statement that has no encrypted column, counted in instructions."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks import instructions
from benchmarks.instructions import MARKER, STATEMENTS
from benchmarks.results import Result, at_most


def overhead(sizes):
    if not shutil.which("valgrind"):
        raise RuntimeError("this job counts instructions with valgrind; install it")
    with ThreadPoolExecutor() as threads:
        counts = threads.map(partial(_count, sizes.statements), ("imported", "not imported"))
        for name, ours, theirs in zip(STATEMENTS.values(), *counts, strict=True):
            job = f"No encrypted column: {name}"
            yield Result(job, ours, "no import", theirs, at_most(1.03), "instructions")


def _count(statements, state):
    with tempfile.TemporaryDirectory() as folder:
        valgrind = ["valgrind", "--quiet", "--tool=callgrind", f"--dump-before={MARKER}"]
        valgrind.append(f"--callgrind-out-file={folder}/counts")
        program = [sys.executable, "-m", instructions.__name__, str(statements), state]
        # Plain statements use no kernel, and under valgrind it would take minutes to load.
        variables = {"PYTHONHASHSEED": "0", "SEARCHCRYPT_NO_KERNEL": "1"}
        subprocess.run([*valgrind, *program], env=os.environ | variables, check=True)
        dumps = sorted(Path(folder).glob("counts.*"), key=lambda path: int(path.suffix[1:]))
        assert len(dumps) == 2 * len(STATEMENTS), f"something else has called {MARKER}"
        totals = (re.search(r"^totals: (\d+)", dump.read_text(), re.M) for dump in dumps[1::2])
        return [int(total[1]) / statements for total in totals]
