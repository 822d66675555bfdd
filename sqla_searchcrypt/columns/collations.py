"""Warns of a new column whose plain type would have a collation that its indexes do not follow."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from sqlalchemy import Column, Dialect, String, Table, TypeDecorator
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.domains import without_domains
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.fields.codecs.choosing import compares_exactly
from sqla_searchcrypt.indexes.blind import BlindTerms
from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private

TRANSFORM_HINT = (
    "give each index on it a transform: transforms.casefold ignores case, transforms.loose ignores"
    " case, accents and trailing spaces, and transforms.exact accepts the change"
)
SCAN_HINT = (
    "to go on ignoring case, use ilike() for patterns, Scan(order=str.casefold) for sorting, and"
    " BlindIndex(transform=transforms.casefold) for =="
)


def equality_indexes(searchable: Searchable) -> list[Terms]:
    """Returns the indexes whose transforms decide which of a column's values are equal."""
    own = [index for index in searchable.indexes if not index.narrows_patterns]
    # The unnamed index defines `==`. Beside it, a named one with no transform is meant so.
    deciding = [index for index in own if index.name == BlindTerms.UNNAMED] or own
    return [*deciding, *searchable.compounds]


def has_transform(index: Terms, name: str) -> bool:
    """Tells whether the index declares a transform for this column, if only `exact`."""
    is_exact = any(index.fields[place].column == name for place in index.declared_exact)
    return is_exact or name in index.member_transforms


def lost_collation(column: Column[Any], dialect: Dialect) -> tuple[str, str] | None:
    """Returns a problem and a hint if a variant or a decorator gives the column a collation.

    A collation on the plain type itself is refused when the column is declared.
    """
    if not isinstance(column.type, Encrypted):
        return None
    texts = (t for t in _alternatives(column.type.plain_type, dialect) if isinstance(t, String))
    if all(map(compares_exactly, texts)):
        return None
    searchable = column.type.searchable
    indexes = equality_indexes(searchable)
    problem = "its type has a collation or CITEXT, which may ignore case, but encrypted text"
    if not all(has_transform(index, column.name) for index in indexes):
        return f"{problem} is compared exactly", TRANSFORM_HINT
    if not indexes and (searchable.scan or searchable.patterns):
        return f"{problem} is compared exactly by Scan() and TextIndex", SCAN_HINT
    return None


def _alternatives(type_: TypeEngine[Any], dialect: Dialect) -> Iterator[TypeEngine[Any]]:
    """Yields the type, its variants for any database, and what a decorator chooses for this one."""
    yield without_domains(type_)
    inner = private.variants(type_)
    if isinstance(type_, TypeDecorator):
        with suppress(Exception):  # it may know only some databases
            inner.append(type_.load_dialect_impl(dialect))
    for other in inner:
        yield from _alternatives(other, dialect)


def warn_of_lost_collations(table: Table, connection: Any, **kw: Any) -> None:
    """Warns before CREATE TABLE, for applications that use `create_all`."""
    for column in table.c:
        if found := lost_collation(column, connection.dialect):
            warnings.warn(f"{table.fullname}.{column.name}: {'; '.join(found)}", stacklevel=1)
