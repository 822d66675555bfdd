"""`coalesce` of a column with itself or with a value, where SQL has to pick the cell or the term.

func.coalesce(excluded.c.name, t.c.name, "?")
coalesce(excluded.name, t.name, :ciphertext), and the same of each term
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
from sqla_searchcrypt.sql.ir.columns import may_be_encrypted
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.operands import bind_values
from sqla_searchcrypt.sql.ir.predicates import Rank
from sqla_searchcrypt.sql.ir.syntax import call_in
from sqla_searchcrypt.sql.runtime.parameters import BindValues
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.protected import CiphertextType
from sqla_searchcrypt.sql.types.storage import wire_type


class Coalesce(Rule):
    def encrypted(self, ctx: Context, element: ClauseElement) -> EncryptedExpr | None:
        name, arguments = call_in(element)
        if name not in ("coalesce", "ifnull") or not isinstance(element, Function):
            return None
        columns = list(map(ctx.encrypted, arguments))
        first = next(filter(None, columns), None) if may_be_encrypted(element) else None
        if first is None or any(column and column.field is not first.field for column in columns):
            return None
        if first.field.owner:
            return None  # SQL would pick an erased cell, and a constant has no owner.
        parts = [c or bind_values(ctx, a) for c, a in zip(columns, arguments, strict=True)]
        return _Coalesced(ctx, first, list(filter(None, parts))) if all(parts) else None


class _Coalesced(EncryptedExpr):
    is_choice, is_stored = True, False

    def __init__(
        self, ctx: Context, first: EncryptedExpr, choices: Sequence[EncryptedExpr | BindValues]
    ) -> None:
        super().__init__(first.type, first.searchable)
        self.ctx, self.choices = ctx, choices
        self.parts = [choice for choice in choices if isinstance(choice, EncryptedExpr)]
        self.is_repeatable = all(part.is_repeatable for part in self.parts)

    def ciphertext(self) -> Expression:
        return self._of(lambda part: part.ciphertext(), self.field.encrypt_constants, self.is_text)

    def term(self, index: Terms | Scanning) -> Expression:
        if isinstance(index, Scanning):
            return Rank(self.ctx, self)
        return self._of(lambda part: part.term(index), index.for_rows, index.is_text)

    def _of(
        self,
        of_column: Callable[[EncryptedExpr], Expression],
        of_values: Callable[[list[Any]], list[Any]],
        is_text: bool,
    ) -> Expression:
        ctx, field, dialect = self.ctx, self.field, self.ctx.dialect
        if ctx.literal_binds and len(self.parts) < len(self.choices):
            raise refusals.operation(self.label, "coalesce() with literal_binds", "execute it")

        def of_operand(operand: BindValues) -> Expression:
            # As on plaintext, a decorator converts only a parameter that has the column's type.
            is_typed = any(
                isinstance(source.bind.type, CiphertextType) for source in operand.inputs
            )

            def held(values: list[Any]) -> list[Any]:
                found = (
                    list(field.conversion.written(values, dialect))
                    if is_typed
                    else [field.conversion.copied(value, dialect) for value in values]
                )
                field.encrypt_constants(found)  # A value that it cannot hold would get no term.
                return found

            converted = replace(operand, convert=held)
            return ctx.plan.converted(converted, of_values, wire_type(is_text), self.label)

        parts = (
            of_column(c) if isinstance(c, EncryptedExpr) else of_operand(c) for c in self.choices
        )
        return Function("coalesce", *parts)
