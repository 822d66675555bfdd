import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from sqlalchemy import text

from sqla_searchcrypt.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, monkeypatch):
    """Runs the command in this process, and checks that it prints no stored value."""
    monkeypatch.chdir(Path(__file__).parents[2])
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("SEARCHCRYPT_URL", "SEARCHCRYPT_MODELS", "SEARCHCRYPT_KEYS"):
        monkeypatch.delenv(name, raising=False)

    def run(*arguments):
        ran = Ran(main([str(argument) for argument in arguments]), *capsys.readouterr())
        assert "secret-" not in ran.out + ran.err and "@example" not in ran.out + ran.err
        return ran

    return run


@pytest.fixture
def clinic(run, url, monkeypatch):
    """`run`, with the database and the clinic's models in the environment."""
    monkeypatch.setenv("SEARCHCRYPT_URL", url.render_as_string(hide_password=False))
    monkeypatch.setenv("SEARCHCRYPT_MODELS", "tests.cli.clinic:Base")
    return run


@pytest.fixture
def sql(engine):
    def execute(statement, **parameters):
        with engine.begin() as connection:
            result = connection.execute(text(statement), parameters)
            return result.all() if result.returns_rows else None

    return execute
