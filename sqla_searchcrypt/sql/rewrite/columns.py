"""Recognises encrypted columns, and the Python values beside them.

select(patient.c.name)      SELECT patient.name      -- decrypted on fetch
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import ClauseElement, func, literal_column
from sqlalchemy.sql.elements import Cast, ColumnClause, TypeCoerce

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir import unions
from sqla_searchcrypt.sql.ir.comparison import value_of
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import (
    EncryptedColumn,
    EncryptedExpr,
    Nothing,
    may_be_encrypted,
)
from sqla_searchcrypt.sql.ir.formulas import Formula
from sqla_searchcrypt.sql.ir.rule import Reading, Rule
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.runtime import readers
from sqla_searchcrypt.sql.types.protected import CiphertextType


class Columns(Rule):
    def encrypted(self, ctx: Context, element: ClauseElement) -> EncryptedExpr | None:
        if isinstance(element, ColumnClause):
            return _column(ctx, element)
        if not isinstance(element, (Cast, TypeCoerce)):
            return None
        if not isinstance(element.type, CiphertextType):
            return None
        if unions.is_null(element):
            return Nothing(ctx, element.type)
        inner = ctx.encrypted(element.clause) if isinstance(element, TypeCoerce) else None
        return inner if inner and element.type.column is inner.source else None

    def formula(self, ctx: Context, element: ClauseElement) -> Formula | None:
        if carrier := ctx.encrypted(element):
            return carrier.formula()
        value = value_of(ctx, element)
        return Formula.constant(value) if value else None

    def reading(self, ctx: Context, element: ClauseElement) -> Reading | None:
        """A formula is computed on fetch, which needs no index."""
        formula = searching.subject(ctx, element)
        if formula is None:
            return None
        ctx.plan.use(formula.inputs)
        fields = [carrier.field for carrier in formula.carriers]
        cells = [carrier.ciphertext() for carrier in formula.carriers]
        if len(cells) == 1:
            return Reading(formula.label, cells[0], readers.computing(formula.compute, fields))
        database = ctx.database
        parts = []
        for cell, carrier in zip(cells, formula.carriers, strict=True):
            digits = func.coalesce(database.hex(cell, carrier.is_text), literal_column("''"))
            parts += [digits, literal_column("';'")]
        reader = readers.computing(formula.compute, fields)
        return Reading(formula.label, database.concat(*parts), reader)


def _column(ctx: Context, column: ColumnClause[Any]) -> EncryptedExpr | None:
    if not may_be_encrypted(column):
        return None
    inner = list(filter(None, map(ctx.encrypted_output, private.selected_as(column))))
    type_ = column.type if isinstance(column.type, CiphertextType) else inner and inner[0].type
    if not isinstance(type_, CiphertextType):
        return None
    return EncryptedColumn.of(ctx, type_, column, inner, unions.merged(ctx, inner))
