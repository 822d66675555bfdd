"""Puts the encrypted column on the left, where the other rules look for it.

literal(5) < pay      pay > 5
"""

from __future__ import annotations

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.comparison import MIRRORED, Comparison
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.rule import Rule
from sqla_searchcrypt.sql.rewrite import searching


class Mirroring(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        if test.op not in MIRRORED or searching.subject(ctx, test.left):
            return None
        return ctx.condition(test.mirrored()) if searching.subject(ctx, test.right) else None
