"""Puts the encrypted column on the left, where the other rules look for it.

literal(5) < pay      pay > 5
"""

from __future__ import annotations

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir import analysis
from sqla_searchcrypt.sql.ir.comparison import MIRRORED, Comparison
from sqla_searchcrypt.sql.ir.context import Context, Rule


class Mirroring(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        def is_ours(side: Expression) -> bool:
            return bool(ctx.encrypted(side)) or analysis.is_computed(ctx, side)

        is_mirrored = test.op in MIRRORED and not is_ours(test.left) and is_ours(test.right)
        return ctx.condition(test.mirrored()) if is_mirrored else None
