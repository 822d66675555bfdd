"""Finds the import by which a script names a user's transform or enum, without the models."""

from __future__ import annotations

import sys
from functools import reduce
from types import ModuleType
from typing import Any

from sqlalchemy import MetaData, Table

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields import transforms


def reference(thing: Any, label: str, imports: set[str]) -> str:
    name = getattr(thing, "__qualname__", type(thing).__name__)
    home = getattr(getattr(thing, "__objclass__", thing), "__module__", None)
    module = sys.modules.get(home or "")
    if module is transforms:
        imports.add("from sqla_searchcrypt import transforms")
        return f"transforms.{name}"
    if module is None or _look_up(module, name) != thing or _holds_models(module):
        raise SchemaError(
            f"{label}: a script has to import {name}, and may not import the models; define it by"
            " name at the top of a module that has no models, and keep it there unchanged"
        )
    if home == "builtins":
        return str(name)
    imports.add(f"import {home}")
    return f"{home}.{name}"


def _look_up(module: Any, dotted: str) -> Any:
    return reduce(lambda owner, name: getattr(owner, name, None), dotted.split("."), module)


def _holds_models(module: ModuleType) -> bool:
    return module.__name__ == "__main__" or any(
        isinstance(item, (MetaData, Table))
        or (isinstance(item, type) and "__table__" in vars(item))
        for item in vars(module).values()
    )
