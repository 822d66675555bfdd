"""`searchcrypt advise`, on a small application in processes of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from sqla_searchcrypt import usage_log
from tests.support.rings import KEY_1

APP = Path(__file__).with_name("advised_app.py")


def at(*names):
    lines = list(enumerate(APP.read_text("utf-8").splitlines(), 1))
    numbers = (n for name in names for n, line in lines if line.endswith(f"# site: {name}"))
    return "    at " + ", ".join(f"{Path('tests', 'cli', APP.name)}:{n}" for n in numbers)


@pytest.fixture
def advise(run, monkeypatch):
    monkeypatch.setenv("SEARCHCRYPT_KEYS", KEY_1.hex())
    return lambda *steps: run("advise", "--", sys.executable, APP, *steps)


def alone(*steps, **variables):
    environment = {**os.environ, "SEARCHCRYPT_KEYS": KEY_1.hex(), **variables}
    command = [sys.executable, APP, *steps]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_one_run_finds_all_that_the_columns_need(advise, url, monkeypatch):
    monkeypatch.setenv("ADVISED_URL", url.render_as_string(hide_password=False))
    ran = advise("search")
    assert ran.status == 0
    assert ran.out.splitlines() == [
        "",
        "person.bonus: needs nothing more",
        "  sum or avg",
        at("sum"),
        "",
        "person.email: needs nothing more",
        "  ==",
        at("email"),
        "",
        "person.name: add Scan()",
        "  LIKE",
        at("first", "cached"),
        "    faster with TextIndex(), which shows which rows have parts in common, and so often"
        " the text",
        "  ORDER BY",
        at("first", "cached"),
        "",
        "person.pay: add Scan(), coerce=True",
        "  a range",
        at("delete"),
        "    faster with RangeIndex(bucket=…), which shows which bucket each row is in",
        "  a value that must be converted",
        at("flush"),
        "",
        "Not searched, and so in need of nothing: person.notes",
    ]


def test_the_advice_is_enough_and_is_not_given_again(advise):
    assert alone("advised", "search").returncode == 0
    assert ": add" not in advise("advised", "search").out


def test_children_coroutines_bypasses_refusals_and_the_exit_status(advise):
    ran = advise("spawn", "await_", "bypass", "refuse")
    assert ran.status == 7
    assert "person.pay: add Scan(), coerce=True" in ran.out
    assert f"  GROUP BY or DISTINCT\n{at('async')}\n    faster with BlindIndex(bits=256)" in ran.out
    bypass = "which is not encrypted or decrypted\n"
    assert f"reflected or undeclared table, {bypass}{at('reflected')}\n" in ran.out
    assert all(f"raw SQL, {bypass}{at(site)}\n" in ran.out for site in ("text", "driver"))
    assert ran.out.count(bypass) == 3
    refused = ran.out.partition("Still refused:\n")[2].splitlines()
    assert "person.notes" in refused[0] and "soundex()" in refused[0]
    assert refused[1:] == [at("refused")]


@pytest.mark.parametrize("value", ["", "1", str(APP), str(APP.parent), "no such file"])
def test_the_variable_alone_turns_nothing_on(value, monkeypatch):
    monkeypatch.setenv(usage_log.VARIABLE, value)
    assert not usage_log.is_on()


def test_a_value_is_rounded_only_while_the_command_runs(tmp_path):
    log = tmp_path / "usage"
    log.write_bytes(usage_log.HEADER)
    for step in ("outlive", "search"):
        assert "InvalidValue: person.pay" in alone(step, **{usage_log.VARIABLE: str(log)}).stderr
    assert not log.exists()


def test_a_command_that_cannot_start_or_uses_no_column(run):
    missing = run("advise", "--", "no-such-program-here")
    assert missing.status == 2 and "did not start" in missing.err
    plain = run("advise", sys.executable, "-c", "raise SystemExit(3)")
    assert plain.status == 3 and "no encrypted column" in plain.out
