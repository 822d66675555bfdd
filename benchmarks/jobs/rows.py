"""Writing, loading and searching a table with a unique email and a range-indexed income."""

from contextlib import ExitStack
from statistics import median

from benchmarks.contenders import PLAINTEXT, SEARCHCRYPT, UTILS
from benchmarks.results import Result, as_fast, at_most
from benchmarks.workers import Worker, compare, write_in_turns
from benchmarks.workload import RANGE_SIZE

NAMES = {PLAINTEXT: "plaintext", UTILS: "SQLAlchemy-Utils"}


def _beside(other, job, figures, target=None, unit="s"):
    return Result(job, figures[SEARCHCRYPT], NAMES[other], figures[other], target, unit)


def rows(url, sizes):
    with ExitStack() as stack:
        workers = {
            name: stack.enter_context(Worker(url, name, name, sizes.rows))
            for name in (SEARCHCRYPT, PLAINTEXT, UTILS)
        }
        fills = [write_in_turns(workers) for _ in range(sizes.long_rounds)]
        written = {name: median(fill[name] for fill in fills) for name in workers}
        loaded = compare(workers, sizes.short_rounds // 2, "load")
        stored = {name: worker.call("bytes_per_row") for name, worker in workers.items()}
        del workers[UTILS]  # It cannot search.
        found = compare(workers, sizes.short_rounds, "look_up", sizes.statements)
        ranged = compare(workers, sizes.short_rounds, "load_range", sizes.statements // 4)

    yield _beside(PLAINTEXT, f"Load {sizes.rows:,} ORM rows", loaded, at_most(1.3))
    yield _beside(UTILS, f"Load {sizes.rows:,} ORM rows", loaded, as_fast(2.5))
    yield _beside(UTILS, f"Insert {sizes.rows:,} rows in bulk", written, at_most(1))
    yield _beside(PLAINTEXT, f"Insert {sizes.rows:,} rows in bulk", written, at_most(1.5))
    yield _beside(PLAINTEXT, "Look up on a unique index", found, at_most(1.2))
    yield _beside(PLAINTEXT, f"Load a range of {RANGE_SIZE} rows", ranged, at_most(1.5))
    for other in NAMES:
        yield _beside(other, "Store a row, with its indexes", stored, unit="B")


def truncated(url, sizes):
    with ExitStack() as stack:
        workers = {
            name: stack.enter_context(Worker(url, name, name, sizes.rows, unique=False))
            for name in (SEARCHCRYPT, PLAINTEXT)
        }
        write_in_turns(workers)
        candidates = workers[SEARCHCRYPT].call("candidates")
        found = compare(workers, sizes.short_rounds, "look_up", sizes.statements)
    job = f"Look up on a truncated index, {candidates:.1f} candidates"
    yield _beside(PLAINTEXT, job, found, at_most(1.6))
