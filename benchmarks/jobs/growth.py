"""The same work on a table and on one ten times its size, with index widths from the planner."""

from contextlib import ExitStack

from benchmarks.contenders import SEARCHCRYPT
from benchmarks.results import Result, at_most
from benchmarks.workers import Worker, compare, write_in_turns

LINEAR = at_most(1.5)
"""For the time of one row. Quadratic work would give 10."""
FLAT = at_most(1.1)


def growth(url, sizes):
    small, large = sizes.rows, sizes.rows * 10

    def start(rows):
        return Worker(url, SEARCHCRYPT, f"rows_{rows}", rows, unique=False)

    def result(job, figures, target, unit="s"):
        job = f"At {large:,} rows: {job}"
        return Result(job, figures[large], f"at {small:,} rows", figures[small], target, unit)

    with ExitStack() as stack:
        workers = {rows: stack.enter_context(start(rows)) for rows in (small, large)}
        written = write_in_turns(workers)
        found = compare(workers, sizes.short_rounds, "look_up", sizes.statements)
        ranged = compare(workers, sizes.short_rounds, "load_range", sizes.statements // 4)
        memory = {}
        for rows in workers:
            with start(rows) as unused_process:
                memory[rows] = unused_process.call("stream")
        backfilled = {rows: worker.call("backfill") / rows for rows, worker in workers.items()}

    yield result("look up, truncated index", found, at_most(1.5))
    yield result("load a range", ranged, at_most(1.5))
    yield result("insert, a row", {rows: written[rows] / rows for rows in written}, LINEAR)
    yield result("backfill, a row", backfilled, LINEAR)
    yield result("peak memory of a streaming read", memory, FLAT, unit="B")
