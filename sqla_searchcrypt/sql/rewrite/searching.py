"""What the rules for `==`, `<` and LIKE share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sqlalchemy import Cast, Enum, String
from sqlalchemy.sql import operators
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.searched import Searched
from sqla_searchcrypt.indexes.scanning import DEFAULT_ROWS
from sqla_searchcrypt.indexes.terms import Narrowing, Parameter, Terms
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.comparison import Comparison, Operator
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.operands import bind_values
from sqla_searchcrypt.sql.ir.predicates import Narrow
from sqla_searchcrypt.sql.ir.syntax import unwrapped
from sqla_searchcrypt.sql.runtime.fetching import CandidateLimit
from sqla_searchcrypt.sql.runtime.parameters import BindValues
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.protected import CiphertextType, is_plain
from sqla_searchcrypt.sql.types.storage import wire_type


def searched(ctx: Context, test: Comparison, column: EncryptedExpr | None) -> BindValues | None:
    """Returns the Python values that a column is compared with, as the column would hold them."""
    operand = bind_values(ctx, test.right, is_list=test.op is operators.in_op)
    if operand is None or column is None or not column.field.conversion.changes_values:
        return operand
    typed = any(isinstance(source.bind.type, CiphertextType) for source in operand.inputs)
    return replace(operand, convert=Searched((column.field,), ctx.dialect, test.op, typed))


def parameter(ctx: Context, operand: BindValues, column: EncryptedExpr, index: Terms) -> Parameter:
    """Returns the maker of placeholders for what an index makes of the searched values."""

    def new(
        convert: Callable[[list[Any]], list[Any]], type_: TypeEngine[Any] | None = None
    ) -> Expression:
        type_ = wire_type(index.is_text) if type_ is None else type_
        return ctx.plan.converted(
            operand,
            convert,
            type_,
            index.label,
            literal=ctx.literal_binds,
            within=column.ring_for(index),
        )

    return new


def through(
    ctx: Context, column: EncryptedExpr, index: Terms | None, op: Operator, operand: BindValues
) -> Narrow | None:
    """Has `index` say what it can about `column <op> operand`, if it serves here."""
    if index is None or not column.searchable.serves(index):
        return None
    return on_term(index, partial(index.narrow, op), parameter(ctx, operand, column, index))


def on_term(
    index: Terms, narrow: Callable[[Expression, Parameter], Narrowing], new: Parameter
) -> Narrow:
    """Gives the statement and its look-up the same placeholders, so that each is computed once."""
    made: list[Expression] = []

    def narrowing(columns: Sequence[EncryptedExpr]) -> Narrowing:
        earlier = iter(list(made))

        def once(
            convert: Callable[[list[Any]], list[Any]], type_: TypeEngine[Any] | None = None
        ) -> Expression:
            if (found := next(earlier, None)) is None:
                made.append(found := new(convert, type_))
            return found

        return narrow(columns[0].term(index), once)

    return narrowing


def answers_alone(test: Comparison, column: EncryptedExpr, index: Terms | None) -> bool:
    """Returns whether an index decides a comparison by its terms, with nothing to decrypt."""
    prefers_python = test.in_python or (column.is_choice and column.searchable.scan)
    return bool(index and index.exact and not prefers_python and not column.searchable.spans_owners)


def limit(
    column: EncryptedExpr, index: Terms | None, helps: str, refusal: Callable[[], Exception]
) -> CandidateLimit | Exception:
    """Returns the limit on a search's candidates, or `refusal()` if no declaration allows it.

    `helps` spells an index that the column lacks.
    """
    label, scan = column.label, column.searchable.scan
    if column.searchable.spans_owners:
        hint = refusals.pinning(column.searchable)
        if index and column.searchable.serves(index):
            return CandidateLimit(DEFAULT_ROWS, hint)
        if scan is None:
            return refusals.needs_owner(column.searchable, "this search")
        return CandidateLimit(scan.max_rows, f"{hint}; or raise Scan(max_rows=…)")
    if index is None:
        more = f"add {helps} to {label}; or " * bool(helps) + "raise Scan(max_rows=…)"
        return CandidateLimit(scan.max_rows, more) if scan else refusal()
    if index.sorts:
        hint = f"give {label} a narrower bucket"
    elif index.kind == "text":
        hint = f"search for more characters, or give the TextIndex on {label} more bits"
    else:
        hint = (
            f"make the index on {index.label} exact with bits=256, which shows which rows are"
            " equal (a few more bits do not help with a common value)"
        )
    return CandidateLimit(DEFAULT_ROWS, hint)


def without_text_cast(ctx: Context, element: Any) -> Any:
    """Takes off a cast of encrypted text to text of any length, as admin pages write it."""
    element = unwrapped(element)
    column = ctx.encrypted(element.clause) if isinstance(element, Cast) else None
    if column is None or column.field.codec.kind != "text":
        return element
    type_: Any = element.type
    is_text = is_plain(type_, String) and not isinstance(type_, Enum)
    return element.clause if is_text and not (type_.length or type_.collation) else element


def as_text(value: object) -> str:
    if not isinstance(value, str):
        raise InvalidValue(f"expected str, not {type(value).__name__}")
    return value
