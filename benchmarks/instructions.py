"""Run under callgrind: plain statements on SQLite in memory, with a dump of the counts around each
kind. The arguments are how many of each to run, and "imported" or "not imported".
"""

import gc
import os
import sys

from benchmarks.contenders import PLAINTEXT, SEARCHCRYPT
from benchmarks.workload import Workload

STATEMENTS = {
    "look_up": "ORM look-up",
    "core_select": "Core SELECT by key",
    "core_update": "Core UPDATE by key",
}
MARKER = "getppid"
"""A function of the C library that nothing else calls. Callgrind dumps its counts at each call."""


def main(count, imported):
    workload = Workload("sqlite://", PLAINTEXT, "plain", count)
    workload.fill()
    workload.use_another_table(SEARCHCRYPT if imported else PLAINTEXT)
    assert ("sqla_searchcrypt" in sys.modules) == imported
    gc.disable()  # One full collection would outweigh the difference that is measured.
    for method in STATEMENTS:
        run = getattr(workload, method)
        run(count)  # Fills the caches, those of the interpreter too.
        os.getppid()
        run(count)
        os.getppid()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2] == "imported")
