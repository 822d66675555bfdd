"""The example scripts, run as a user runs them."""

import re

from sqlalchemy import inspect, text

from tests.integration.tools import ROOT, environment, python, url_text

FLIGHTS = ROOT / "examples" / "flights.py"
QUICKSTART = ROOT / "examples" / "quickstart.py"


def quickstart_id(**variables):
    output = python(QUICKSTART, env=environment(**variables)).stdout
    assert re.findall(r"In the range: +(\S+)", output) == ["cy@example.org", "ada@example.org"]
    return re.search(r"ada@example.org with the id (\S+)", output)[1]


def test_quickstart_makes_a_new_key_for_each_run():
    assert quickstart_id() != quickstart_id()


def test_quickstart_uses_the_keys_in_the_environment():
    keys = bytes(range(32)).hex()
    assert quickstart_id(SEARCHCRYPT_KEYS=keys) == quickstart_id(SEARCHCRYPT_KEYS=keys)


def test_flights_match_the_plaintext_and_leave_the_database_as_it_was(engine):
    with engine.begin() as connection:
        connection.execute(text("CREATE TABLE flight (id INTEGER)"))
        connection.execute(text("INSERT INTO flight VALUES (7)"))

    output = python(FLIGHTS, url_text(engine.url), "--rows", 3000, env=environment()).stdout

    assert "Range kernel: in use" in output
    assert "13 of 13 answers match" in output
    assert inspect(engine).get_table_names() == ["flight"]
    with engine.connect() as connection:
        assert connection.execute(text("SELECT id FROM flight")).all() == [(7,)]


def test_flights_fail_when_an_answer_differs():
    lose_a_row = (
        "import sys, flights; load = flights.load;"
        "flights.load = lambda session, records: load(session, records[1:]);"
        "sys.exit(flights.main())"
    )
    done = python(
        "-c", lose_a_row, "--rows", 200, cwd=FLIGHTS.parent, env=environment(), check=False
    )
    assert done.returncode == 1
    assert "WRONG: plaintext gives" in done.stdout
