"""What only SQLAlchemy's private names tell about a write."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from sqlalchemy import BooleanClauseList, ColumnElement, Grouping
from sqlalchemy.sql import operators, visitors
from sqlalchemy.sql.visitors import InternalTraversal
from sqlalchemy.types import TypeEngine
from sqlalchemy.util import EMPTY_DICT, LRUCache

from sqla_searchcrypt.sql.compat import private

T = TypeVar("T")


class Verbatim(TypeEngine[Any]):
    """The type of a value that passes between driver and driver, with no conversion or guess."""

    if hasattr(operators, "OperatorClass"):  # SQLAlchemy 2.1
        operator_classes = operators.OperatorClass.ANY


class NewValue(ColumnElement[Any]):
    """An output that Python computes in order to store it in a column of the type `target`."""

    __visit_name__ = "new_value"
    _traverse_internals = [
        ("element", InternalTraversal.dp_clauseelement),
        ("target", InternalTraversal.dp_type),
    ]

    def __init__(self, element: ColumnElement[Any], target: Any) -> None:
        self.element, self.target = element, target

    @property
    def _from_objects(self) -> list[Any]:
        return self.element._from_objects


def is_ordinary_write(state: Any) -> bool:
    """Returns whether a write has no second table, list of rows, limit, hint or inner write."""
    write = state.statement
    if write.is_insert:
        is_upsert = write._post_values_clause is not None
        is_other = state._multi_parameters or (is_upsert and write.select is None)
    else:
        limits = [size for name, size in write.kwargs.items() if name.endswith("limit")]
        limits.append(getattr(write, "_post_criteria_clause", None))
        is_other = state._extra_froms or any(limit is not None for limit in limits)
    if is_other or write._hints or write._independent_ctes:
        return False
    parts = (part for part in visitors.iterate(write) if part is not write)
    return not any(getattr(part, "is_dml", False) for part in parts)


def reading_for(write: Any, select: T) -> T:
    """Returns a SELECT with a write's WHERE, to which the ORM must not add its criteria again."""
    where = () if write.is_insert else write._where_criteria
    return private.edited(select, _where_criteria=where, _propagate_attrs=EMPTY_DICT)


def in_order_of_assignment(write: Any, assigned: list[Any]) -> list[Any]:
    """Lists a table's columns as SET will, given the columns in the order of their values."""
    if write.is_insert:
        keys = getattr(write._post_values_clause, "_parameter_ordering", None) or ()
        first = [write.table.c[key] for key in keys if key in write.table.c]
    else:
        flags = ("_maintain_values_ordering", "_ordered_values")  # The second is SQLAlchemy 2.0's.
        first = assigned if any(getattr(write, flag, None) for flag in flags) else []
    return list(dict.fromkeys([*first, *write.table.c]))


def is_one_row(insert: Any) -> bool:
    """Returns whether an INSERT proposes one row for each set of parameters."""
    return insert.select is None and sum(map(len, insert._multi_values)) <= 1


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
