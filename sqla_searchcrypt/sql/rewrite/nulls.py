"""IS NULL needs no index, since NULL is stored as NULL.

name.is_(None)      name IS NULL
"""

from __future__ import annotations

from sqlalchemy.sql.elements import Null

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.comparison import MIRRORED, Comparison
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.rule import Rule
from sqla_searchcrypt.sql.ir.syntax import unwrapped


class Nulls(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        carrier = ctx.encrypted(test.left) if isinstance(unwrapped(test.right), Null) else None
        if carrier is None or test.op not in MIRRORED:
            return None
        return test.between(carrier.presence(), test.right)
