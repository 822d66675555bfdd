"""Adds the sibling column and the B-tree of each index to its table."""

from __future__ import annotations

from collections import defaultdict
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

from sqlalchemy import Column, Index, Table
from sqlalchemy.schema import conv

from sqla_searchcrypt.columns.compound import CompoundIndex
from sqla_searchcrypt.columns.copies import compound_for_copy
from sqla_searchcrypt.columns.index_keys import on_their_keys
from sqla_searchcrypt.columns.problems import Problems
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import index_name
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.private import SiblingColumn
from sqla_searchcrypt.sql.types.protected import CiphertextType

# PostgreSQL would cut a longer name silently.
_MAX_NAME_BYTES = 63


_reflected: WeakKeyDictionary[Table, set[str]] = WeakKeyDictionary()


def note_reflected(inspector: Any, table: Table, column: Any) -> None:
    """Records a reflected column, so that a reflected sibling is not taken for a clash of names."""
    _reflected.setdefault(table, set()).add(column["name"])


def terms_of(column: Column[Any]) -> Terms | None:
    """Returns the index whose terms this column holds, if it is a sibling."""
    return column.info.get("searchcrypt_terms") if isinstance(column, SiblingColumn) else None


def compound_of(column: Column[Any]) -> tuple[CompoundIndex, list[str]] | None:
    """Returns the declaration and the members' keys of the compound index that a sibling serves."""
    return column.info.get("searchcrypt_compound") if isinstance(column, SiblingColumn) else None


def columns_behind(column: Column[Any]) -> list[Column[Any]]:
    """Returns the encrypted columns that a sibling indexes, or any other column itself."""
    index = terms_of(column)
    if index is None:
        return [column]
    by_name = {other.name: other for other in column.table.c}
    return [by_name[field.column] for field in index.fields]


def add_siblings(table: Table) -> None:
    """Adds each missing sibling to a table, and renews those that `to_metadata` has copied."""
    problems = Problems()
    for column in list(table.c):
        if isinstance(column.type, CiphertextType):
            # One that could not be bound has its error noted already.
            for index in column.type.bound.indexes if column.type.bound else ():
                with problems.noting():
                    _add_sibling(table, index)
        elif compound := compound_of(column):
            declaration, keys = compound
            if not _is_current(column):
                declaration, keys = compound_for_copy(column, declaration, terms_of(column))
            with problems.noting():
                add_compound(table, declaration, keys)
    with problems.noting():
        check_sharing(table)
    problems.report()


def add_compound(table: Table, declaration: CompoundIndex, keys: list[str]) -> None:
    if missing := [key for key in keys if key not in table.c]:
        raise SchemaError(
            f"the CompoundIndex {declaration.name} names {missing[0]}, which is not a column of"
            f" {table.name}; all its members must be in one table"
        )
    members = [table.c[key] for key in keys]
    added = (compound_of(column) for column in table.c if terms_of(column) and _is_current(column))
    if any(compound and compound[0] is declaration for compound in added):
        return
    for index in on_their_keys([declaration.terms(members)], members[0], table):
        _add_sibling(table, index).info["searchcrypt_compound"] = (declaration, keys)
        for member in members:
            member.type.searchable.compounds.append(index)  # type: ignore[attr-defined]


def _is_current(column: Column[Any]) -> bool:
    """Tells whether a sibling's index is on this table's present columns."""
    index = terms_of(column)
    bound = [getattr(other.type, "bound", None) for other in column.table.c]
    return index is not None and set(index.fields) <= {b.field for b in bound if b}


def _is_replaceable(column: Column[Any]) -> bool:
    """Tells whether a column is only a copy or a reflection of a sibling."""
    if terms_of(column):
        return not _is_current(column)
    return column.name in _reflected.get(column.table, ())


def _add_sibling(table: Table, index: Terms) -> Column[Any]:
    existing = next((c for c in table.c if index.column in (c.name, c.key)), None)
    if existing is not None and terms_of(existing) is index:
        return existing
    if existing is not None and not _is_replaceable(existing):
        raise SchemaError(
            f"{index.label}: an index needs the column {index.column}, which is taken;"
            " give the index another by column="
        )
    if len(index.column.encode()) > _MAX_NAME_BYTES:
        raise SchemaError(
            f"{index.label}: {index.column} is too long a name; choose one by column="
        )

    name = index_name(table.name, index)
    table.indexes.difference_update(
        {
            i
            for i in table.indexes
            if i.name == name or i.info.get("searchcrypt_sibling") == index.column
        }
    )
    sibling = SiblingColumn(index.column, index.storage(), info={"searchcrypt_terms": index})
    table.append_column(sibling, replace_existing=True)
    tree = Index(
        conv(name),
        sibling,
        unique=index.unique,
        info={"searchcrypt_sibling": index.column},
    )
    private.keep_from_copies(tree)
    return sibling


def check_sharing(table: Table) -> None:
    """Refuses columns whose indexes have one `shared` name but other settings. Where a column has
    several such indexes, as while they move to a new key, one must agree.
    """
    own = _shared(table)
    everywhere = [own, *map(_shared, table.metadata.tables.values())] if own else []
    problems, refused = Problems(), set[str]()
    for (name, _), mine in own.items():
        for theirs in (found for t in everywhere for (n, _), found in t.items() if n == name):
            if name not in refused and not any(a.agrees_with(b) for a, b in product(mine, theirs)):
                problems.note(_disagreement(mine[0], theirs[0]))
                refused.add(name)
    problems.report()


def _shared(table: Table) -> dict[tuple[str, str], list[Terms]]:
    """Returns a table's shared indexes, by the shared name and the column."""
    found = defaultdict(list)
    for column in table.c:
        if isinstance(column.type, CiphertextType) and column.type.bound:
            for index in column.type.bound.readable:
                if index.shared is not None:
                    found[index.shared, column.name].append(index)
    return found


def _disagreement(mine: Terms, theirs: Terms) -> SchemaError:
    other = theirs.recipe()
    differing = [setting for setting, value in mine.recipe().items() if other[setting] != value]
    return SchemaError(
        f"{mine.label} and {theirs.label} both have shared={mine.shared!r} but differ in"
        f" {' and '.join(differing)}, so equal values would not join; declare them alike"
    )
