"""Measure this package beside plaintext and its peers, and print the results.

A full run of every job with PostgreSQL also rewrites docs/performance.md and its chart.
"""

import argparse
import os
import secrets
import sys
import time
from collections import defaultdict
from datetime import date
from functools import partial
from pathlib import Path

from benchmarks import chart, machine, report
from benchmarks.databases import scratch_postgresql, scratch_sqlite
from benchmarks.jobs.growth import growth
from benchmarks.jobs.ids import ids
from benchmarks.jobs.overhead import overhead
from benchmarks.jobs.rows import rows, truncated
from benchmarks.jobs.startup import startup
from benchmarks.jobs.terms import terms
from benchmarks.sizes import FULL, QUICK

DOCS = Path(__file__).parents[1] / "docs"
DATABASE_JOBS = {job.__name__: job for job in (rows, truncated, overhead, growth)}
OTHER_JOBS = {job.__name__: job for job in (terms, ids, startup)}
JOBS = [*DATABASE_JOBS, *OTHER_JOBS]


def parse_arguments():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--postgresql",
        metavar="URL",
        default=os.environ.get("TEST_POSTGRESQL_URL"),
        help="a server on which to create and drop databases (default: $TEST_POSTGRESQL_URL)",
    )
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS, help="run only these")
    parser.add_argument("--no-sqlite", action="store_true", help="leave SQLite out")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="write the page here instead")
    return parser.parse_args()


def measure(arguments):
    sizes = QUICK if arguments.quick else FULL
    databases = {}
    if arguments.postgresql:
        databases["PostgreSQL"] = partial(scratch_postgresql, arguments.postgresql)
    if not arguments.no_sqlite:
        databases["SQLite"] = scratch_sqlite
    sections = defaultdict(list)

    def run(heading, name, results):
        print(f"{heading}: {name} ... ", end="", file=sys.stderr, flush=True)
        started = time.perf_counter()
        sections[heading] += results
        print(f"{time.perf_counter() - started:.0f} s", file=sys.stderr)

    for database, scratch in databases.items():
        for name, job in DATABASE_JOBS.items():
            if name in arguments.jobs:
                with scratch() as url:
                    run(database, name, job(url, sizes))
    for name, job in OTHER_JOBS.items():
        if name in arguments.jobs:
            run("Start-up" if job is startup else "Terms and ids", name, job(sizes))
    return sections


def write_page(folder, sections, text):
    folder.mkdir(parents=True, exist_ok=True)
    if any(result.target for results in sections.values() for result in results):
        chart.draw(sections, folder / "performance.svg")
        text = f"![Each job's ratio beside its target](performance.svg)\n\n{text}"
    page = report.replace_results((DOCS / "performance.md").read_text("utf-8"), text)
    (folder / "performance.md").write_text(page, "utf-8")
    print(f"Wrote {folder / 'performance.md'}", file=sys.stderr)


def main():
    arguments = parse_arguments()
    os.environ["BENCHMARK_KEY"] = secrets.token_hex(32)  # The workers inherit it.
    setup = "\n".join(machine.describe(arguments.postgresql))
    sections = measure(arguments)
    text = f"{report.tables(sections)}\n\n### Machine\n\nMeasured on {date.today()}.\n\n{setup}"
    print(text)

    partial_run = arguments.quick or arguments.no_sqlite or set(arguments.jobs) != set(JOBS)
    if arguments.output or (arguments.postgresql and not partial_run):
        write_page(arguments.output or DOCS, sections, text)


if __name__ == "__main__":
    main()
