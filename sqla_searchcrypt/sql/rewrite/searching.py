"""What the rules for `==`, `<` and LIKE share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sqlalchemy import ClauseElement
from sqlalchemy.sql import operators
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.searched import Searched
from sqla_searchcrypt.indexes.terms import Narrowing, Parameter, Terms
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.comparison import Comparison, Operator, bind_values
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.formulas import Formula
from sqla_searchcrypt.sql.prefetch import predicates
from sqla_searchcrypt.sql.runtime.parameters import BindValues
from sqla_searchcrypt.sql.types.protected import CiphertextType
from sqla_searchcrypt.sql.types.storage import wire_type


def subject(ctx: Context, element: ClauseElement) -> Formula | None:
    """The formula in `element`, if an encrypted column is part of it."""
    formula = ctx.formula(element)
    return formula if formula and formula.carriers else None


def searched(ctx: Context, test: Comparison, formula: Formula) -> BindValues | None:
    """The Python values that `formula` is compared with, as its column would hold them."""
    operand = bind_values(ctx, test.right, is_list=test.op is operators.in_op)
    fields = (formula.carriers[0].field,)
    if operand is None or formula.codec is None or not fields[0].conversion.changes_values:
        return operand
    binds = (source.bind for part in operand.parts for source in part.inputs)
    typed = any(isinstance(bind.type, CiphertextType) for bind in binds)
    return replace(operand, convert=Searched(fields, ctx.dialect, test.op, typed))


def parameter(ctx: Context, operand: BindValues, index: Terms) -> Parameter:
    def new(
        convert: Callable[[list[Any]], list[Any]], type_: TypeEngine[Any] | None = None
    ) -> Expression:
        type_ = wire_type(index.is_text) if type_ is None else type_
        return ctx.plan.converted(operand, convert, type_, index.label, literal=ctx.literal_binds)

    return new


def through(ctx: Context, index: Terms, op: Operator, operand: BindValues) -> predicates.Narrow:
    """Has `index` say what it can about `column <op> operand`."""
    return on_term(index, partial(index.narrow, op), parameter(ctx, operand, index))


def on_term(
    index: Terms, narrow: Callable[[Expression, Parameter], Narrowing], new: Parameter
) -> predicates.Narrow:
    """The statement and its look-up get the same parameters, so each is computed once."""
    made: list[Expression] = []

    def narrowing(carriers: Sequence[EncryptedExpr]) -> Narrowing:
        earlier = iter(list(made))

        def once(
            convert: Callable[[list[Any]], list[Any]], type_: TypeEngine[Any] | None = None
        ) -> Expression:
            if (found := next(earlier, None)) is None:
                made.append(found := new(convert, type_))
            return found

        return narrow(carriers[0].term(index), once)

    return narrowing


def hint(formula: Formula, index: Terms | None, helps: str) -> str:
    """What else would do, where there are too many candidates."""
    if index is None:
        more = "raise Scan(max_rows=…)"
        return f"add {helps} to {formula.label}; or {more}" if helps and formula.column else more
    if index.sorts:
        return f"give {index.label} a narrower bucket"
    if index.kind == "text":
        return f"search for more characters, or give the TextIndex on {index.label} more bits"
    return (
        f"make the index on {index.label} exact with bits=256, which shows which rows are equal"
        " (a few more bits do not help with a common value)"
    )


def as_text(value: object) -> str:
    if not isinstance(value, str):
        raise InvalidValue(f"expected str, not {type(value).__name__}")
    return value
