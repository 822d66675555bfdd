"""The declarations that `set_defaults` gives to every encrypted column of a MetaData."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Column, Table

from sqla_searchcrypt.columns import settings
from sqla_searchcrypt.columns.indexes import Scan
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.scanning import Scanning

_INFO_KEY = "searchcrypt_defaults"


@dataclass(frozen=True)
class Defaults:
    scan: Scanning | None = None
    coerce: bool = False


def set_defaults(models: Any, *, scan: Scan | None = None, coerce: bool = False) -> None:
    """Gives `scan` and `coerce` to every encrypted column that does not declare its own.

    `models` is a declarative base or a MetaData, whose tables must be declared after this call::

        set_defaults(Base, scan=Scan(), coerce=True)
    """
    if not isinstance(scan, Scan | None) or not isinstance(coerce, bool):
        raise SchemaError("set_defaults() takes scan=Scan(…) or None, and coerce=True or False")
    defaults = Defaults(None if scan is None else scan.scanning, coerce)
    settings.store(models, _INFO_KEY, defaults, "set_defaults")


def defaults_of(column: Column[Any], table: Table) -> Defaults:
    """Returns the defaults for a column that is joining a table."""
    return settings.lookup(column, table, _INFO_KEY) or Defaults()
