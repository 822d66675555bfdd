"""Compiler hooks that replace a SELECT by the query from which Python finishes it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Select
from sqlalchemy.sql.elements import TextClause
from sqlalchemy.sql.lambdas import StatementLambdaElement
from sqlalchemy.types import NULLTYPE

from sqla_searchcrypt.dialects.base import Lock
from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.evaluate.expressions import ClientExpr, Literal, Unsupported
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN
from sqla_searchcrypt.sql.finish.clauses import WITH_ROLLUP, Clauses, clauses_of
from sqla_searchcrypt.sql.finish.planner import Planner, Stage, first_stage
from sqla_searchcrypt.sql.finish.queries import Query
from sqla_searchcrypt.sql.hooks.select_hooks import SelectHooks, output_name, targets_of
from sqla_searchcrypt.sql.ir import analysis, volatility
from sqla_searchcrypt.sql.ir.context import NextStrategy, Strategy
from sqla_searchcrypt.sql.ir.scope import Scope, Wanted
from sqla_searchcrypt.sql.ir.syntax import innermost, unwrapped, without_distinct
from sqla_searchcrypt.sql.prefetch.limits import Prefetch, prefetching
from sqla_searchcrypt.sql.rewrite import outputs
from sqla_searchcrypt.sql.types import refusals


@dataclass(eq=False)
class _Finished:
    """A SELECT that Python finishes. It has a `subquery` if that is its whole FROM clause."""

    scope: Scope
    clauses: Clauses
    outer: _Finished | None
    subquery: Any = None
    planner: Planner | None = None
    outputs: Sequence[tuple[ClientExpr, bool]] = ()
    named: list[tuple[Any, Any, dict[str, Any]]] = field(default_factory=list)
    """Each output, with its name and the rest of what SQLAlchemy's result map takes."""

    @property
    def outermost(self) -> _Finished:
        return self.outer.outermost if self.outer else self


class FinishingHooks(SelectHooks):
    def _select(self, select: Any, kw: dict[str, Any]) -> Any:
        ctx = self._ctx
        try:
            text = super()._select(select, kw)
        except Unsupported as unsupported:
            raise NextStrategy(self._refusal(unsupported)) from None
        if isinstance(found := ctx.finishing.get(ctx.scope), _Finished):
            # Python has added the totals.
            is_rollup = private.suffixes(found.clauses.select) == WITH_ROLLUP
            return re.sub(r"(?i)\s+WITH\s+ROLLUP\s*$", "", text) if is_rollup else text
        return text

    def _refusal(self, error: Exception) -> Exception:
        if not isinstance(error, Unsupported):
            return error
        return refusals.unsupported(analysis.label_of(self._ctx), error.what)

    def _plan_select(self, compile_state: Any) -> None:
        ctx, scope = self._ctx, self._ctx.scope
        before = scope.group_by, scope.is_rearranged, dict(scope.grouped)
        for plan in (self._finishing, self._prefetching) if ctx.strategy else ():
            try:
                if found := plan(compile_state):
                    ctx.finishing[scope] = found
                    break
            except (Unsupported, UnsupportedQuery) as error:
                if plan == self._finishing and (
                    ctx.strategy is Strategy.EVERYTHING or self._must_finish()
                ):
                    raise NextStrategy(self._refusal(error)) from None
                scope.group_by, scope.is_rearranged, scope.grouped = before
        if not isinstance(ctx.finishing.get(scope), _Finished):
            super()._plan_select(compile_state)

    def _must_finish(self) -> bool:
        wanted = self._ctx.scope.wanted
        is_packed = isinstance(wanted, Wanted) and wanted.is_packed
        return wanted is Wanted.CANDIDATES or (is_packed and wanted is not Wanted.PACKED_SCALAR)

    def _finishing(self, compile_state: Any) -> _Finished | None:
        ctx, scope = self._ctx, self._ctx.scope
        around = ctx.finishing.get(scope.parent)  # type: ignore[arg-type]
        outer = around if isinstance(around, _Finished) and around.subquery is not None else None
        is_packed = isinstance(scope.wanted, Wanted) and scope.wanted.is_packed
        # Inside the application's own construct, such as INSERT INTO … %s, rows do not reach us.
        is_statement = isinstance(vars(self).get("statement"), (Select, StatementLambdaElement))
        is_statement |= self._is_explained
        is_result = scope.depth == 1 and is_statement and not ctx.literal_binds
        may_finish = ctx.strategy < Strategy.LOOKUPS and (is_result or is_packed)
        if not (outer or may_finish or self._must_finish()):
            return None
        found, lock = _Finished(scope, clauses_of(ctx), outer), private.row_lock(scope.statement)
        for name, _, fallback, column, _ in compile_state.columns_plus_names if outer else ():
            known = output_name(column, True, {"name": name, "fallback_label_name": fallback})
            found.clauses.by_name[self.rendered_name(known)] = without_distinct(column)
        inner = analysis.sole_subquery(scope.froms.elements)
        wraps = ctx.strategy is Strategy.EVERYTHING and lock is None and inner is not None
        if wraps and analysis.select_needs_python(ctx, inner):
            found.subquery = scope.froms.elements[0]
            return found
        stage = first_stage(ctx, found.clauses)
        # The suffix would come after the LIMIT that is added, so Python makes its totals.
        is_rollup = stage is not None and private.suffixes(scope.statement) == WITH_ROLLUP
        if outer or scope.depth > 1 or is_rollup:
            stage = Stage.GROUP_BY if stage is None else min(stage, Stage.GROUP_BY)
        # A lock that does not wait must not touch a row that fails the test.
        is_picky = lock is not None and not ctx.database.lock(Lock(False, False, lock, lock))
        if stage is None or (is_picky and ctx.database.recall and stage < Stage.OUTPUTS):
            if outer:
                raise Unsupported("SKIP LOCKED or NOWAIT in a subquery")
            return None
        self._plan(found, stage)
        return found

    def _plan(self, found: _Finished, stage: Stage) -> None:
        ctx, top = self._ctx, found.outermost
        wanted, clauses = top.scope.wanted, found.clauses
        if wanted is Wanted.PACKED_EXISTENCE and clauses.is_distinct and clauses.offset is not None:
            raise Unsupported("DISTINCT with OFFSET under EXISTS")  # The databases differ on it.
        if wanted is Wanted.CANDIDATES:
            clauses = Clauses(clauses.select, [], clauses.where, clauses.inner_joins)
        planner = Planner(ctx, clauses, stage, sorts_in_sql=wanted is Wanted.RESULT)
        inner = found
        while (outer := inner.outer) is not None:
            planner.wrap(outer.clauses, inner.clauses, outer.subquery)
            inner = outer
        found.planner, translator, first = planner, planner.translator, top.clauses.outputs[0]
        if wanted is Wanted.RESULT:
            if any(
                volatility.may_be_several(unwrapped(o)) or isinstance(o, TextClause)
                for o in top.clauses.outputs
            ):
                raise Unsupported("text() or * as an output")
            top.outputs = list(map(planner.output, top.clauses.outputs))
            if found is top:
                planner.narrow_to_end_buckets()
        elif wanted is Wanted.PACKED_EXISTENCE:
            planner.check_rows(top.clauses)
            top.outputs = [(Literal(BOOLEAN, True), False)]
            planner.select.limit = planner.select.limit or (lambda parameters: 1)
        elif wanted is Wanted.PACKED_CELL:
            top.outputs = [(translator.raw(first), True)]
        elif wanted is not Wanted.CANDIDATES:
            top.outputs = [(translator.listed(first), False)]

    def _prefetching(self, compile_state: Any) -> Prefetch | None:
        ctx, scope = self._ctx, self._ctx.scope
        is_correlated = len(compile_state.froms) != len(scope.froms.elements)
        if ctx.strategy is Strategy.LOOKUPS or is_correlated or ctx.literal_binds:
            return None
        clauses = clauses_of(ctx)
        stage = first_stage(ctx, clauses)
        return None if stage is None else prefetching(ctx, clauses, stage)

    def get_select_precolumns(self, select: Any, **kw: Any) -> Any:
        is_finished = isinstance(self._ctx.finishing.get(self._ctx.scope), _Finished)
        return "" if is_finished else super().get_select_precolumns(select, **kw)

    def _distinct_on_terms(self, element: Any) -> Any:
        is_finished = isinstance(self._ctx.finishing.get(self._ctx.scope), _Finished)
        return None if is_finished else super()._distinct_on_terms(element)

    def _label_select_column(
        self, select: Any, column: Any, populate: bool, asfrom: bool, args: Any, **kw: Any
    ) -> Any:
        if not isinstance(found := self._ctx.finishing.get(self._ctx.scope), _Finished):
            return super()._label_select_column(select, column, populate, asfrom, args, **kw)
        if populate:
            found.named.append((column, output_name(column, asfrom, kw), kw))
        return None

    def _compose_select_body(
        self, text: str, select: Any, compile_state: Any, columns: list[str], *args: Any
    ) -> Any:
        ctx, kw = self._ctx, args[-1]
        if (found := ctx.finishing.get(ctx.scope)) is None:
            return super()._compose_select_body(text, select, compile_state, columns, *args)
        ctx.is_protected = True

        def compose(query: Any) -> str:
            return self._body("", query, compile_state, [], args, isinstance(found, _Finished))

        lock = self.for_update_clause(select, **kw) if private.row_lock(select) is not None else ""
        if isinstance(found, Prefetch):
            ctx.prefetched.append(found.lookup(compose, lock, kw))
            ctx.scope.is_rearranged, ctx.scope.sees_groups = False, True
            return super()._compose_select_body(
                text, found.statement(), compile_state, columns, *args
            )
        if found.subquery is not None:
            ctx.scope.admits_monotone = True
            return self.process(innermost(found.subquery), **{**kw, "asfrom": True})
        return self._query(found, text, compose, lock, kw)

    def _query(self, found: _Finished, head: str, compose: Any, lock: str, kw: Any) -> Any:
        ctx, top, planner = self._ctx, found.outermost, found.planner
        assert planner is not None
        if top.scope.wanted is Wanted.CANDIDATES:
            first = found.clauses.outputs[0]
            is_plain = not (ctx.encrypted(first) or analysis.needs_python(ctx, first))
            output = self.process(unwrapped(first).self_group(), **kw) if is_plain else "1"
            ctx.scope.froms.replaced_on = dict(planner.ons)
            return (
                head
                + output
                + compose(private.with_only(found.clauses.select, limit=False, where=planner.where))
            )
        query = Query(planner, [node for node, _ in top.outputs], kw)
        if top.scope.wanted is not Wanted.RESULT:
            return query.packed(head, compose)
        labels: dict[Any, str] = {}
        for (column, name, more), (node, is_raw) in zip(top.named, top.outputs, strict=True):
            rendered = self.rendered_name(name)
            type_ = outputs.result_type(ctx, column) if is_raw else NULLTYPE
            self._add_to_result_map(rendered, name, targets_of(column, rendered, more), type_)
            labels.setdefault(node, self.preparer.quote(rendered))
        ctx.plan.result = query.fetch
        return query.rows(head, compose, lock, labels)

    def _has_where(self, scope: Scope) -> bool:
        found = self._ctx.finishing.get(scope)
        is_wrapper = isinstance(found, _Finished) and found.subquery is not None
        return not is_wrapper and super()._has_where(scope)
