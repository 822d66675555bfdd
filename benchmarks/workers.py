"""A process for each contender, so that none pays for another's imports, listeners or garbage."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from benchmarks.timing import in_turns, medians
from benchmarks.workload import WRITE_STEPS, Workload

_workload = None


class Worker:
    """Takes the arguments of `kind`, and calls its methods in a new process."""

    def __init__(self, *arguments, kind=Workload, **options):
        self._process = ProcessPoolExecutor(1, mp_context=get_context("spawn"))
        self._process.submit(_start, kind, arguments, options).result()

    def call(self, method, *arguments):
        return self._process.submit(_call, method, arguments).result()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._process.shutdown()


def compare(workers, rounds, method, *arguments):
    """Each of the named workers' median for a method, taken in turns."""
    return medians({n: partial(w.call, method, *arguments) for n, w in workers.items()}, rounds)


def write_in_turns(workers):
    """Each of the named workers' seconds to fill a new table, a part at a time."""
    for worker in workers.values():
        worker.call("create")
    steps = in_turns({n: partial(w.call, "write_step") for n, w in workers.items()}, WRITE_STEPS)
    for worker in workers.values():
        worker.call("settle")
    return {name: sum(seconds) for name, seconds in steps.items()}


def _start(kind, arguments, options):
    global _workload
    _workload = kind(*arguments, **options)


def _call(method, arguments):
    return getattr(_workload, method)(*arguments)
