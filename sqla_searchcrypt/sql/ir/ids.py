"""Finds the external ids in an expression, so that the internal id stays internal."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from sqlalchemy import ARRAY, ClauseElement, Uuid
from sqlalchemy.sql.elements import ColumnClause, Null
from sqlalchemy.sql.selectable import ScalarSelect
from sqlalchemy.types import TupleType

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.fields.id_field import IdField, as_uuid
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir.comparison import Operator, as_bind
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.syntax import NAVIGATION, call_in, operands, unwrapped
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import ORDERING
from sqla_searchcrypt.sql.types.protected import IdType

PASS_THROUGH = ("min", "max", "coalesce", "nullif", "array_agg", "any_value", *NAVIGATION)
"""These return one of their arguments, or all of them, so the result is an id again."""


def type_of(element: ClauseElement | None) -> IdType | None:
    """Returns an id's type, also where SQLAlchemy has lost it, as behind `lag()`."""
    type_ = getattr(element, "type", None)
    if isinstance(type_, IdType):
        return type_
    if element is None or type_ is None or not may_be_one(element):
        return None
    inner = unwrapped(element)
    name, candidates = call_in(inner)
    if isinstance(inner, (ColumnClause, ScalarSelect)):
        candidates = list(operands(inner))
    elif name not in PASS_THROUGH or name == "array_agg":
        return None
    return next(filter(None, map(type_of, candidates)), None)


def may_be_one(element: ClauseElement) -> bool:
    """Returns whether an element may be an id though its type is not, as in `coalesce`."""
    return private.has_no_type(element) or type(getattr(element, "type", None)) is Uuid


def of(element: ClauseElement | None) -> IdField | None:
    """Returns the ids that an expression is, or holds as an array or tuple."""
    type_: Any = getattr(element, "type", None)
    held = type_.types if isinstance(type_, TupleType) else [type_of(element) or type_]
    inner = (found.item_type if isinstance(found, ARRAY) else found for found in held)
    return next((found.ids for found in inner if isinstance(found, IdType)), None)


def refuse_any(elements: Iterable[ClauseElement | None], what: object) -> None:
    for found in filter(None, map(of, elements)):
        raise refusals.id_operation(found.label, what)


def require_alike(elements: Iterable[ClauseElement], what: object) -> None:
    """Refuses a mix of one column's ids with anything but those ids and NULL."""
    found = [of(element) for element in elements if not isinstance(unwrapped(element), Null)]
    first = next(filter(None, found), None)
    if first and not all(other and other.issues_same_ids(first) for other in found):
        raise refusals.id_operation(first.label, what)


def are_computed(element: ClauseElement) -> bool:
    """Returns whether the database has an id here. A parameter converts its own value."""
    return type_of(element) is not None and as_bind(element) is None


def decoder(ctx: Context, ids: IdField, op: Operator) -> Callable[[list[Any]], list[Any]]:
    """Returns a function from searched UUIDs to the ids that the database holds."""
    evaluated, orders = ctx.is_evaluated, op in ORDERING

    def decode(value: Any) -> Any:
        if evaluated and not orders and as_uuid(value) is not value:
            raise needs_fetch(ids)  # the session would not take the text for the UUID
        stored = ids.find(value)
        # An id that was never issued equals no row's, and is neither before nor after any.
        return ids.nowhere if stored is None and not orders else stored

    def convert(values: list[Any]) -> list[Any]:
        return [None if value is None else decode(value) for value in values]

    return ctx.plan.once((ids, orders, evaluated), lambda: convert)


def needs_fetch(ids: IdField) -> UnsupportedQuery:
    return UnsupportedQuery(
        f"{ids.label}: the session cannot apply this form of comparison to the objects that it"
        ' holds; write `column > uuid` or `column == uuid`, or pass synchronize_session="fetch"'
    )
