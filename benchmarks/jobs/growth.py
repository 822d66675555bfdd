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

    def in_a_new_process(method):
        """At each size, the seconds for a row and the most memory that the process held."""
        seconds, memory = {}, {}
        for rows in (small, large):
            with start(rows) as worker:
                seconds[rows] = worker.call(method) / rows
                memory[rows] = worker.call("peak_memory")
        return seconds, memory

    yield result("look up, truncated index", found, at_most(1.5))
    yield result("load a range", ranged, at_most(1.5))
    yield result("insert, a row", {rows: written[rows] / rows for rows in written}, LINEAR)
    _, memory = in_a_new_process("stream")
    yield result("peak memory of a streaming read", memory, FLAT, unit="B")
    for method, name in (("backfill", "backfill"), ("rotate", "rotation")):
        seconds, memory = in_a_new_process(method)
        yield result(f"{name}, a row", seconds, LINEAR)
        yield result(f"peak memory of a {name}", memory, FLAT, unit="B")
