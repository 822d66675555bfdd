"""Puts the encrypted column on the left, where the other rules look for it.

literal(5) < pay      pay > 5
"""

from __future__ import annotations

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.compiling import searching
from sqla_searchcrypt.sql.compiling.comparisons import MIRRORED, Comparison
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule


class Mirroring(Rule):
    def condition(self, sql: Compilation, test: Comparison) -> Expression | None:
        if test.op not in MIRRORED or searching.subject(sql, test.left):
            return None
        return sql.condition(test.mirrored()) if searching.subject(sql, test.right) else None
