"""Finds the columns that a declaration on a mapped class names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqlalchemy.orm import ColumnProperty, Mapper

from sqla_searchcrypt.errors import SchemaError


def properties(mapper: Mapper[Any], names: Sequence[str]) -> list[ColumnProperty[Any]]:
    """Returns the mapper's property for each name, which is an attribute's or a column's."""
    # Not `column_attrs`, which would configure the mappers while classes are still being defined.
    by_column = {getattr(column, "name", key): key for key, column in mapper.columns.items()}
    found = []
    for name in names:
        key = name if name in mapper.columns else by_column.get(name)
        prop = mapper.get_property(key) if key else None
        if not isinstance(prop, ColumnProperty):
            raise SchemaError(f"{mapper.class_.__name__} has no column {name!r}")
        found.append(prop)
    return found
