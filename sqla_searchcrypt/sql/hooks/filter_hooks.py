"""Compiler hooks that keep the pieces of FROM and WHERE, where a statement needs a look-up."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sqlalchemy import Join

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Deferred
from sqla_searchcrypt.sql.hooks.base_hooks import Hooks
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.scope import RenderedSQL, name_of
from sqla_searchcrypt.sql.prefetch import filters


class FilterHooks(Hooks):
    def bindparam_string(self, name: str, **kw: Any) -> Any:
        for piece in self._ctx.recordings:
            piece.binds[name] = self.binds[name]
        return super().bindparam_string(name, **kw)

    def _recorded(self, render: Callable[..., str], element: Any, kw: Any) -> str:
        ctx, scope = self._ctx, self._ctx.scope
        source = scope.sources.get(name_of(element))
        is_own = id(element) in scope.joins or (source and source.element is element)
        if not (is_own and kw.get("asfrom")):
            return render(element, **kw)
        scope.admits_monotone = bool(source and source.region is scope.core)
        with ctx.recording() as piece:
            piece.sql = render(element, **kw)
        scope.admits_monotone = False
        piece.volatile |= bool(kw.get("ambiguous_table_name_map"))
        scope.rendered.setdefault(id(element), piece)
        return piece.sql

    def visit_table(self, table: Any, **kw: Any) -> Any:
        return self._recorded(super().visit_table, table, kw)

    def visit_alias(self, alias: Any, **kw: Any) -> Any:
        return self._recorded(super().visit_alias, alias, kw)

    def visit_cte(self, cte: Any, **kw: Any) -> Any:
        # It is rendered once, however many places use it.
        scope, before = self._ctx.scope, self._ctx.scope.admits_monotone
        self._ctx.mark_volatile()
        scope.admits_monotone = False
        text = super().visit_cte(cte, **kw)
        scope.admits_monotone = before
        return text

    def visit_join(self, join: Any, **kw: Any) -> Any:
        ctx, scope = self._ctx, self._ctx.scope
        if (region := scope.joins.get(id(join))) is None:
            return super().visit_join(join, **kw)

        def on(**kw: Any) -> str:
            scope.in_outer_join = region is not scope.core
            text = filters.render(ctx, [join.onclause], region, kw) or filters.EVERY_ROW
            scope.in_outer_join = False
            return text + (region.marker if join.isouter and not join.full else "")

        render = partial(super().visit_join, private.edited(join, onclause=Deferred(on)))
        return self._recorded(lambda join, **kw: render(**kw), join, {**kw, "asfrom": True})

    def _generate_delimited_and_list(self, clauses: Any, **kw: Any) -> Any:
        """Renders each WHERE and HAVING."""
        ctx, scope = self._ctx, self._ctx.scope
        is_write = getattr(scope.statement, "is_dml", False)
        if not (ctx.records and (is_write or clauses is scope.where)):
            return super()._generate_delimited_and_list(clauses, **kw)
        scope.correlates = True
        text = filters.render(ctx, [c for c in clauses if c is not None], scope.core, kw)
        scope.correlates = not (is_write or scope.group_by)
        return text if is_write else (text or filters.EVERY_ROW) + scope.core.marker

    def _note_sources(self, froms: Sequence[Any]) -> None:
        ctx, scope = self._ctx, self._ctx.scope
        scope.froms = list(froms)
        for element in froms:
            scope.add_source(element, scope.core)
        unknown = [s for s in scope.sources.values() if not volatility.is_known_source(s.element)]
        if unknown:
            ctx.mark_volatile()
            scope.summarises = True
        for source in unknown:
            scope.rendered[id(source.element)] = RenderedSQL(scope.depth, volatile=True)

    def _note_target(self, table: Any, extra_froms: Sequence[Any]) -> None:
        scope = self._ctx.scope
        if not self._ctx.records or any(isinstance(f, Join) for f in (table, *extra_froms)):
            return
        self._note_sources([table, *extra_froms])
        key = frozenset(column.name for column in table.primary_key)
        scope.sources[name_of(table)].steady = frozenset() if key & scope.assigned else key

    def update_tables_clause(self, update: Any, table: Any, extra_froms: Any, **kw: Any) -> Any:
        self._note_target(table, extra_froms)
        return super().update_tables_clause(update, table, extra_froms, **kw)

    def delete_table_clause(self, delete: Any, table: Any, extra_froms: Any, **kw: Any) -> Any:
        self._note_target(table, extra_froms)
        return super().delete_table_clause(delete, table, extra_froms, **kw)
