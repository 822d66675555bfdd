"""The shapes of a comparison that both encrypted columns and ids have to recognise."""

from __future__ import annotations

from typing import Any, cast

from sqlalchemy import Boolean, literal
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import (
    BinaryExpression,
    BindParameter,
    ClauseList,
    False_,
    Null,
    True_,
    Tuple,
    TypeCoerce,
)

from sqla_searchcrypt.sql.building.comparators import EQUALITY, MEMBERSHIP, NULL_SAFE, PORTABLE
from sqla_searchcrypt.sql.compiling.carriers import unwrapped
from sqla_searchcrypt.sql.runtime.plan import Operand, Plan

BETWEEN = (operators.between_op, operators.not_between_op)
MIRRORED = {
    **{op: op for op in (*EQUALITY, *NULL_SAFE)},
    operators.lt: operators.gt,
    operators.le: operators.ge,
    operators.gt: operators.lt,
    operators.ge: operators.le,
}
_CONSTANTS = {Null: None, True_: True, False_: False}


def comparison(left: Any, op: Any, right: Any) -> BinaryExpression[bool]:
    if op in MEMBERSHIP and isinstance(right, BindParameter):
        # in_() also prepares the parameter for an empty list.
        return cast(BinaryExpression[bool], op(left, right))
    if not isinstance(right, Null):
        op = PORTABLE.get(op, op)
    return BinaryExpression(left, right, op, type_=Boolean())


def as_bind(element: Any) -> BindParameter[Any] | None:
    """The parameter that `element` amounts to, if it is a value given in Python."""
    element = unwrapped(element)
    if isinstance(element, TypeCoerce):
        return as_bind(element.clause)
    if type(element) in _CONSTANTS:
        return literal(_CONSTANTS[type(element)])
    return element if isinstance(element, BindParameter) else None


def operand_of(plan: Plan, element: Any, is_list: bool) -> Operand | None:
    """The Python value or values in `element`, or None if the database computes any of it."""
    element = unwrapped(element)
    if isinstance(element, ClauseList):
        items, shape = element.clauses, "tuple" if isinstance(element, Tuple) else "list"
    else:
        items, shape = [element], "expanding" if is_list else "one"
    binds = [bind for bind in map(as_bind, items) if bind is not None]
    return plan.operand(binds, shape) if len(binds) == len(items) else None
