"""Recognises encrypted columns.

select(patient.c.name)      SELECT patient.name      -- decrypted on fetch
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import ClauseElement
from sqlalchemy.sql.elements import Cast, ColumnClause, TypeCoerce

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir import analysis, unions
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn, Nothing, may_be_encrypted
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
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
            return Nothing(element.type)
        inner = ctx.encrypted(element.clause) if isinstance(element, TypeCoerce) else None
        return inner if inner and element.type.column is inner.source else None


def _column(ctx: Context, column: ColumnClause[Any]) -> EncryptedExpr | None:
    is_computed = any(analysis.is_computed(ctx, inner) for inner in private.selected_as(column))
    if is_computed or not may_be_encrypted(column):
        return None
    inner = list(filter(None, map(ctx.encrypted_output, private.selected_as(column))))
    type_ = column.type if isinstance(column.type, CiphertextType) else inner and inner[0].type
    if not isinstance(type_, CiphertextType):
        return None
    return EncryptedColumn.of(ctx, type_, column, inner, unions.merged(ctx, inner))
