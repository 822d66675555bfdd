"""Compiler hooks for SELECT, set operations and CTEs."""

from __future__ import annotations

from typing import Any

from sqlalchemy.sql import operators
from sqlalchemy.sql.compiler import NO_LINTING
from sqlalchemy.sql.elements import ColumnClause, Label, _truncated_label

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.hooks.filter_hooks import FilterHooks, Where
from sqla_searchcrypt.sql.ir import ids, unions, volatility
from sqla_searchcrypt.sql.ir.context import NextStrategy
from sqla_searchcrypt.sql.ir.operands import named
from sqla_searchcrypt.sql.ir.scope import Scope, Wanted
from sqla_searchcrypt.sql.ir.syntax import directed, flattened, unwrapped, without_distinct
from sqla_searchcrypt.sql.rewrite import keys, outputs, raw_keys
from sqla_searchcrypt.sql.types.bound_columns import bound_fields_among
from sqla_searchcrypt.sql.types.refusals import Naming, unbound_read


class SelectHooks(FilterHooks):
    def _scope_for(self, select: Any, kw: dict[str, Any]) -> Scope:
        self._ctx.literal_binds = bool(kw.get("literal_binds"))
        scope, outer = Scope(select, kw.pop("searchcrypt_wanted", None)), self._ctx.scope
        if kw.get("compound_index") is not None:
            outer.branches.append(scope)
            scope.wanted, scope.peers = outer.wanted, outer.peers
        elif scope.wanted is None and not self.stack:
            # DDL compiles with no statement. A view or a copied table would get keys of its own.
            scope.wanted = None if getattr(self, "statement", None) is None else Wanted.RESULT
        elif scope.wanted is None and kw.get("asfrom"):
            scope.wanted = Wanted.SUBQUERY
        if outer.froms.correlates:
            scope.froms.core.parent = outer.froms.core
        return scope

    def visit_select(self, select: Any, **kw: Any) -> Any:
        with self._inside(self._scope_for(select, kw)):
            text = self._select(select, kw)
            lock = self._ctx.subquery_lock if self._ctx.scope.depth > 1 else ""
            if lock and private.row_lock(select) is None and not text.endswith(lock):
                text = text + lock if kw.get("compound_index") is None else f"({text}{lock})"
        return self._completed(text)

    def _select(self, select: Any, kw: dict[str, Any]) -> Any:
        return super().visit_select(select, **kw)

    def visit_compound_select(self, compound: Any, **kw: Any) -> Any:
        scope = self._scope_for(compound, kw)
        scope.peers = scope.peers or unions.peers_in(compound)
        scope.admits_monotone = not compound.keyword.value.startswith("EXCEPT")
        scope.froms.correlates = True
        if private.has_row_limit(compound):
            self._ctx.mark_volatile()
        with self._inside(scope):
            text = super().visit_compound_select(compound, **kw)
        return self._completed(text)

    def visit_textual_select(self, textual: Any, **kw: Any) -> Any:
        self._ctx.mark_volatile()
        for field in bound_fields_among(textual.selected_columns).values():
            raise unbound_read(field.label)
        self._scope_for(textual, kw).outputs = list(textual.selected_columns)
        return super().visit_textual_select(textual, **kw)

    def _setup_select_stack(self, select: Any, compile_state: Any, *args: Any) -> Any:
        """The first call with the SELECT that the ORM has made."""
        froms = super()._setup_select_stack(select, compile_state, *args)
        ctx, scope = self._ctx, self._ctx.scope
        scope.statement = select
        ctx.pins.note(froms, select._where_criteria)
        scope.outputs = [entry[3] for entry in compile_state.columns_plus_names]
        groups = [raw_keys.column_first(ctx, k, froms) for k in flattened(select._group_by_clauses)]
        scope.group_by = raw_keys.spelled_out(ctx, groups)
        scope.order_by = raw_keys.spelled_out(ctx, flattened(select._order_by_clauses))
        raw_keys.refuse_computed(ctx, (*scope.order_by, *select._having_criteria))
        raw_keys.refuse_unspelled(ctx, (*scope.group_by, *scope.order_by))
        if scope.wanted is None and all(
            s.branches for s in scope.outwards() if s.parent and s is not scope
        ):
            ids.refuse_any(scope.outputs, "a view or a copy of the table")
        if ctx.strategy:
            self._note_sources(froms)
            self._note_volatility(scope)
        self._plan_select(compile_state)
        return froms

    def _plan_select(self, compile_state: Any) -> None:
        """Rewrites the keys of a SELECT that the database finishes."""
        self._ctx.first("group_by", self._ctx, self._ctx.scope)
        self._ctx.first("select", self._ctx, self._ctx.scope)

    def _note_volatility(self, scope: Scope) -> None:
        select, ctx = scope.statement, self._ctx
        having = list(select._having_criteria)
        parts = [*scope.outputs, *(named(ctx, directed(k)[0]) for k in scope.order_by)]
        has_words = private.prefixes(select) or private.suffixes(select)
        is_odd = has_words or private.has_extensions(select) or private.distinct_on(select)
        scope.froms.correlates = not scope.group_by
        scope.summarises |= bool(is_odd or scope.group_by or having or private.is_distinct(select))
        scope.summarises |= any(map(volatility.may_summarise, parts))
        # An aggregate of none but an outer SELECT's columns is an aggregate of that SELECT.
        for tables in volatility.aggregated((*parts, *having, *select._where_criteria)):
            owners = {source.scope for source in map(scope.source_of, tables) if source}
            for owner in () if scope in owners else owners:
                owner.summarises = True
                if any(outer in ctx.finishing for outer in scope.outwards()):
                    raise NextStrategy
        lock = private.row_lock(select)
        if lock is not None:
            ctx.plan.locks = True
            scope.froms.note_lock(lock, ctx.database.locks_by_name)
        has_bare_columns = bool(scope.group_by) and ctx.database.has_bare_columns
        picks_rows = private.has_row_limit(select) or lock is not None or has_bare_columns
        if (
            is_odd
            or picks_rows
            or any(map(volatility.is_volatile, (*parts, *scope.group_by, *having)))
        ):
            ctx.mark_volatile()

    def get_select_precolumns(self, select: Any, **kw: Any) -> Any:
        if self._ctx.scope.regrouped:
            return ""
        return super().get_select_precolumns(self._distinct_on_terms(select), **kw)

    def _distinct_on_terms(self, element: Any) -> Any:
        if not element._distinct_on:
            return element
        ctx = self._ctx
        given = raw_keys.spelled_out(ctx, element._distinct_on)
        raw_keys.refuse_unspelled(ctx, given)
        found = tuple(keys.rewritten(ctx, key, keys.identity_of, "DISTINCT ON") for key in given)
        return private.edited(element, _distinct_on=found)

    def _label_select_column(
        self, select: Any, column: Any, populate: bool, asfrom: bool, args: Any, **kw: Any
    ) -> Any:
        """Renders each output of a SELECT or RETURNING."""
        ctx, scope = self._ctx, self._ctx.scope
        ctx.literal_binds = bool(args.get("literal_binds"))
        if populate and volatility.may_be_several(unwrapped(column)):
            self._selects_text = True
        output = outputs.output_of(ctx, column)
        if output is None:
            return super()._label_select_column(select, column, populate, asfrom, args, **kw)

        ctx.is_protected, value = True, output.selected
        if without_distinct(column) is not column and not scope.regrouped:
            value = operators.distinct_op(value)
        name = output_name(column, asfrom, kw)
        rendered = self.rendered_name(name)
        if scope.wanted is Wanted.SUBQUERY and output.expr:
            scope.exports[name] = output.expr
        if populate:
            self._add_to_result_map(rendered, name, targets_of(column, rendered, kw), output.type)

        inner = {**args, "add_to_result_map": None, "within_columns_clause": False}
        text = self.process(value, **{**inner, "include_table": kw.get("include_table", True)})
        if isinstance(value, ColumnClause) and value.name == name and not asfrom:
            return text
        return f"{text} AS {self.preparer.quote(rendered)}"

    def _compose_select_body(
        self, text: str, select: Any, compile_state: Any, columns: list[str], *args: Any
    ) -> Any:
        ctx, scope, kw = self._ctx, self._ctx.scope, args[-1]
        columns = columns + [
            f"{self.process(term, **kw)} AS {self.preparer.quote(exported)}"
            for name, expr in scope.exports.items()
            for exported, term in outputs.exports(ctx, name, expr)
        ]
        if scope.is_rearranged:
            select = private.with_keys(select, group_by=scope.group_by, order_by=scope.order_by)
        return self._body(text, select, compile_state, columns, args, has_guard=True)

    def _body(
        self, text: str, select: Any, state: Any, columns: list[str], args: Any, has_guard: bool
    ) -> str:
        """Renders a SELECT from its FROM on. The outermost WHERE gets the guard, if `has_guard`."""
        ctx, scope = self._ctx, self._ctx.scope
        if ctx.strategy:
            where, outer = Where(select._where_criteria), list(scope.outwards())[1:-1]
            where.has_guard = has_guard and not any(map(self._has_where, outer))
            select = private.edited(select, _where_criteria=where)
            self.linting = NO_LINTING  # A condition that Python tests may be what joins two tables.
        scope.sees_groups = False
        return super()._compose_select_body(text, select, state, columns, *args)  # type: ignore[no-any-return]

    def _has_where(self, scope: Scope) -> bool:
        return not (scope.branches or getattr(scope.statement, "is_insert", False))

    def group_by_clause(self, select: Any, **kw: Any) -> Any:
        # For a set operation this is always called, once its branches are known.
        if self._ctx.scope.branches:
            self._ctx.first("set_operation", self._ctx, self._ctx.scope)
        with Naming("GROUP BY"):
            text = super().group_by_clause(select, **kw)
        self._ctx.scope.sees_groups = True
        return text

    def order_by_clause(self, select: Any, **kw: Any) -> Any:
        with Naming("ORDER BY"):
            return super().order_by_clause(select, **kw)

    def visit_cte(self, cte: Any, **kw: Any) -> Any:
        ctx, known = self._ctx, self.ctes is not None and cte in self.ctes
        text = super().visit_cte(cte, **kw)
        # A recursive CTE lists its columns by name, so the terms that it passes on join the list.
        if not known and cte in self.ctes and cte.recursive:
            listed = "".join(
                f", {self.preparer.quote(ctx.export_name(column.name, position))}"
                for column in cte.c
                if (expr := ctx.encrypted(column))
                for position in range(len(expr.exported))
            )
            self.ctes[cte] = self.ctes[cte].replace(") AS ", f"{listed}) AS ", 1)
        return text


def output_name(column: Any, asfrom: bool, names: dict[str, Any]) -> Any:
    """The name that SQLAlchemy would give this output."""
    if isinstance(column, Label):
        return column.name
    if names.get("name"):
        return names["name"]
    if isinstance(column, ColumnClause) and (not asfrom or column.table is None):
        return column.name
    name = names.get("fallback_label_name") or column._anon_name_label
    return name if isinstance(name, _truncated_label) else _truncated_label(name)


def targets_of(column: Any, rendered: str, names: dict[str, Any]) -> tuple[Any, ...]:
    """Everything by which a row's value for this output can be asked for."""
    if names.get("column_is_repeated"):
        return (rendered,)
    found = [column, rendered, column.key, names.get("proxy_name"), column._tq_label]
    found += getattr(column, "_alt_names", ())
    return tuple(target for target in found if target is not None)
