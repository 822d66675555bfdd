"""Measure this package beside plaintext and its peers, and print the results."""

import argparse
import os
import secrets
import sys
import time
import traceback
from datetime import date
from functools import partial
from importlib import import_module
from pathlib import Path

from benchmarks import machine, page
from benchmarks.databases import scratch_postgresql, scratch_sqlite
from benchmarks.sizes import FULL, QUICK

# Each job's module in benchmarks/jobs, and its heading. Those with none run on a database.
JOBS = {
    "rows": ("rows", None),
    "truncated": ("rows", None),
    "keyed_rows": ("keyed_rows", None),
    "owners": ("owners", None),
    "scan": ("searching", None),
    "text": ("searching", None),
    "buckets": ("buckets", None),
    "flights": ("buckets", None),
    "narrowing": ("narrowing", None),
    "growth": ("growth", None),
    "overhead": ("overhead", "Plain statements"),
    "terms": ("terms", "Terms and ids"),
    "ids": ("ids", "Terms and ids"),
    "importing": ("startup", "Start-up"),
    "startup": ("startup", "Start-up"),
}


def parse_arguments():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "--postgresql",
        metavar="URL",
        default=os.environ.get("TEST_POSTGRESQL_URL"),
        help="a server on which to create and drop databases (default: $TEST_POSTGRESQL_URL)",
    )
    add("--sqlite", action="store_true", help="use SQLite too; with no server it is used anyway")
    add("--jobs", nargs="+", choices=JOBS, default=list(JOBS), help="run only these, in this order")
    add("--scale", type=float, default=1, help="multiply the rows of every table by this")
    add("--quick", action="store_true", help="few rows and rounds, only to see that it runs")
    add(
        "--write",
        nargs="?",
        const=page.DOCS,
        type=Path,
        metavar="FOLDER",
        help="put the results into performance.md, in docs/ or in FOLDER; other jobs' results stay",
    )
    arguments = parser.parse_args()
    if not 0 < arguments.scale <= 100:
        parser.error("--scale must be above 0 and at most 100")
    if arguments.quick and arguments.write == page.DOCS:
        parser.error("the figures of --quick mean nothing; give --write a folder other than docs/")
    return arguments


def measurements(arguments):
    """Yields a heading, a job's name, and a function that runs the job."""
    sizes = (QUICK if arguments.quick else FULL).scaled(arguments.scale)
    databases = {}
    if arguments.postgresql:
        databases["PostgreSQL"] = partial(scratch_postgresql, arguments.postgresql)
    if arguments.sqlite or not databases:
        databases["SQLite"] = scratch_sqlite

    def run(name, scratch=None):
        job = getattr(import_module(f"benchmarks.jobs.{JOBS[name][0]}"), name)
        if scratch is None:
            return list(job(sizes))
        with scratch() as url:
            return list(job(url, sizes))

    for name in arguments.jobs:
        heading = JOBS[name][1]
        for title, scratch in ({heading: None} if heading else databases).items():
            yield title, name, partial(run, name, scratch)


def main():
    arguments = parse_arguments()
    os.environ["BENCHMARK_KEY"] = secrets.token_hex(32)  # The workers inherit it.
    setup = list(machine.describe(arguments.postgresql))
    if arguments.scale != 1:
        setup.append(f"- Tables have {arguments.scale:g} times their usual rows.")
    runs, failed = [], []
    try:
        for heading, name, measure in measurements(arguments):
            print(f"{heading}: {name} ... ", end="", file=sys.stderr, flush=True)
            started = time.perf_counter()
            try:
                runs.append(page.Run(heading, name, measure(), str(date.today()), setup))
            except Exception:  # One job's failure should not cost the others' results.
                traceback.print_exc()
                failed.append(name)
            print(f"{time.perf_counter() - started:.0f} s", file=sys.stderr)
    finally:
        print(page.markdown(runs))
        if arguments.write and runs:
            page.write(arguments.write, runs, list(JOBS))
    if failed:
        sys.exit(f"These jobs failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
