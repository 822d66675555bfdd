"""Holds the indexes that share a name to the same settings."""

from __future__ import annotations

from collections import defaultdict
from itertools import product

from sqlalchemy import Table

from sqla_searchcrypt.columns.problems import Problems
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.types.protected import CiphertextType


def check_sharing(table: Table) -> None:
    """A column may have several such indexes, as while they move to a new key. One must agree."""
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
    """By the shared name and the column."""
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
