"""Compiler hooks for what only some dialects have.

A compiler that lacks one of these methods must go on lacking it: that is how `str()` knows to hand
the construct to its own dialect.
"""

from __future__ import annotations

from typing import Any

from sqla_searchcrypt.sql import upserts
from sqla_searchcrypt.sql.compat.hooks.state import Hooks


class _OnConflict(Hooks):
    def visit_on_conflict_do_update(self, clause: Any, **kw: Any) -> Any:
        insert = self.stack[-1]["selectable"]
        clause = upserts.rewritten(self._sql, insert, clause, "update_values_to_set")
        return super().visit_on_conflict_do_update(clause, **kw)

    def _on_conflict_target(self, clause: Any, **kw: Any) -> Any:
        table = self.stack[-1]["selectable"].table
        return super()._on_conflict_target(upserts.retargeted(table, clause), **kw)


class _OnDuplicateKey(Hooks):
    def visit_on_duplicate_key_update(self, clause: Any, **kw: Any) -> Any:
        clause = upserts.rewritten(self._sql, self.stack[-1]["selectable"], clause, "update")
        return super().visit_on_duplicate_key_update(clause, **kw)


class _DistinctOn(Hooks):
    def visit_postgresql_distinct_on(self, element: Any, **kw: Any) -> Any:
        return super().visit_postgresql_distinct_on(self._distinct_on_terms(element), **kw)


def hooks_for(compiler: type) -> list[type]:
    by_method = {
        "visit_on_conflict_do_update": _OnConflict,
        "visit_on_duplicate_key_update": _OnDuplicateKey,
        "visit_postgresql_distinct_on": _DistinctOn,
    }
    return [hooks for method, hooks in by_method.items() if hasattr(compiler, method)]
