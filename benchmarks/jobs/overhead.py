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
GROUPS = ("imported", "not imported", "control")


def overhead(url, sizes):
    with ExitStack() as stack:
        workers = {
            (group, number): stack.enter_context(Worker(url, PLAINTEXT, "plain", 10_000))
            for number in range(sizes.processes)
            for group in GROUPS
        }
        workers["imported", 0].call("fill")
        for (group, number), worker in workers.items():
            if group == "imported":
                worker.call("use_encrypted_table", f"encrypted_{number}")
            assert worker.call("has_imported_the_package") == (group == "imported")

        for method, name in STATEMENTS.items():
            times = compare(workers, sizes.short_rounds, method, sizes.statements // 2)
            ours, theirs, control = (
                mean(times[group, number] for number in range(sizes.processes)) for group in GROUPS
            )
            job = f"No encrypted column: {name}"
            beside = f"no import (noise {abs(control / theirs - 1):.1%})"
            yield Result(job, ours, beside, theirs, at_most(1.03))
