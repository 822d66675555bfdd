"""`lower`, `upper`, `trim`, concatenation and casts to text, which Python computes.

    func.lower(name).like("%" + bindparam("part") + "%")

Neither side is rendered: they become formulas, for other rules to compare, sort or return.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

from sqlalchemy import ClauseElement, Enum, String
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import (
    BinaryExpression,
    Cast,
    ColumnClause,
    ExpressionClauseList,
    TypeCoerce,
)
from sqlalchemy.sql.functions import Function

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.sql.ir.comparison import Operator
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.formulas import Formula
from sqla_searchcrypt.sql.ir.rule import Rule
from sqla_searchcrypt.sql.ir.syntax import call_in
from sqla_searchcrypt.sql.runtime import text_semantics
from sqla_searchcrypt.sql.runtime.parameters import Value
from sqla_searchcrypt.sql.types.protected import ProtectedType

_QUOTED = re.compile(r"'([^'\\]*)'")
_TRIMS = {"trim": str.strip, "ltrim": str.lstrip, "rtrim": str.rstrip}
_CONCATENATION = (operators.concat_op, operators.add)


class TextFunctions(Rule):
    def formula(self, ctx: Context, element: ClauseElement) -> Formula | None:
        if isinstance(element, ColumnClause):
            quoted = _QUOTED.fullmatch(element.name) if element.is_literal else None
            return quoted and Formula.constant(Value(quoted[0], lambda row: quoted[1]))
        if isinstance(element, (Cast, TypeCoerce)):
            return _as_text(ctx, element)
        if isinstance(element, BinaryExpression) and element.operator in _CONCATENATION:
            return _applied(ctx, "||", _joined, [element.left, element.right], element.operator)
        if isinstance(element, ExpressionClauseList) and element.operator in _CONCATENATION:
            return _applied(ctx, "||", _joined, element.clauses, element.operator)
        name, arguments = call_in(element) if isinstance(element, Function) else ("", [])
        if name == "concat":
            skips_nulls = ctx.database.name != "mysql"
            return _applied(ctx, name, _skipping_nulls if skips_nulls else _joined, arguments)
        if len(arguments) != 1:
            return None
        if name in _TRIMS:
            return _applied(ctx, name, _of_text(lambda v: _TRIMS[name](v, " ")), arguments)
        if name in ("lower", "upper"):
            change = text_semantics.case(name, ctx.database.knows_only_ascii)
            return _applied(ctx, name, _of_text(change), arguments)
        return None


def _applied(
    ctx: Context,
    name: str,
    function: Callable[..., Any],
    arguments: Sequence[ClauseElement],
    op: Operator | None = None,
) -> Formula | None:
    parts = [part for part in map(ctx.formula, arguments) if part and part.is_text]
    if not parts or len(parts) < len(arguments):
        return None
    # Between parameters alone, SQLAlchemy has already told `||` from `+`.
    if op is operators.add and not any(part.carriers for part in parts):
        return None
    return Formula.applying(name, function, parts)


def _as_text(ctx: Context, element: Cast[Any] | TypeCoerce[Any]) -> Formula | None:
    type_ = element.type
    is_text = isinstance(type_, String) and not isinstance(type_, (ProtectedType, Enum))
    if not is_text or type_.length is not None or type_.collation:  # type: ignore[attr-defined]
        return None
    inner = ctx.formula(element.clause)
    if inner is None or (isinstance(element, TypeCoerce) and not inner.carriers):
        return None
    codec = inner.codec
    if codec is None:
        return Formula.applying("text", _of_text(str), [inner])
    if codec.kind == "text":
        return replace(inner, codec=None) if isinstance(element, Cast) else None
    # The types that every database spells alike.
    if codec.kind == "enum":
        return Formula.applying("text", lambda v: v if v is None else _label(codec, v), [inner])
    if codec.python_type in (int, date) and isinstance(element, Cast):
        return Formula.applying("text", lambda v: v if v is None else str(v), [inner])
    return None


def _of_text(function: Callable[[str], str]) -> Callable[[Any], str | None]:
    def apply(value: Any) -> str | None:
        if isinstance(value, str):
            return function(value)
        if value is None:
            return None
        raise InvalidValue(f"expected str, not {type(value).__name__}")

    return apply


def _joined(*values: Any) -> str | None:
    return None if None in values else _skipping_nulls(*values)


def _skipping_nulls(*values: Any) -> str:
    return "".join(filter(None, map(_of_text(str), values)))


def _label(codec: Codec, member: Any) -> str:
    return (codec.canonical(member) or b"").decode()
