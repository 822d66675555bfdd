"""The benchmark runs and judges honestly. No test here depends on a timing."""

import os
from xml.etree import ElementTree

import pytest

from benchmarks import report
from benchmarks.results import Result, as_fast, at_most
from benchmarks.timing import in_turns
from tests.integration.tools import ROOT, python

PAGE = ROOT / "docs" / "performance.md"


@pytest.mark.parametrize(
    ("ours", "target", "row"),
    [
        (2.0, at_most(2), "| 2.00× | at most 2× | met |"),
        (2.001, at_most(2), "| 2.00× | at most 2× | **missed** |"),
        (0.25, as_fast(2.5), "| 4.00× as fast | 2.5× as fast | met |"),
        (0.5, as_fast(2.5), "| 2.00× as fast | 2.5× as fast | **missed** |"),
    ],
)
def test_a_target_is_judged_before_rounding(ours, target, row):
    assert report.tables({"Jobs": [Result("job", ours, "other", 1.0, target)]}).endswith(row)


def test_each_contender_takes_a_turn_at_going_first():
    calls = []
    in_turns({name: lambda name=name: calls.append(name) for name in "abc"}, rounds=3)
    assert "".join(calls) == "abcbcacab"


def test_a_quick_run_writes_every_job_to_the_page_and_the_chart(tmp_path):
    one_database = ["--no-sqlite"] if os.environ.get("TEST_POSTGRESQL_URL") else []
    python("-m", "benchmarks", "--quick", "--output", tmp_path, *one_database, cwd=ROOT)

    page = (tmp_path / "performance.md").read_text("utf-8")
    chart = "".join(ElementTree.parse(tmp_path / "performance.svg").getroot().itertext())
    for job in (
        "Load 1,000 ORM rows",
        "Insert 1,000 rows in bulk",
        "Look up on a unique index",
        "Look up on a truncated index",
        "Load a range of 100 rows",
        "No encrypted column",
        "At 10,000 rows: backfill",
        "A range term in a batch",
        "An external id in a batch",
    ):
        assert f"| {job}" in page
        assert job in chart
    assert "| First insert of 1,000 rows, cold cache" in page
    assert page.partition(report.END)[2] == PAGE.read_text("utf-8").partition(report.END)[2]


def test_a_partial_run_leaves_the_page_alone():
    before = PAGE.read_bytes()
    done = python("-m", "benchmarks", "--quick", "--jobs", "rows", "--postgresql=", cwd=ROOT)
    assert "### SQLite" in done.stdout
    assert "Store a row" in done.stdout
    assert "truncated" not in done.stdout
    assert PAGE.read_bytes() == before
