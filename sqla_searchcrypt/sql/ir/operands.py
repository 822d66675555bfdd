"""Finds the comparison in an expression, and the Python values on either side of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

from sqlalchemy import ClauseElement, true
from sqlalchemy.engine import Dialect
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import (
    BinaryExpression,
    BindParameter,
    ClauseList,
    CollectionAggregate,
    ColumnClause,
    Tuple,
    UnaryExpression,
)
from sqlalchemy.types import TypeDecorator, TypeEngine

from sqla_searchcrypt.fields.callbacks import guarded
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.evaluate.builder import Builder
from sqla_searchcrypt.sql.evaluate.expressions import Batch, Unsupported
from sqla_searchcrypt.sql.ir.comparison import CONSTANTS, NEGATION, POSITIVE, Comparison, as_bind
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.syntax import has_columns, signature, unwrapped, without_distinct
from sqla_searchcrypt.sql.runtime.parameters import BindValues, Input, Value
from sqla_searchcrypt.sql.types.comparators import PORTABLE, Redefined
from sqla_searchcrypt.sql.types.protected import CiphertextType, ProtectedType


def comparison_of(ctx: Context, element: ClauseElement) -> Comparison | None:
    """Returns the comparison that an element makes. A bare encrypted boolean counts as one."""
    if isinstance(element, BinaryExpression):
        given: Any = element.operator
        op = given.plain if isinstance(given, Redefined) else given
        op = PORTABLE.get(op, op)
        if given is operators.eq and (listed := _equal_to_any(ctx, element)):
            return Comparison(listed[0], operators.in_op, listed[1])
        if not operators.is_comparison(op) and op not in POSITIVE and op not in NEGATION:
            return None
        return Comparison(
            element.left,
            POSITIVE.get(op, op),
            element.right,
            negated=op in POSITIVE,
            through=getattr(given, "index", None),
            is_redefined=isinstance(given, Redefined),
            modifiers=element.modifiers,
        )
    negated = False
    if isinstance(element, UnaryExpression):
        negated = element.operator in (operators.inv, operators.is_false)
        if negated or element.operator is operators.is_true:
            element = element.element
    expr, type_ = ctx.encrypted(element), getattr(element, "type", None)
    is_value = isinstance(type_, CiphertextType) and as_bind(element) is not None
    searchable = expr.searchable if expr else type_.searchable if is_value else None  # type: ignore[union-attr]
    if searchable is None or searchable.field.codec.python_type is not bool:
        return None
    return Comparison(cast(Expression, element), operators.eq, true(), negated)


def _equal_to_any(
    ctx: Context, binary: BinaryExpression[Any]
) -> tuple[Expression, Expression] | None:
    """Returns the two sides of `column == any_(values)`, which means `column.in_(values)`."""
    for column, other in ((binary.left, binary.right), (binary.right, binary.left)):
        is_any = isinstance(other, CollectionAggregate) and other.operator is operators.any_op
        values = as_bind(other.element) if is_any else None
        # A type of the application's own would convert the list, or each of its items.
        if values is not None and not _has_decorator(values.type) and ctx.encrypted(column):
            return column, values
    return None


def _has_decorator(type_: TypeEngine[Any]) -> bool:
    return isinstance(getattr(type_, "item_type", type_), TypeDecorator)


def conversion(type_: TypeEngine[Any], dialect: Dialect) -> Callable[[Any], Any] | None:
    """Returns what the application's own type does to a parameter's value, if anything."""
    if not isinstance(type_, TypeDecorator) or isinstance(type_, ProtectedType):
        return None
    inner = conversion(type_.impl_instance, dialect)
    if not private.overrides(type_, "process_bind_param", TypeDecorator):
        return inner
    return lambda value: (inner or _same)(guarded(type_.process_bind_param, value, dialect))


def _same(value: Any) -> Any:
    return value


def value_of(ctx: Context, element: ClauseElement) -> Value | None:
    """Returns the value of a parameter or a constant, and None for any other element."""
    inner = unwrapped(element)
    if type(inner) in CONSTANTS:
        return Value(type(inner).__name__, lambda row: CONSTANTS[type(inner)])
    bind = as_bind(inner)
    if bind is None or private.has_bind_expression(bind.type):
        return None
    source, convert = Input(bind), conversion(bind.type, ctx.dialect)
    if convert is None:
        return Value(bind.key, source.value, (source,))
    if bind.expanding:
        return Value(bind.key, lambda row: list(map(convert, source.value(row))), (source,))
    return Value(bind.key, lambda row: convert(source.value(row)), (source,))


def bind_values(ctx: Context, element: ClauseElement, is_list: bool = False) -> BindValues | None:
    """Returns the Python values in `element`, or None if the database computes any of it."""
    inner = unwrapped(element)
    shape: Any = "expanding" if is_list else "one"
    items = [inner]
    if isinstance(inner, ClauseList):
        items, shape = list(inner.clauses), "tuple" if isinstance(inner, Tuple) else "list"
    values = [value_of(ctx, item) or _text_from_values(ctx, item) for item in items]
    return BindValues(list(filter(None, values)), shape) if all(values) else None


def _text_from_values(ctx: Context, element: ClauseElement) -> Value | None:
    """Computes text such as `lower(:value)` in Python, since its parameters must not be sent."""
    if has_columns(element):
        return None
    inputs: list[Input] = []

    def parameter(bind: BindParameter[Any]) -> Callable[[Any], Any]:
        inputs.append(Input(bind))
        return inputs[-1].value

    try:
        text = Builder(ctx.dialect, lambda part: None, parameter).build(element)
    except Unsupported:
        return None
    if text.type.kind != "text":
        return None
    return Value(signature(element), lambda row: Batch(1, {}, row)[text][0], tuple(inputs))


def named(ctx: Context, key: ClauseElement, in_columns: bool = False) -> Any:
    """Returns the expression that a key stands for, where the key is a name or a position."""
    inner = unwrapped(key)
    found = None
    if isinstance(inner, private.NameReference):
        found = ctx.compiler.output_named(inner.element, in_columns)
    elif isinstance(inner, ColumnClause) and inner.table is None and not ctx.encrypted(inner):
        found = ctx.compiler.output_named(inner.name, in_columns)
    return without_distinct(key if found is None else found)
