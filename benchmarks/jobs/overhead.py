"""What the package costs a statement that has no encrypted column."""

from contextlib import ExitStack
from statistics import mean

from benchmarks.contenders import PLAINTEXT
from benchmarks.results import Result, at_most
from benchmarks.workers import Worker, compare

STATEMENTS = {
    "look_up": "ORM look-up",
    "core_select": "Core SELECT by key",
    "core_update": "Core UPDATE by key",
}


def overhead(url, sizes):
    with ExitStack() as stack:
        workers = {
            (imported, number): stack.enter_context(Worker(url, PLAINTEXT, "plain", 10_000))
            for number in range(sizes.processes)
            for imported in (True, False)
        }
        workers[False, 0].call("fill")
        for (imported, number), worker in workers.items():
            if imported:
                worker.call("use_encrypted_table", f"encrypted_{number}")
            assert worker.call("has_imported_the_package") == imported

        for method, name in STATEMENTS.items():
            times = compare(workers, sizes.short_rounds, method, sizes.statements // 2)
            ours, theirs = (
                mean(times[imported, number] for number in range(sizes.processes))
                for imported in (True, False)
            )
            job = f"No encrypted column: {name}"
            yield Result(job, ours, "package not imported", theirs, at_most(1.03))
