import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.rings import KEY_1

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _in_empty_folder(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("template", "driver"), [("sync", "sqlite"), ("async", "sqlite+aiosqlite")]
)
def test_an_installed_environment_migrates_to_a_schema_that_passes(run, template, driver):
    assert run("init", "--template", template).status == 0
    settings, models, url = Path("alembic.ini"), "tests.cli.clinic:Base", f"{driver}:///app.db"
    settings.write_text(settings.read_text().replace("myapp.models:Base", models))
    variables = {"PYTHONPATH": str(ROOT), "DATABASE_URL": url, "SEARCHCRYPT_KEYS": KEY_1.hex()}
    for arguments in (["revision", "--autogenerate"], ["upgrade", "head"]):
        alembic = [sys.executable, "-m", "alembic", *arguments]
        subprocess.run(alembic, env=os.environ | variables, check=True, capture_output=True)
    assert run("check", "--url", url, "--models", models).status == 0


def test_the_staged_recipe_is_copied(run):
    assert run("init", "recipe", "--template", "staged").status == 0
    original = ROOT / "migrations_templates" / "staged" / "README.md"
    assert Path("recipe/README.md").read_text() == original.read_text()


def test_nothing_is_overwritten(run):
    run("init")
    Path("migrations/env.py").write_text("mine")
    Path("alembic.ini").write_text("mine")
    assert "not empty" in run("init", "--template", "staged").err
    assert "exists already" in run("init", "other").err
    assert Path("migrations/env.py").read_text() == Path("alembic.ini").read_text() == "mine"
