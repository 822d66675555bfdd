"""The commands that need no database, and the errors of all."""

import socket
import sys

import pytest

from sqla_searchcrypt import Keyring, configure
from tests.cli.clinic import fill
from tests.support import databases
from tests.support.rings import KEY_1, KEY_2

MODELS = ("--models", "tests.cli.clinic:Base")
PASSWORD = "hunter2"


@pytest.fixture
def database(tmp_path):
    url = f"sqlite:///{tmp_path / 'clinic.db'}"
    with databases.connected(url) as engine:
        fill(engine, 3)
    return ("--url", url)


def assert_fails_briefly(ran, saying):
    assert (ran.status, ran.out) == (2, "")
    assert saying in ran.err
    assert len(ran.err.splitlines()) <= 2
    assert PASSWORD not in ran.err and KEY_1.hex()[:16] not in ran.err


def test_keygen_prints_a_new_key_each_time(run):
    assert Keyring.parse(run("keygen").out) != Keyring.parse(run("keygen").out)


def test_no_arguments_show_the_commands(run):
    assert "key-usage" in run().out


def test_plan_shows_the_trade_off(run):
    status, out, _ = run("plan", "--rows", 65536, "--other", "16:4")
    assert status == 0
    assert [line.split()[:4] for line in out.splitlines() if line.startswith(("   4", "  12"))] == [
        ["4", "256", "too", "narrow:"],
        ["12", "1", "too", "wide:"],
    ]
    assert out.endswith("bits=11 is the fastest that fits; bits=5 hides the most.\n")


def test_plan_says_when_no_width_fits(run):
    status, out, _ = run("plan", "--rows", 1_000_000, "--entropy", 3)
    assert status == 1 and "No width fits. The input has too few distinct values" in out
    assert_fails_briefly(run("plan", "--rows", 0), "number of rows")


@pytest.mark.parametrize(
    ("url", "saying"),
    [
        (f"user:{PASSWORD}@127.0.0.1/db", "malformed"),
        (f"postgresql+psycopg://user:{PASSWORD}/db", "malformed"),
        (f"postgresql+psycopg://user:a@b:{PASSWORD}@127.0.0.1/db", "malformed"),
        (f"postgres://user:{PASSWORD}@127.0.0.1/db", "unknown dialect"),
        (f"oracle+cx_oracle://user:{PASSWORD}@127.0.0.1/db", "install cx_Oracle"),
        (f"sqlite:///{PASSWORD}.db", "does not exist"),
        (f"postgresql+psycopg://u:{PASSWORD}@127.0.0.1/db?sslmode=surely", "the URL's options"),
    ],
)
def test_bad_urls(run, url, saying):
    assert_fails_briefly(run("audit", "--url", url), saying)


@pytest.mark.parametrize("driver", ["postgresql+psycopg", "postgresql+asyncpg", "mysql+pymysql"])
def test_a_server_that_is_down(run, driver):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        url = f"{driver}://user:{PASSWORD}@127.0.0.1:{unheard.getsockname()[1]}/db"
        assert_fails_briefly(run("audit", "--url", url), "cannot be reached")


@pytest.mark.parametrize("secret", [f"postgresql://u:{PASSWORD}@127.0.0.1/db", KEY_1.hex()])
@pytest.mark.parametrize(
    "before",
    [(), ("check",), ("key-usage",), *(("check", o) for o in ("--part", "--table", "--key-file"))],
)
def test_a_misplaced_url_or_key_is_not_repeated(run, database, before, secret):
    assert_fails_briefly(run(*before, secret, *database, *MODELS), "Error: ")


@pytest.mark.parametrize(
    ("models", "saying"),
    [
        ("tests.cli.clinic", "module:attribute"),
        ("nowhere.models:Base", "no module named nowhere"),
        ("tests.cli.clinic:Missing", "no such attribute"),
        ("tests.cli.clinic:fill", "must be a declarative base"),
    ],
)
def test_bad_models(run, database, models, saying):
    assert_fails_briefly(run("check", *database, "--models", models), saying)


def test_an_error_in_the_models_is_placed_but_not_quoted(run, database, tmp_path, monkeypatch):
    (tmp_path / "broken_models.py").write_text(f"\nraise ValueError('{PASSWORD}')")
    monkeypatch.chdir(tmp_path)
    ran = run("check", *database, "--models", "broken_models:Base")
    assert_fails_briefly(ran, "broken_models.py:2")


def test_a_bad_condition_or_part(run, database):
    assert_fails_briefly(run("check", *database, *MODELS, "--where", "no = 1"), "any condition")
    assert_fails_briefly(run("rotate", *database, *MODELS, "--part", "3/2"), "K <= N")


def test_keys_come_from_a_file_then_the_models_then_the_environment(
    run, database, tmp_path, monkeypatch
):
    configure()
    assert_fails_briefly(run("check", *database, *MODELS), "SEARCHCRYPT_KEYS is not set")
    monkeypatch.setenv("SEARCHCRYPT_KEYS", KEY_1.hex())
    assert run("check", *database, *MODELS).status == 0

    (tmp_path / "keyed_models.py").write_text(
        "from sqla_searchcrypt import Keyring, configure\n"
        "from tests.cli.clinic import Base\n"
        f"configure(Keyring({{1: {KEY_2!r}}}))\n"
    )
    (tmp_path / "keys").write_text(KEY_1.hex())
    monkeypatch.chdir(tmp_path)
    for options, status in (((), 1), (("--key-file", "keys"), 0)):
        assert run("check", *database, "--models", "keyed_models:Base", *options).status == status
        del sys.modules["keyed_models"]
