"""Puts comparisons into the form that the other rules look for.

literal(5) < pay       pay > 5
pay.between(1, 5)      pay >= 1 AND pay <= 5
"""

from __future__ import annotations

from sqlalchemy import and_, or_
from sqlalchemy.sql import operators

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir import analysis
from sqla_searchcrypt.sql.ir.comparison import MIRRORED, Comparison, compared
from sqla_searchcrypt.sql.ir.context import Context, Rule


class Mirroring(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        def is_ours(side: Expression) -> bool:
            return bool(ctx.encrypted(side)) or analysis.is_computed(ctx, side)

        is_mirrored = test.op in MIRRORED and not is_ours(test.left) and is_ours(test.right)
        return ctx.condition(test.mirrored()) if is_mirrored else None


class Between(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        if test.op is not operators.between_op:
            return None
        low, high = test.right.clauses
        if not any(ctx.is_concerned(part) for part in (test.left, low, high)):
            return None

        def inside(low: Expression, high: Expression) -> Expression:
            above = compared(test.left, operators.ge, low)
            return and_(above, compared(test.left, operators.le, high))

        if test.modifiers.get("symmetric"):
            return test.signed(or_(inside(low, high), inside(high, low)))
        return test.signed(inside(low, high))
