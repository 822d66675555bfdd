"""Compiler hooks that render FROM and WHERE, and keep their parts for the look-ups."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import Join

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Deferred
from sqla_searchcrypt.sql.hooks.base_hooks import GUARD, Hooks
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.scope import RenderedSQL
from sqla_searchcrypt.sql.prefetch import filters, predicates
from sqla_searchcrypt.sql.types.refusals import name_of


class Where(tuple[Any, ...]):
    """A SELECT's conditions. It is never empty, so that SQLAlchemy always has it rendered."""

    has_guard = False

    def __bool__(self) -> bool:
        return True


class FilterHooks(Hooks):
    def bindparam_string(self, name: str, **kw: Any) -> Any:
        for recording in self._ctx.recordings:
            recording.binds[name] = self.binds[name]
        return super().bindparam_string(name, **kw)

    def visit_client_predicate(self, predicate: Any, **kw: Any) -> str:
        self._ctx.literal_binds = bool(kw.get("literal_binds"))
        return self._told(predicates.verdict_of(self._ctx, predicate, self._ctx.sites), kw)

    def visit_rank(self, rank: Any, **kw: Any) -> str:
        with self._ctx.seeing_groups(rank.sees_groups):
            return self._told(predicates.rank_of(self._ctx, rank, self._ctx.sites), kw)

    def _told(self, element: Any, kw: dict[str, Any]) -> str:
        return f"({self.process(element, **{**kw, 'add_to_result_map': None})})"

    def _recorded(self, render: Callable[..., str], element: Any, kw: Any) -> str:
        ctx, scope = self._ctx, self._ctx.scope
        source = scope.froms.sources.get(name_of(element))
        if not (source and source.element is element and kw.get("asfrom")):
            return render(element, **kw)
        scope.admits_monotone = source.group is scope.froms.core
        with ctx.recording() as rendered:
            rendered.sql = render(element, **kw)
        scope.admits_monotone = False
        rendered.volatile |= bool(kw.get("ambiguous_table_name_map"))
        source.rendered = source.rendered or rendered
        return rendered.sql

    def visit_table(self, table: Any, **kw: Any) -> Any:
        return self._recorded(super().visit_table, table, kw)

    def visit_alias(self, alias: Any, **kw: Any) -> Any:
        return self._recorded(super().visit_alias, alias, kw)

    def visit_cte(self, cte: Any, **kw: Any) -> Any:
        # It is rendered once, however many places use it.
        ctx, scope = self._ctx, self._ctx.scope
        ctx.mark_volatile()
        before = scope.admits_monotone, ctx.header
        scope.admits_monotone, ctx.header = False, None
        text = super().visit_cte(cte, **kw)
        scope.admits_monotone, ctx.header = before
        return text

    def visit_join(self, join: Any, **kw: Any) -> Any:
        ctx, froms = self._ctx, self._ctx.scope.froms
        if (group := froms.joins.get(join)) is None:
            return super().visit_join(join, **kw)

        def on(**kw: Any) -> str:
            froms.current = group
            text = filters.render(ctx, froms.replaced_on.get(join, [join.onclause]), group, kw)
            froms.current = froms.core
            return text or filters.EVERY_ROW

        return super().visit_join(private.edited(join, onclause=Deferred(on)), **kw)

    def _generate_delimited_and_list(self, clauses: Any, **kw: Any) -> Any:
        """Renders each WHERE and HAVING."""
        ctx, scope = self._ctx, self._ctx.scope
        is_write = getattr(scope.statement, "is_dml", False)
        if not (isinstance(clauses, Where) or (is_write and ctx.strategy)):
            return super()._generate_delimited_and_list(clauses, **kw)
        scope.froms.correlates = True
        text = filters.render(ctx, clauses, scope.froms.core, kw)
        scope.froms.correlates = not (is_write or scope.group_by)
        has_guard = scope.depth == 1 if is_write else clauses.has_guard
        return (text or filters.EVERY_ROW) + GUARD if has_guard else text

    def _note_sources(self, elements: Sequence[Any]) -> None:
        scope = self._ctx.scope
        scope.froms.elements = list(elements)
        for element in elements:
            scope.froms.add(scope, element, scope.froms.core)
        for source in scope.froms.sources.values():
            if not volatility.is_known_source(source.element):
                self._ctx.mark_volatile()
                scope.summarises = True
                source.rendered = RenderedSQL(scope.depth, volatile=True)

    def _note_target(self, write: Any, table: Any, extra_froms: Sequence[Any]) -> None:
        self._ctx.pins.note([table, *extra_froms], write._where_criteria)
        if self._ctx.strategy and not any(isinstance(f, Join) for f in (table, *extra_froms)):
            self._note_sources([table, *extra_froms])

    def update_tables_clause(self, update: Any, table: Any, extra_froms: Any, **kw: Any) -> Any:
        self._note_target(update, table, extra_froms)
        return super().update_tables_clause(update, table, extra_froms, **kw)

    def delete_table_clause(self, delete: Any, table: Any, extra_froms: Any, **kw: Any) -> Any:
        self._note_target(delete, table, extra_froms)
        return super().delete_table_clause(delete, table, extra_froms, **kw)
