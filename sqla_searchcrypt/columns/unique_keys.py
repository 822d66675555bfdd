"""Shows a table's unique keys on the encrypted columns, where tools look for them.

The database enforces them on the siblings.
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column, Index, Table, UniqueConstraint

from sqla_searchcrypt.columns.siblings import columns_behind, terms_of
from sqla_searchcrypt.sql.compat.schema import DescriptiveUniqueConstraint


def hide_unique_keys(table: Table) -> None:
    table.constraints -= {
        c for c in table.constraints if isinstance(c, DescriptiveUniqueConstraint)
    }


def show_unique_keys(table: Table) -> None:
    hide_unique_keys(table)
    items: list[Any] = [*table.indexes, *table.constraints]
    keys = {
        tuple(behind.key for column in item.columns for behind in columns_behind(column))
        for item in items
        if _is_unique_key(item) and any(map(terms_of, item.columns))
    }
    for key in sorted(keys):
        DescriptiveUniqueConstraint(*dict.fromkeys(key)).describe(table)
        if len(key) == 1 and _has_unique_index(table.c[key[0]]):
            table.c[key[0]].unique = True


def _is_unique_key(item: Any) -> bool:
    if not isinstance(item, Index):
        return isinstance(item, UniqueConstraint)
    options = item.dialect_kwargs.items()
    is_partial = any(name.endswith("_where") and value is not None for name, value in options)
    is_of_columns = all(isinstance(part, Column) for part in item.expressions)
    return bool(item.unique) and is_of_columns and not is_partial


def _has_unique_index(column: Any) -> bool:
    """Tells whether a column has a unique index, so that `unique=True` adds nothing to its DDL."""
    index = column.type.searchable.uniqueness
    return bool(index and index.unique)
