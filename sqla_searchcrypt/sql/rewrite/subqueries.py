"""A scalar subquery of an encrypted column.

    select(b.c.pay).limit(1).scalar_subquery() > 5
    (SELECT b.pay_ope FROM b ORDER BY b.id LIMIT 1) > :term

It is written once for its ciphertext and again for each term, so each must pick the same row.
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import ClauseElement, Select
from sqlalchemy.sql.selectable import ScalarSelect

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression, Selecting
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.columns import Derived, EncryptedColumn, may_be_encrypted
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.scope import Scope, Wanted


class Subqueries(Rule):
    def encrypted(self, ctx: Context, element: ClauseElement) -> EncryptedExpr | None:
        output = _sole_output(element) if may_be_encrypted(element) else None
        inner = ctx.encrypted_output(output)
        return inner and _Subquery(ctx, element.element, inner)  # type: ignore[attr-defined]

    def select(self, ctx: Context, scope: Scope) -> None:
        """Breaks the ties that ORDER BY leaves."""
        if scope.wanted is not Wanted.CIPHERTEXT and not isinstance(scope.wanted, Terms | Scanning):
            return
        picks = private.has_row_limit(scope.statement) or ctx.database.takes_first_row
        expr = ctx.encrypted_output(scope.outputs[0])
        if not picks or not isinstance(expr, (EncryptedColumn, _Subquery)):
            return
        merges = scope.group_by or private.is_distinct(scope.statement)
        table = expr.table if isinstance(expr, EncryptedColumn) and not merges else None
        key = list(table.primary_key) if table is not None and volatility.is_table(table) else []
        if key or scope.regrouped or not private.is_distinct(scope.statement):
            raw: list[Expression] = [private.raw_column(column.name, table) for column in key]
            scope.order_by += raw or [expr.ciphertext()]
            scope.is_rearranged = True


def _sole_output(element: ClauseElement) -> ClauseElement | None:
    if not isinstance(element, ScalarSelect) or not isinstance(element.element, Select):
        return None
    outputs = private.outputs_of(element.element)
    return outputs[0] if len(outputs) == 1 else None


class _Subquery(Derived):
    def __init__(self, ctx: Context, select: Select[Any], inner: EncryptedExpr) -> None:
        super().__init__(ctx, inner)
        self.select, self.home = select, None
        self.is_repeatable &= not volatility.is_random(select)

    def ciphertext(self) -> Expression:
        return Selecting(self.select, Wanted.CIPHERTEXT)

    def term(self, index: Terms | Scanning) -> Expression:
        return Selecting(self.select, index)

    def check_writable(self) -> None:
        self.inner.check_writable()
        if volatility.may_pick_differently(self.select):
            raise self.unrepeatable()
