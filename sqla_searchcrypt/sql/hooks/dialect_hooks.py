"""Compiler hooks for what only some dialects have.

A compiler that lacks one of these methods must go on lacking it: that is how `str()` knows to hand
the construct to its own dialect.
"""

from __future__ import annotations

from typing import Any, NoReturn

from sqlalchemy.sql.compiler import StrSQLCompiler

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.compat import private, write_state
from sqla_searchcrypt.sql.evaluate.expressions import Unsupported
from sqla_searchcrypt.sql.hooks.base_hooks import Hooks
from sqla_searchcrypt.sql.ir import analysis
from sqla_searchcrypt.sql.ir.context import Strategy
from sqla_searchcrypt.sql.rewrite import upserts, writes
from sqla_searchcrypt.sql.rewrite.conflicts import Conflict
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.protected import CiphertextType


class _Upserting(Hooks):
    def _upsert(self, render: Any, clause: Any, attribute: str, kw: dict[str, Any]) -> Any:
        """Renders an upsert's clause, whose assignments are in `attribute`."""
        ctx, insert = self._ctx, self.stack[-1]["selectable"]
        lookups = len(ctx.sites) + len(ctx.prefetched)
        is_whole = ctx.scope.depth == 1 and getattr(vars(self).get("statement"), "is_dml", False)
        may_repeat = is_whole and not (ctx.plan.locked_read or ctx.plan.locked_upsert)
        is_tried = ctx.strategy is Strategy.EVERYTHING and not kw.get("literal_binds")
        is_planned = may_repeat and is_tried and write_state.is_one_row(insert)
        conflict = Conflict(ctx, insert) if is_planned else None
        if conflict or writes.concerns(ctx, insert):
            inserted = getattr(clause, "inserted_alias", None)
            found = upserts.assignments(ctx, insert, getattr(clause, attribute), inserted, conflict)
            clause = private.edited(clause, **{attribute: found})
        try:
            text = render(self._conditional(clause, conflict) if conflict else clause, **kw)
        except Unsupported as unsupported:
            raise refusals.unsupported(analysis.label_of(ctx), unsupported.what) from None
        # An upsert meets rows that came after any snapshot, so no guard could check its look-up.
        if len(ctx.sites) + len(ctx.prefetched) > lookups and ctx.database.locks_rows:
            what = "a search in this upsert"
            hint = "upsert one row with values(), or pass the rows as a list to execute()"
            raise refusals.operation(analysis.label_of(ctx), what, hint)
        return text

    def _conditional(self, clause: Any, conflict: Conflict) -> Any:
        raise NotImplementedError


class _OnConflict(_Upserting):
    def visit_on_conflict_do_update(self, clause: Any, **kw: Any) -> Any:
        return self._upsert(super().visit_on_conflict_do_update, clause, "update_values_to_set", kw)

    def _conditional(self, clause: Any, conflict: Conflict) -> Any:
        where = clause.update_whereclause
        is_local = where is None or not analysis.condition_needs_python(self._ctx, [where])
        if is_local and not conflict.outputs:
            return clause
        return private.edited(clause, update_whereclause=conflict.condition(where))

    def _on_conflict_target(self, clause: Any, **kw: Any) -> Any:
        if (keys := clause.inferred_target_elements) is not None:
            table = self.stack[-1]["selectable"].table
            keys = self._ctx.first("conflict_target", self._ctx, table, list(keys))
            clause = private.edited(clause, inferred_target_elements=keys)
        return super()._on_conflict_target(clause, **kw)


class _OnDuplicateKey(_Upserting):
    _inserted: Any = None

    def visit_on_duplicate_key_update(self, clause: Any, **kw: Any) -> Any:
        return self._upsert(super().visit_on_duplicate_key_update, clause, "update", kw)

    def _conditional(self, clause: Any, conflict: Conflict) -> Any:
        self._inserted = clause.inserted_alias
        return private.edited(clause, update=conflict.conditional(clause.update))

    def visit_column(self, column: Any, **kw: Any) -> Any:
        """Spells a column of the proposed row, where it is in SQL that SQLAlchemy cannot enter."""
        is_proposed = self._inserted is not None and column.table is self._inserted
        if not is_proposed or isinstance(column.type, CiphertextType):
            return super().visit_column(column, **kw)
        name = self.preparer.quote(column.name)
        if not self.dialect._requires_alias_for_on_duplicate_key:
            return f"VALUES({name})"
        return f"{'new_1' if self._inserted.element.name.lower() == 'new' else 'new'}.{name}"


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
            # SQLAlchemy would hand one dialect's own construct to a compiler that has the hooks.
            written.visit_unsupported_compilation = lambda element, *_, **__: "…"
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
