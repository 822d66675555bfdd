"""Comparisons of ExternalUUID columns, and the guard that keeps the internal id internal."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from sqlalchemy import ARRAY, BigInteger, and_, not_, type_coerce
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import (
    ClauseList,
    CollectionAggregate,
    Grouping,
    Null,
    Tuple,
    UnaryExpression,
)
from sqlalchemy.sql.selectable import ScalarSelect
from sqlalchemy.types import TupleType

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.fields.id_field import IdField, as_uuid
from sqla_searchcrypt.sql import refusals
from sqla_searchcrypt.sql.building.bound_types import IdType
from sqla_searchcrypt.sql.building.comparators import (
    EQUALITY,
    MEMBERSHIP,
    NULL_SAFE,
    ORDERING,
    ByStoredId,
)
from sqla_searchcrypt.sql.building.id_pairs import IdPair
from sqla_searchcrypt.sql.building.storage import TEXT, id_wire_type
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling.carriers import NAVIGATION, arguments_of, unwrapped
from sqla_searchcrypt.sql.compiling.comparisons import (
    BETWEEN,
    MIRRORED,
    as_bind,
    comparison,
    operand_of,
)
from sqla_searchcrypt.sql.compiling.compilation import Rewriting

# These return one of their arguments, or all of them, so the result is an id again.
_PASS_THROUGH = ("min", "max", "coalesce", "nullif", "array_agg", "any_value", *NAVIGATION)


def ids_of(element: Any) -> IdField | None:
    """The ids that an expression is, or holds as an array or tuple."""
    type_: Any = getattr(element, "type", None)
    held = getattr(type_, "types", ()) if isinstance(type_, TupleType) else [type_]
    inner = (found.item_type if isinstance(found, ARRAY) else found for found in held)
    return next((found.ids for found in inner if isinstance(found, IdType)), None)


def refuse_any(elements: Iterable[Any], what: Any) -> None:
    for element in elements:
        if ids := ids_of(element):
            raise refusals.id_operation(ids.label, what)


def require_alike(elements: Iterable[Any], what: Any) -> None:
    """If one of these is an id, each must be an id of the same column, or NULL."""
    elements = [element for element in elements if not isinstance(unwrapped(element), Null)]
    found = [ids_of(element) for element in elements]
    first = next(filter(None, found), None)
    if first and not all(ids and ids.issues_same_ids(first) for ids in found):
        raise refusals.id_operation(first.label, what)


def check_function(function: Any) -> None:
    name, arguments = function.name.lower(), arguments_of(function)
    if name == "count" or not any(map(ids_of, arguments)):
        return
    result = getattr(function.type, "item_type", function.type)
    if name not in _PASS_THROUGH or not isinstance(result, IdType):
        refuse_any(arguments, f"{name}()")
    if name in ("lag", "lead", "nth_value"):
        del arguments[1:2]  # the offset
    require_alike(arguments, f"{name}() with other values")


def check_unary(unary: UnaryExpression[Any]) -> None:
    harmless = (None, operators.distinct_op, operators.exists, operators.any_op, operators.all_op)
    if unary.operator not in harmless:
        refuse_any([unary.element], unary.operator)


def _items(element: Any) -> list[Any]:
    """The columns of a tuple or a subquery, or else the element alone."""
    element = unwrapped(element)
    if isinstance(element, CollectionAggregate):
        return _items(element.element)
    if isinstance(element, ScalarSelect):
        return list(element.element.selected_columns)
    return list(element.clauses) if isinstance(element, Tuple) else [element]


def _holds_ids(element: Any) -> bool:
    """Whether the database computes an id here; a parameter converts its own value."""
    if isinstance(element, Tuple):
        return any(map(_holds_ids, element.clauses))
    if isinstance(element, Grouping) and isinstance(element.element, ClauseList):
        return any(map(_holds_ids, element.element.clauses))
    return isinstance(getattr(element, "type", None), IdType) and as_bind(element) is None


def rewrite(sql: Rewriting, binary: Any, literal_binds: bool) -> Any:
    """The comparison with its UUIDs decoded, or None if it needs no change."""
    op, left, right = binary.operator, binary.left, binary.right
    if isinstance(op, ByStoredId):
        op = op.plain
    elif op in ORDERING and sql.is_evaluated:
        # The session would order its objects by their UUIDs.
        for ids in filter(None, map(ids_of, (left, right))):
            raise _needs_fetch(ids)
    if op in BETWEEN and any(map(_holds_ids, (left, *right.clauses))):
        low, high = right.clauses
        inside = and_(comparison(left, operators.ge, low), comparison(left, operators.le, high))
        if binary.modifiers.get("symmetric"):
            refuse_any((left, low, high), "BETWEEN SYMMETRIC")
        return Grouping(not_(inside) if op is operators.not_between_op else inside)
    if not (_holds_ids(left) or _holds_ids(right)) or isinstance(right, Null):
        return None
    if op not in (*EQUALITY, *MEMBERSHIP, *NULL_SAFE, *ORDERING):
        refuse_any([*_items(left), *_items(right)], op)
    if not _holds_ids(left) and op in MIRRORED:
        op, left, right = MIRRORED[op], right, left

    ours = _items(left) if isinstance(left, Tuple) else [left]
    if isinstance(left, Tuple) and isinstance(right, Tuple):
        items = [
            _decoded(sql, [mine], op, theirs, literal_binds)
            for mine, theirs in zip(ours, right.clauses, strict=False)
        ]
        right = private.edited(right, clauses=items + list(right.clauses[len(ours) :]))
        return comparison(left, op, right)
    decoded = comparison(left, op, _decoded(sql, ours, op, right, literal_binds))
    return _by_primary_key(sql, decoded, right, literal_binds)


def _needs_fetch(ids: IdField) -> UnsupportedQuery:
    return UnsupportedQuery(
        f"{ids.label}: the session cannot apply this form of comparison to the objects that it"
        ' holds; write `column > uuid` or `column == uuid`, or pass synchronize_session="fetch"'
    )


def _by_primary_key(sql: Rewriting, decoded: Any, theirs: Any, literal_binds: bool) -> Any:
    """No index is on the text of an id and its nonce, so a match also names the id alone."""
    pair, op = unwrapped(decoded.left), decoded.operator
    if not isinstance(pair, IdPair) or op not in (operators.eq, operators.in_op):
        return decoded
    operand = operand_of(sql.plan, theirs, is_list=op in MEMBERSHIP)
    if operand is None:
        return decoded
    ids = pair.type.ids
    wanted = sql.plan.converted(operand, ids.find_ids, BigInteger(), ids.label, literal_binds)
    as_text = comparison(type_coerce(pair, TEXT), op, decoded.right)
    return Grouping(and_(comparison(pair.id, op, wanted), as_text))


def _decoded(sql: Rewriting, ours: list[Any], op: Any, theirs: Any, literal_binds: bool) -> Any:
    """What to compare `ours` with in place of `theirs`."""
    owners = [ids_of(element) if _holds_ids(element) else None for element in ours]
    first = next(filter(None, owners), None)
    operand = operand_of(sql.plan, theirs, is_list=op in MEMBERSHIP) if first else None
    if first is None or operand is None:
        listed = unwrapped(theirs)
        is_list = isinstance(listed, ClauseList) and not isinstance(listed, Tuple)
        for row in listed.clauses if is_list else [theirs]:
            for pair in zip(ours, _items(row), strict=False):
                require_alike(pair, "a comparison with anything but its own ids")
        return theirs

    evaluated = sql.is_evaluated

    def decode(ids: IdField | None, value: Any) -> Any:
        if ids is None or value is None:
            return value
        if evaluated and op not in ORDERING and as_uuid(value) is not value:
            raise _needs_fetch(ids)  # the session would not take the text for the UUID
        stored = ids.find(value)
        # An id that was never issued equals no row's, and is neither before nor after any.
        return ids.nowhere if stored is None and op not in ORDERING else stored

    def convert(values: list[Any]) -> list[Any]:
        if len(owners) == 1:
            return [decode(first, value) for value in values]
        return [tuple(map(decode, owners, row)) for row in values]

    types = [
        id_wire_type(ids, sql.dialect_name) if ids else element.type
        for ids, element in zip(owners, ours, strict=True)
    ]
    type_ = types[0] if len(types) == 1 else TupleType(*types)
    converter = sql.plan.once((op in ORDERING, *owners), lambda: convert)
    return sql.plan.converted(operand, converter, type_, first.label, literal_binds)
