"""Keeps the internal id internal: an id may be passed on, and nothing may be computed from it.

func.max(Patient.id)      as it is, and read as a UUID
Patient.id + 1            refused
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import ClauseElement, String, cast, literal_column
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import (
    BinaryExpression,
    BindParameter,
    Case,
    Cast,
    ExpressionClauseList,
    Extract,
    Null,
    UnaryExpression,
)
from sqlalchemy.sql.functions import Function, next_value

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.ir import ids, unions
from sqla_searchcrypt.sql.ir.comparison import as_bind
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.operands import comparison_of
from sqla_searchcrypt.sql.rewrite.writes import Assignments, Write
from sqla_searchcrypt.sql.types.id_pairs import IdPair
from sqla_searchcrypt.sql.types.protected import IdType

_HARMLESS = (None, operators.distinct_op, operators.exists, operators.any_op, operators.all_op)


class IdUses(Rule):
    def expression(self, ctx: Context, element: ClauseElement) -> ClauseElement | None:
        if isinstance(element, IdPair):
            return _as_text(ctx, element)
        if isinstance(element, Function):
            return _passing_on(element)
        if isinstance(element, UnaryExpression) and element.operator not in _HARMLESS:
            ids.refuse_any([element.element], element.operator)
        elif isinstance(element, BinaryExpression) and not comparison_of(ctx, element):
            ids.refuse_any(
                (e for e in (element.left, element.right) if ids.are_computed(e)), element.operator
            )
        elif isinstance(element, ExpressionClauseList):
            ids.refuse_any(element.clauses, element.operator)
        elif isinstance(element, Cast) and not unions.is_null(element):
            ids.require_alike([element, element.clause], "CAST")
        elif isinstance(element, Extract):
            ids.refuse_any([element.expr], "EXTRACT")
        elif isinstance(element, Case):
            ids.refuse_any([element.value], "CASE with value=")
            results = [*(result for _, result in element.whens), element.else_]
            ids.require_alike([result for result in results if result is not None], "CASE")
        return None

    def assign(self, write: Write, row: Assignments, number: int) -> None:
        for column, given in row.items():
            value = private.as_expression(given)
            bind = as_bind(value)
            if not isinstance(getattr(column, "type", None), IdType):
                ids.refuse_any([value] if bind is None else [], "copying it to another column")
            elif bind is not None and not isinstance(value, Null):
                # The type decodes the id, and refuses a bare integer.
                row[column] = private.edited(bind, type=column.type)
            elif not isinstance(value, next_value):
                ids.require_alike([column, value], "assigning the result of SQL")


def _passing_on(function: Function[Any]) -> Function[Any] | None:
    """Returns a function with the UUIDs among its arguments decoded."""
    name, arguments = function.name.lower(), list(getattr(function, "clauses", ()))
    if name == "count" or not any(map(ids.of, arguments)):
        return None
    if name not in ids.PASS_THROUGH or not ids.of(function):
        ids.refuse_any(arguments, f"{name}()")
    offset = 1 if name in ("lag", "lead", "nth_value") else None
    type_, changed = ids.type_of(function), False
    for place, argument in enumerate(arguments):
        if (
            place != offset
            and isinstance(argument, BindParameter)
            and type_
            and ids.may_be_one(argument)
        ):
            arguments[place], changed = private.edited(argument, type=type_), True
    values = [argument for place, argument in enumerate(arguments) if place != offset]
    ids.require_alike(values, f"{name}() with other values")
    return Function(function.name, *arguments, type_=type_) if changed else None


def _as_text(ctx: Context, pair: IdPair) -> Expression:
    """Returns SQL for the text of an id and its nonce, as `NoncedIdField` reads it."""
    database, id_ = ctx.database, pair.id
    positive = database.concat(literal_column("'1'"), database.padded(id_, 19))
    lifted = Fragment(f"({{}} + {2**63 - 1} + 1)", id_)
    negative = database.concat(literal_column("'0'"), database.padded(lifted, 19))
    sortable = Fragment("CASE WHEN {} < 0 THEN {} ELSE {} END", id_, negative, positive)
    return database.concat(sortable, literal_column("':'"), cast(pair.nonce, String))
