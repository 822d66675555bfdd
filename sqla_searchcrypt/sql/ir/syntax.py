"""Takes SQLAlchemy's expressions apart."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

from sqlalchemy import (
    ARRAY,
    BindParameter,
    ClauseElement,
    FromClause,
    ScalarSelect,
    SelectBase,
    Table,
)
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import (
    ClauseList,
    ColumnClause,
    FunctionFilter,
    Grouping,
    Label,
    Over,
    Tuple,
    UnaryExpression,
)
from sqlalchemy.sql.functions import Function
from sqlalchemy.sql.selectable import AliasedReturnsRows, SelectStatementGrouping

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.types.comparators import Redefined
from sqla_searchcrypt.sql.types.protected import ProtectedType

NAVIGATION = ("lag", "lead", "first_value", "last_value", "nth_value")
"""Window functions that return another row's value."""


def unwrapped(element: Any) -> Any:
    """Returns the expression inside labels, parentheses and lambdas."""
    while True:
        element = private.resolved(element)
        if not isinstance(element, (Label, Grouping, private.LabelReference)):
            return element
        element = element.element


def has_protected_type(element: ClauseElement) -> bool:
    type_ = getattr(element, "type", None)
    held = type_.item_type if type(type_) is ARRAY else type_
    through_index = isinstance(getattr(element, "operator", None), Redefined)
    return isinstance(held, ProtectedType) or through_index


def operands(element: ClauseElement) -> Iterable[Any]:
    """Returns the parts that the value of an expression is made of."""
    element = private.resolved(element)
    if isinstance(element, ColumnClause):
        return private.selected_as(element)
    if isinstance(element, ScalarSelect):
        return private.outputs_of(element.element)
    is_leaf = isinstance(element, SelectBase) or not isinstance(element, ClauseElement)
    return () if is_leaf else element.get_children()


def parts_of(element: ClauseElement) -> Iterator[Any]:
    """Yields an expression and everything in it, but nothing from inside a subquery."""
    element = private.resolved(element)
    yield element
    if not isinstance(element, (ScalarSelect, SelectBase, ColumnClause)):
        for child in element.get_children():
            yield from parts_of(child)


def has_columns(element: ClauseElement) -> bool:
    """Returns whether an expression reads a column or a subquery."""
    return any(
        isinstance(part, (ScalarSelect, SelectBase))
        or (isinstance(part, ColumnClause) and not part.is_literal)
        for part in parts_of(element)
    )


def name_of(source: FromClause) -> Hashable:
    """Returns what SQL knows a source by. The ORM makes many copies of one alias."""
    return getattr(source, "schema", None), getattr(source, "name", None)


def signature(element: Any) -> Hashable:
    """Returns a value that is equal only for expressions that are written the same."""
    element = unwrapped(element)
    if isinstance(element, BindParameter):
        return element.key, id(element.type)
    if isinstance(element, ColumnClause):
        return element.table is not None and name_of(element.table), element.name
    if isinstance(element, (list, tuple)):
        return tuple(map(signature, element))
    if not isinstance(element, ClauseElement):
        return repr(element)
    attributes = private.attributes_of(element)
    if isinstance(element, (ScalarSelect, SelectBase)) or attributes is None:
        return element.element if isinstance(element, ScalarSelect) else element
    return element.__visit_name__, tuple(map(signature, attributes))


def innermost(selectable: ClauseElement | None) -> Any:
    """Returns the table or statement behind aliases and subqueries."""
    while isinstance(selectable, (AliasedReturnsRows, SelectStatementGrouping)):
        selectable = private.resolved(selectable.element)
    return selectable


def call_in(whole: ClauseElement) -> tuple[str, list[Expression]]:
    """Returns the name and arguments of a function, under any FILTER and OVER."""
    while isinstance(whole, (Over, FunctionFilter, *private.ORDERED_CALLS)):
        whole = whole.func if isinstance(whole, FunctionFilter) else whole.element
    if not isinstance(whole, Function) or whole.packagenames:
        return "", []
    return whole.name.lower(), list(getattr(whole, "clauses", ()))  # next_value() has none


def with_function(whole: ClauseElement, function: Expression) -> Expression:
    """Returns `whole` with another function inside its FILTER and OVER."""
    if isinstance(whole, Over):
        return private.edited(whole, element=with_function(whole.element, function))
    if isinstance(whole, FunctionFilter):
        return private.edited(whole, func=function)
    return function


def without_distinct(element: ClauseElement | None) -> Any:
    """Returns `x` for `distinct(x)` or `func.distinct(x)`."""
    inner = unwrapped(element)
    if isinstance(inner, UnaryExpression) and inner.operator is operators.distinct_op:
        return inner.element
    name, arguments = call_in(inner)
    return arguments[0] if name == "distinct" and arguments else element


def flattened(keys: Iterable[ClauseElement] | None) -> list[ClauseElement]:
    """Lists single keys, given some that are the columns of an entity, composite or Bundle."""
    flat = []
    for key in keys if keys is not None else ():
        listed: Any = key.element if isinstance(key, Grouping) else key
        is_list = isinstance(listed, ClauseList) and not isinstance(listed, Tuple)
        flat += flattened(listed.clauses) if is_list else [key]
    return flat


def directed(key: ClauseElement) -> tuple[Expression, list[Any]]:
    """Splits a sort key into its value and its DESC and NULLS FIRST, the innermost first."""
    inner = unwrapped(key)
    modifier = inner.modifier if isinstance(inner, UnaryExpression) else None
    if modifier is None or not operators.is_ordering_modifier(modifier):
        return inner, []
    bare, modifiers = directed(inner.element)
    return bare, [*modifiers, modifier]


def redirected(key: Expression, modifiers: Iterable[Any]) -> Expression:
    for modifier in modifiers:
        key = UnaryExpression(key, modifier=modifier)
    return key


def origins(element: ClauseElement | None) -> tuple[tuple[Any, ...], ...] | None:
    """Lists each route from a column, through aliases and UNION branches, to a table's column.

    A route ends with the table and the column's name. Anything computed has no origin.
    """
    column = unwrapped(element)
    if not isinstance(column, ColumnClause) or column.table is None:
        return None
    if isinstance(column.table, Table):
        return ((column.table, column.name),)
    routes: list[tuple[Any, ...]] = []
    for inner in private.selected_as(column):
        found = origins(inner)
        if found is None:
            return None
        routes += [(column.table, *route) for route in found]
    return tuple(routes) or None
