"""An application's code passes both type checkers, and runs."""

import json
import re
import sys
from pathlib import Path

from tests.integration.tools import ROOT, environment, npm_project, python, run

APP = Path(__file__).with_name("typed_app")
MISTAKES = {
    ("mistakes.py", number)
    for number, line in enumerate((APP / "mistakes.py").read_text().splitlines(), 1)
    if line.endswith("# wrong")
}


def test_the_application_runs():
    python(APP / "models.py", env=environment())


def test_strict_mypy_finds_only_the_mistakes():
    # Errors inside the package are left to the check of its own source.
    options = ["--strict", "--config-file=", "--follow-imports=silent"]
    options += ["--cache-dir", ROOT / ".mypy_cache" / "typed_app"]
    done = python("-m", "mypy", *options, *APP.glob("*.py"), cwd=ROOT, check=False)
    errors = re.findall(r"(\w+\.py):(\d+): error", done.stdout)
    assert {(file, int(line)) for file, line in errors} == MISTAKES, done.stdout + done.stderr


def test_strict_pyright_finds_only_the_mistakes(tmp_path):
    npm_project(APP, tmp_path)
    settings = {"typeCheckingMode": "strict", "include": ["*.py"]}
    (tmp_path / "pyrightconfig.json").write_text(json.dumps(settings))
    pyright = ["node", "node_modules/pyright/index.js", "--pythonpath", sys.executable]
    done = run(*pyright, "--outputjson", cwd=tmp_path, check=False)
    errors = {
        (Path(error["file"]).name, error["range"]["start"]["line"] + 1)
        for error in json.loads(done.stdout)["generalDiagnostics"]
    }
    assert errors == MISTAKES, done.stdout
