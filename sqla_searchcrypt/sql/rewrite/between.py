"""BETWEEN, as the two comparisons that it stands for.

pay.between(1, 5)      pay >= 1 AND pay <= 5
"""

from __future__ import annotations

from sqlalchemy import and_, or_
from sqlalchemy.sql import operators

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.comparison import Comparison, compared
from sqla_searchcrypt.sql.ir.context import Context, Rule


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
