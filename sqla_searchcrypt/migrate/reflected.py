"""What a database's own schema says about siblings, and about what hangs on a column."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from typing import Any

from sqlalchemy import (
    CHAR,
    NCHAR,
    CheckConstraint,
    Column,
    Connection,
    Constraint,
    Index,
    MetaData,
    Table,
    Text,
)
from sqlalchemy.sql import visitors
from sqlalchemy.sql.elements import ColumnClause, TextClause
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.domains import without_domains
from sqla_searchcrypt.indexes.fingerprints import fingerprint_in
from sqla_searchcrypt.sql_words import occurrences


def reflect(connection: Connection, name: str, schema: str | None) -> Table:
    with warnings.catch_warnings():
        # SQLAlchemy warns of its own argument as it reflects a CHECK that is NOT VALID.
        warnings.filterwarnings("ignore", "Can't validate argument 'dialect_options'")
        return Table(name, MetaData(), schema=schema, autoload_with=connection, resolve_fks=False)


def sibling_btrees(table: Table) -> dict[str, tuple[Index, str]]:
    """Returns each sibling's own B-tree, and the fingerprint in that B-tree's name."""
    found = {}
    for index in table.indexes:
        for column in index.columns if len(index.columns) == 1 else ():
            if digest := fingerprint_in(str(index.name), table.name, column.name):
                found[column.name] = (index, digest)
    return found


def dependents(table: Table, names: Collection[str]) -> list[Index | Constraint]:
    """Lists the indexes and constraints on any of these columns, but for siblings' own B-trees."""
    own = {tree.name for tree, _ in sibling_btrees(table).values()}
    items: list[Any] = [*table.indexes, *table.constraints]
    items += [c for column in table.c for c in column.constraints if isinstance(c, CheckConstraint)]
    # By name and columns, since Alembic attaches copies of the indexes that it renders.
    found = {
        (str(item.name), type(item).__name__, *(column.name for column in item.columns)): item
        for item in items
        if item.name not in own and uses_columns(item, names)
    }
    return [found[key] for key in sorted(found)]


def uses_columns(item: Index | Constraint, names: Collection[str]) -> bool:
    """Tells whether an index or constraint uses any of these columns, in an expression too."""
    return any(_mentions(part, names) for part in _parts(item))


def _parts(item: Any) -> list[Any]:
    if isinstance(item, CheckConstraint):
        return [item.sqltext]
    parts = list(getattr(item, "expressions", None) or getattr(item, "columns", ()))
    for option, value in item.dialect_kwargs.items():
        if option.endswith(("_where", "_include")) and value is not None:
            parts += value if isinstance(value, (list, tuple)) else [value]
    return parts


def _mentions(part: Any, names: Collection[str]) -> bool:
    if isinstance(part, Column):
        return part.name in names
    if isinstance(part, (str, TextClause, ColumnClause)):
        found = (pair for name in names for pair in occurrences(str(part), name))
        return any(spelling in names and not rest.startswith("(") for spelling, rest in found)
    return any(_mentions(inner, names) for inner in visitors.iterate(part) if inner is not part)


def could_store(stored: Column[Any], *, is_text: bool) -> bool:
    """Tells whether the column's type is one that ciphertexts of this kind are kept in."""
    name = type(stored.type).__name__.upper()
    if is_text:
        return isinstance(stored.type, Text) or name.endswith("TEXT")
    return name.endswith(("BLOB", "BYTEA"))


def is_char(type_: TypeEngine[Any]) -> bool:
    """Tells whether the type is CHAR(n), also under PostgreSQL's domains."""
    return isinstance(without_domains(type_), (CHAR, NCHAR))
