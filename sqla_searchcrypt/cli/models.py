"""Imports the application's models, and settles which keys are used."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from click import ClickException

from sqla_searchcrypt.cli.error_lines import described
from sqla_searchcrypt.errors import SearchCryptError
from sqla_searchcrypt.keys import FileProvider, active_keyring, configure
from sqla_searchcrypt.keys.active import configured_owners, requires_tenant
from sqla_searchcrypt.maintenance.inventory import Protected, protected_tables


def load_models(names: Sequence[str], tables: Sequence[str]) -> list[Protected]:
    models = protected_tables([_imported(name) for name in names])
    require_known(tables, [model.table.fullname for model in models])
    return [model for model in models if not tables or model.table.fullname in tables]


def require_known(tables: Sequence[str], known: Sequence[str]) -> None:
    if not set(tables) <= set(known):
        raise ClickException(f"--table takes one of: {', '.join(sorted(set(known)))}")


def load_keys(key_file: str | None, models: Sequence[Protected] = ()) -> None:
    """Call it after the models are imported, so that a file overrides what they configure."""
    if key_file is not None:
        # The error for a missing file would repeat the URL's password.
        if "://" in key_file:
            raise ClickException("--key-file takes a path, not a URL")
        configure(FileProvider(key_file), owners=configured_owners())
    elif models and all(not m.ids and all(f.owner for f in m.fields) for m in models):
        return  # The rows name their keys.
    elif requires_tenant():
        raise ClickException(
            "the models require a tenant; give one tenant's keys by --key-file, and select its"
            " rows by --where"
        )
    active_keyring()


def _imported(name: str) -> Any:
    module, _, attribute = name.partition(":")
    if not all(part.isidentifier() for part in f"{module}.{attribute}".split(".")):
        raise ClickException("--models takes module:attribute, such as myapp.models:Base")
    # An installed command, unlike `python -m`, does not look in the current directory.
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        imported = importlib.import_module(module)
    except SearchCryptError:
        raise
    except ModuleNotFoundError as error:
        raise ClickException(f"cannot import the models: no module named {error.name}") from None
    except Exception as error:
        raise ClickException(f"importing {module} raised {described(error)}") from None
    try:
        return attrgetter(attribute)(imported)
    except AttributeError:
        raise ClickException(f"{module} has no such attribute; check --models") from None
