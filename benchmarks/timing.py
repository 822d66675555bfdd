"""Timing in turns, so that a slow moment on the machine hits every contender alike."""

import time
from statistics import median


def seconds(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def each(function, inputs):
    """A measure of the seconds that `function` takes for one of `inputs`."""
    return lambda: seconds(list, map(function, inputs)) / len(inputs)


def in_turns(measures, rounds):
    """Calls each of the named `measures` once a round, and lists its results. The first rotates."""
    names = list(measures)
    results = {name: [] for name in names}
    for number in range(rounds):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            results[name].append(measures[name]())
    return results


def medians(measures, rounds):
    """Each measure's median, after one round that fills the caches and is not counted."""
    return {name: median(taken[1:]) for name, taken in in_turns(measures, rounds + 1).items()}
