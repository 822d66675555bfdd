"""`coalesce` of a column with itself or with a value, which is encrypted too.

    func.coalesce(excluded.c.name, t.c.name, "?")
    coalesce(excluded.name, t.name, :ciphertext), and the same of each term

With other columns or around a sum, Python computes it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from sqlalchemy import ClauseElement
from sqlalchemy.sql.functions import Function

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.comparison import bind_values
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr, may_be_encrypted
from sqla_searchcrypt.sql.ir.formulas import Formula
from sqla_searchcrypt.sql.ir.rule import Reading, Rule
from sqla_searchcrypt.sql.ir.syntax import call_in
from sqla_searchcrypt.sql.prefetch import predicates
from sqla_searchcrypt.sql.runtime.parameters import BindValues, Row
from sqla_searchcrypt.sql.runtime.plan import Reader
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.storage import wire_type


class Coalesce(Rule):
    def encrypted(self, ctx: Context, element: ClauseElement) -> EncryptedExpr | None:
        arguments = _arguments(element) if may_be_encrypted(element) else []
        carriers = list(map(ctx.encrypted, arguments))
        first = next(filter(None, carriers), None)
        if first is None or any(c and c.field is not first.field for c in carriers):
            return None
        parts = [c or bind_values(ctx, a) for c, a in zip(carriers, arguments, strict=True)]
        return _Coalesced(first, arguments, list(filter(None, parts))) if all(parts) else None

    def formula(self, ctx: Context, element: ClauseElement) -> Formula | None:
        return _formula(ctx, _arguments(element))

    def reading(self, ctx: Context, element: ClauseElement) -> Reading | None:
        arguments = _arguments(element)
        if len(arguments) != 2 or ctx.formula(element):
            return None
        inner, default = ctx.reading(arguments[0]), bind_values(ctx, arguments[1])
        if inner is None or default is None:
            return None
        ctx.plan.use_operand(default)
        typed = inner.like_results or (lambda value: value)

        def read(cells: Sequence[Any], row: Row) -> list[Any]:
            (value,) = default.values(inner.label, row)
            value = value if value is None else typed(value)
            return [value if found is None else found for found in inner.reader.read(cells, row)]

        return inner._replace(reader=Reader(read))


def _arguments(element: ClauseElement) -> list[Expression]:
    name, arguments = call_in(element)
    return arguments if name in ("coalesce", "ifnull") and isinstance(element, Function) else []


def _formula(ctx: Context, arguments: Sequence[Expression]) -> Formula | None:
    parts = list(filter(None, map(ctx.formula, arguments)))
    if not parts or len(parts) < len(arguments):
        return None
    codecs = [part.codec for part in parts if part.carriers]
    codec = next(filter(None, codecs), None)
    if codec is None or all(other is None or other.kind == "text" for other in codecs):
        return Formula.applying("coalesce", _first, parts)
    if any(other is None or other.kind != codec.kind for other in codecs):
        return None

    def native(value: Any) -> Any:
        return value if value is None else codec.native(value)

    held = [p if p.carriers else Formula.applying("native", native, [p]) for p in parts]
    return Formula.applying("coalesce", _first, held, codec)


def _first(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


class _Coalesced(EncryptedExpr):
    def __init__(
        self,
        first: EncryptedExpr,
        arguments: Sequence[Expression],
        choices: Sequence[EncryptedExpr | BindValues],
    ) -> None:
        super().__init__(first.ctx, first.type, first.searchable)
        self.arguments, self.choices = arguments, choices
        self.parts = [choice for choice in choices if isinstance(choice, EncryptedExpr)]
        self.is_stored = False
        self.is_repeatable = all(part.is_repeatable for part in self.parts)

    def ciphertext(self) -> Expression:
        return self._of(lambda part: part.ciphertext(), self.field.encrypt_constants, self.is_text)

    def term(self, index: Terms | Scanning) -> Expression:
        if isinstance(index, Scanning):
            return predicates.rank(self.ctx, self.formula())
        return self._of(lambda part: part.term(index), index.for_rows, index.is_text)

    def formula(self) -> Formula:
        found = _formula(self.ctx, self.arguments)
        assert found
        return found

    def _of(
        self,
        of_carrier: Callable[[EncryptedExpr], Expression],
        of_values: Callable[[list[Any]], list[Any]],
        is_text: bool,
    ) -> Expression:
        ctx, field, dialect = self.ctx, self.field, self.ctx.dialect
        if ctx.literal_binds and len(self.parts) < len(self.choices):
            raise refusals.operation(self.label, "coalesce() with literal_binds", "execute it")

        def of_operand(operand: BindValues) -> Expression:
            held = replace(operand, convert=lambda v: list(field.conversion.written(v, dialect)))
            return ctx.plan.converted(held, of_values, wire_type(is_text), self.label)

        parts = (
            of_carrier(c) if isinstance(c, EncryptedExpr) else of_operand(c) for c in self.choices
        )
        return Function("coalesce", *parts)
