"""The benchmark runs and judges honestly. No test here depends on a timing."""

import re
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

from benchmarks import page, report
from benchmarks.results import Result, as_fast, at_most
from benchmarks.timing import in_turns
from benchmarks.twins import race
from tests.integration.tools import ROOT, environment, python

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


def test_a_job_measured_again_replaces_only_its_own_results(tmp_path):
    def write(job, seconds, day):
        result = Result(f"Job {job}", seconds, "other", 1.0, at_most(2))
        page.write(tmp_path, [page.Run("Jobs", job, [result], day, ["- A machine."])], ["a", "b"])

    write("b", 1.0, "Monday")
    write("a", 3.0, "Monday")
    write("a", 1.5, "Tuesday")
    text = (tmp_path / "performance.md").read_text("utf-8")
    assert re.findall(r"\| (Job .) \| (\S+)", text) == [("Job a", "1.50"), ("Job b", "1.00")]
    assert "2 of 2 targets" in text and "on Tuesday: `a`" in text and "on Monday: `b`" in text
    assert text.partition(report.END)[2] == PAGE.read_text("utf-8").partition(report.END)[2]


def test_twins_that_answer_differently_get_no_result():
    def worker(answer):
        return SimpleNamespace(call=lambda method, *_: (1.0, answer) if method == "timed" else 10)

    assert race({"a": worker("x"), "b": worker("x")}, 1, "query") == {"a": 1.0, "b": 1.0}
    with pytest.raises(AssertionError, match="answers differ"):
        race({"a": worker("x"), "b": worker("y")}, 1, "query")


# The jobs `overhead` and `startup` are left out: valgrind and cold compilation take a minute.
JOBS = {
    "rows": "Load 1,000 ORM rows",
    "truncated": "Look up on a truncated index",
    "keyed_rows": "Load 1,000 ORM rows with an",
    "owners": "Load 100 ORM rows of 100 owners, with no key cached",
    "scan": "by `Scan()`, 2,000 rows",
    "text": "by `TextIndex()`, 10,000 rows",
    "buckets": "50 to a bucket",
    "narrowing": "A common value and the key, 30,000 rows",
    "growth": "At 10,000 rows: backfill",
    "terms": "A range term in a batch",
    "ids": "An external id in a batch",
    "importing": "Import the package",
}


def test_a_quick_run_writes_each_job_to_the_page_and_the_chart(tmp_path):
    command = ["-m", "benchmarks", "--quick", "--write", tmp_path, "--jobs"]
    python(*command, "terms", cwd=ROOT)
    # Each of some twenty workers would spend longer loading the kernels than measuring.
    others = [*(job for job in JOBS if job != "terms"), "flights"]
    python(*command, *others, cwd=ROOT, env=environment(SEARCHCRYPT_NO_KERNEL="1"))
    text = (tmp_path / "performance.md").read_text("utf-8")
    chart = "".join(ElementTree.parse(tmp_path / "performance.svg").getroot().itertext())
    for row in JOBS.values():
        assert row in text.partition(report.END)[0]
        assert row.replace("`", "") in chart
    assert "buckets of 400 miles" in (tmp_path / "buckets.svg").read_text("utf-8")


def test_the_page_is_written_only_on_request():
    before = PAGE.read_bytes()
    done = python("-m", "benchmarks", "--quick", "--jobs", "keyed_rows", "--postgresql=", cwd=ROOT)
    assert "### SQLite" in done.stdout
    assert "ExternalUUID" in done.stdout
    assert "truncated" not in done.stdout
    refused = python("-m", "benchmarks", "--quick", "--write", cwd=ROOT, check=False)
    assert "mean nothing" in refused.stderr
    assert PAGE.read_bytes() == before
