"""Keeps each job's latest results in performance.json, and writes performance.md from them.

So one job can be measured again by itself. Both sides of a ratio always come from one run.
"""

import json
from collections import defaultdict
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks import report
from benchmarks.results import Result, Target

DOCS = Path(__file__).parents[1] / "docs"


@dataclass(frozen=True)
class Run:
    """One job's results, under one heading of the page. `setup` is lines of Markdown."""

    heading: str
    job: str
    results: list[Result]
    day: str
    setup: list[str]


def markdown(runs):
    machines = defaultdict(dict)
    for run in runs:
        machines[run.day, "\n".join(run.setup)][f"`{run.job}`"] = None
    text = f"{report.tables(_sections(runs))}\n\n### Machine"
    for (day, setup), jobs in machines.items():
        which = f": {', '.join(jobs)}" if len(machines) > 1 else ""
        text += f"\n\nMeasured on {day}{which}.\n\n{setup}"
    return text


def write(folder, new_runs, order):
    """Replaces those jobs' results and keeps the others. `order` lists the jobs."""
    from benchmarks import chart  # Matplotlib takes a second to import.

    folder.mkdir(parents=True, exist_ok=True)
    store = folder / "performance.json"
    earlier = map(_run, json.loads(store.read_text("utf-8"))) if store.exists() else ()
    latest = {(run.heading, run.job): run for run in (*earlier, *new_runs) if run.job in order}
    runs = sorted(latest.values(), key=lambda run: (order.index(run.job), run.heading))
    lines = ",\n".join(json.dumps(asdict(run), ensure_ascii=False) for run in runs)
    store.write_text(f"[\n{lines}\n]\n", "utf-8")

    sections, charts = _sections(runs), []
    if any(result.target for run in runs for result in run.results):
        chart.draw(sections, folder / "performance.svg")
        charts.append("![Each job's ratio beside its target](performance.svg)")
    leaks = ([result for result in results if result.leak] for results in sections.values())
    if found := next(filter(None, leaks), None):
        chart.draw_leaks(found, folder / "buckets.svg")
        charts.append("![Exposed bits against query time, by the width of a bucket](buckets.svg)")
    page = (DOCS / "performance.md").read_text("utf-8")
    page = report.replace_results(page, "\n\n".join([*charts, markdown(runs)]))
    (folder / "performance.md").write_text(page, "utf-8")


def _sections(runs):
    sections = defaultdict(list)
    for run in runs:
        sections[run.heading] += run.results
    return sections


def _run(stored):
    results = [
        Result(**result | {"target": result["target"] and Target(**result["target"])})
        for result in stored["results"]
    ]
    return Run(**stored | {"results": results})
