"""Prints a pin for the lowest version that pyproject.toml allows of each package that users get."""

import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

DEVELOPMENT_EXTRAS = {"bench", "examples", "lint", "test", "test-compiled"}


def lowest(declared):
    requirement = Requirement(declared)
    floors = [
        bound.version for bound in requirement.specifier if bound.operator in (">=", "~=", "==")
    ]
    if len(floors) != 1:
        sys.exit(f"{requirement.name} needs one lowest version in pyproject.toml, such as >=1.0")
    requirement.specifier = SpecifierSet(f"=={floors[0]}")
    return requirement


settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
declared = settings["build-system"]["requires"] + settings["project"]["dependencies"]
for extra, requirements in settings["project"]["optional-dependencies"].items():
    if extra not in DEVELOPMENT_EXTRAS:
        declared += requirements
print(*map(lowest, declared), sep="\n")
