"""Lets an `Index` on `lower(column)` act on a sibling that ignores letter case."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Column, ColumnClause, Function, Label, TextClause

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.terms import Terms

_AS_TEXT = re.compile(r"""\s*lower\s*\(\s*(["`]?)(\w+)\1\s*\)\s*""", re.IGNORECASE)


def caseless_index(key: Any, unique: bool, encrypted: Sequence[Column[Any]]) -> Terms | None:
    """The index that takes the place of `key`, if that is `lower()` of an encrypted column."""
    name = _lowered_name(key)
    column: Any = next((column for column in encrypted if column.name == name), None)
    if column is None:
        return None
    for index in column.type.searchable.caseless:
        if index.wide or not unique:
            return index  # type: ignore[no-any-return]
    raise SchemaError(
        f"{column} is encrypted, so an index on lower() needs a sibling that ignores letter case:"
        f" declare BlindIndex({'bits=256, ' if unique else ''}transform=transforms.casefold)"
    )


def _lowered_name(key: Any) -> str | None:
    match key:
        case Label():
            return _lowered_name(key.element)
        case TextClause():
            found = _AS_TEXT.fullmatch(key.text)
            return found[2] if found else None
        case Function() if key.name.lower() == "lower" and len(key.clauses) == 1:
            (argument,) = key.clauses
            return argument.name if isinstance(argument, ColumnClause) else None
    return None
