"""Compiler hooks for what only some dialects have.

A compiler that lacks one of these methods must go on lacking it: that is how `str()` knows to hand
the construct to its own dialect.
"""

from __future__ import annotations

from typing import Any, NoReturn

from sqlalchemy.sql.compiler import StrSQLCompiler

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.hooks.base_hooks import Hooks
from sqla_searchcrypt.sql.ir.context import Upsert
from sqla_searchcrypt.sql.types import refusals


class _Upserting(Hooks):
    def _with_siblings(self, clause: Any, attribute: str) -> Any:
        changes = Upsert(dict(getattr(clause, attribute)), getattr(clause, "inserted_alias", None))
        found = self._ctx.first("upsert", self._ctx, self.stack[-1]["selectable"], changes)
        return clause if found is None else private.edited(clause, **{attribute: found})


class _OnConflict(_Upserting):
    def visit_on_conflict_do_update(self, clause: Any, **kw: Any) -> Any:
        clause = self._with_siblings(clause, "update_values_to_set")
        return super().visit_on_conflict_do_update(clause, **kw)

    def _on_conflict_target(self, clause: Any, **kw: Any) -> Any:
        if (keys := clause.inferred_target_elements) is not None:
            table = self.stack[-1]["selectable"].table
            keys = self._ctx.first("conflict_target", self._ctx, table, list(keys))
            clause = private.edited(clause, inferred_target_elements=keys)
        return super()._on_conflict_target(clause, **kw)


class _OnDuplicateKey(_Upserting):
    def visit_on_duplicate_key_update(self, clause: Any, **kw: Any) -> Any:
        return super().visit_on_duplicate_key_update(self._with_siblings(clause, "update"), **kw)


class _DistinctOn(Hooks):
    def visit_postgresql_distinct_on(self, element: Any, **kw: Any) -> Any:
        found = self._distinct_on_terms(element)
        return "" if found is None else super().visit_postgresql_distinct_on(found, **kw)


class _Printing(Hooks):
    """Prints a statement as it was written, where its SQL would depend on the database.

    Besides `str()`, the ORM compiles with no database, to find the FROMs of a joined load's page.
    """

    def __init__(self, *args: Any, **kw: Any) -> None:
        try:
            super().__init__(*args, **kw)
        except UnsupportedQuery:
            if kw.get("compile_kwargs"):
                raise
            self.__dict__.clear()
            written: Any = object.__new__(type(self).__bases__[-1])
            written.__init__(*args, **kw)
            self.__dict__.update(vars(written), construct_params=_refuse_parameters)


def _refuse_parameters(*args: Any, **kw: Any) -> NoReturn:
    raise refusals.needs_execution()


def hooks_for(compiler: type) -> list[type]:
    by_method = {
        "visit_on_conflict_do_update": _OnConflict,
        "visit_on_duplicate_key_update": _OnDuplicateKey,
        "visit_postgresql_distinct_on": _DistinctOn,
    }
    found: list[type] = [hooks for name, hooks in by_method.items() if hasattr(compiler, name)]
    return [*found, _Printing] if issubclass(compiler, StrSQLCompiler) else found
