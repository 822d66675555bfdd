"""IS NULL needs no index, since NULL is stored as NULL.

name.is_(None)      name IS NULL
"""

from __future__ import annotations

from sqlalchemy.sql.elements import Null

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.compiling.comparisons import MIRRORED, Comparison
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule
from sqla_searchcrypt.sql.compiling.shapes import unwrapped


class Nulls(Rule):
    def condition(self, sql: Compilation, test: Comparison) -> Expression | None:
        carrier = sql.carrier(test.left) if isinstance(unwrapped(test.right), Null) else None
        if carrier is None or test.op not in MIRRORED:
            return None
        return test.between(carrier.presence(), test.right)
