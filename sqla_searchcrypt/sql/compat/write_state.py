"""What only SQLAlchemy's private names tell about an INSERT or an UPDATE."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from sqlalchemy import BindParameter, BooleanClauseList, Grouping, Table
from sqlalchemy.sql import operators
from sqlalchemy.util import LRUCache

from sqla_searchcrypt.sql.compat import private


def conjuncts(update: Any) -> Iterator[Any]:
    """The conditions that every row of the statement meets."""
    pending = list(update._where_criteria)
    while pending:
        test = private.resolved(pending.pop())
        if isinstance(test, Grouping):
            pending.append(test.element)
        elif isinstance(test, BooleanClauseList) and test.operator is operators.and_:
            pending += test.clauses
        else:
            yield test


def key_given_by_the_orm(update: Any, table: Table) -> dict[Any, Any] | None:
    """The bind for each column of the primary key, in a flush or a bulk UPDATE by that key."""
    binds = {
        test.left: test.right
        for test in conjuncts(update)
        if getattr(test, "operator", None) is operators.eq
        and isinstance(test.right, BindParameter)
        and test.right.key == getattr(test.left, "_label", None)
    }
    return binds if len(table.primary_key) and all(c in binds for c in table.primary_key) else None


def assigned_keys(write: Any) -> list[Any]:
    ordered = getattr(write, "_ordered_values", None) or ()  # SQLAlchemy 2.0
    return [*(write._values or ()), *(key for key, _ in ordered)]


def conflict_targets(insert: Any) -> list[Any]:
    """For each upsert clause, its list of columns, its constraint's name, or None."""
    whole = insert._post_values_clause
    return [
        list(elements)
        if (elements := getattr(clause, "inferred_target_elements", None))
        else getattr(clause, "constraint_target", None)
        for clause in getattr(whole, "clauses", [whole])
    ]


def is_flush_that_learns_keys(insert: Any, options: Mapping[str, Any], rows: int) -> bool:
    """Whether `inserted_primary_key_rows` will follow the rows, and an error roll them back."""
    # The ORM runs a flush's statements with its mapper's cache.
    is_flush = isinstance(options.get("compiled_cache"), LRUCache)
    if not is_flush or private.is_orm_statement(insert) or insert._post_values_clause is not None:
        return False
    return rows == 1 or bool(insert._return_defaults and insert._sort_by_parameter_order)
