"""Compiler hooks for SELECT, set operations and CTEs."""

from __future__ import annotations

from typing import Any

from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import ColumnClause, Label, _truncated_label

from sqla_searchcrypt.sql import ids, selects
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.hooks.state import Hooks
from sqla_searchcrypt.sql.compiling.carriers import output_carrier, without_distinct
from sqla_searchcrypt.sql.compiling.compilation import Scope
from sqla_searchcrypt.sql.refusals import Naming


class SelectHooks(Hooks):
    def _scope_for(self, select: Any, kw: dict[str, Any]) -> Scope:
        scope = Scope(select, kw.pop("searchcrypt_wanted", None))
        if kw.get("compound_index") is not None:
            self._sql.scope.branches.append(scope)
            scope.wanted = self._sql.scope.wanted
        elif scope.wanted is None and not self.stack:
            # DDL compiles with no statement. A view or a copied table would get keys of its own.
            scope.wanted = None if getattr(self, "statement", None) is None else "result"
        elif scope.wanted is None and kw.get("asfrom"):
            scope.wanted = "subquery"
        return scope

    def visit_select(self, select: Any, **kw: Any) -> Any:
        with self._sql.inside(self._scope_for(select, kw)):
            return super().visit_select(select, **kw)

    def visit_compound_select(self, compound: Any, **kw: Any) -> Any:
        with self._sql.inside(self._scope_for(compound, kw)):
            return super().visit_compound_select(compound, **kw)

    def visit_textual_select(self, textual: Any, **kw: Any) -> Any:
        self._scope_for(textual, kw).outputs = list(textual.selected_columns)
        return super().visit_textual_select(textual, **kw)

    def _setup_select_stack(self, select: Any, compile_state: Any, *args: Any) -> Any:
        """The first call with the SELECT that the ORM has made."""
        froms = super()._setup_select_stack(select, compile_state, *args)
        scope = self._sql.scope
        scope.statement = select
        scope.outputs = [entry[3] for entry in compile_state.columns_plus_names]
        if scope.wanted is None and all(outer.branches for outer in self._sql.scopes[:-1]):
            ids.refuse_any(scope.outputs, "a view or a copy of the table")
        selects.arrange(self._sql, scope, self._resolve)
        return froms

    def get_select_precolumns(self, select: Any, **kw: Any) -> Any:
        if self._sql.scope.regrouped:
            return ""
        return super().get_select_precolumns(self._distinct_on_terms(select), **kw)

    def _distinct_on_terms(self, element: Any) -> Any:
        if not element._distinct_on:
            return element
        keys = selects.identity_keys(self._sql, element._distinct_on, self._resolve, "DISTINCT ON")
        return private.edited(element, _distinct_on=tuple(keys))

    def _label_select_column(
        self, select: Any, column: Any, populate: bool, asfrom: bool, args: Any, **kw: Any
    ) -> Any:
        """Renders each output of a SELECT or RETURNING."""
        carrier = output_carrier(column)
        if carrier is None:
            return super()._label_select_column(select, column, populate, asfrom, args, **kw)

        self._protected = True
        scope = self._sql.scope
        value = selects.output(self._sql, scope, column, carrier)
        if without_distinct(column) is not column and not scope.regrouped:
            value = operators.distinct_op(value)
        name = _output_name(column, asfrom, kw)
        rendered = self._rendered_name(name)
        if scope.wanted == "subquery":
            scope.exports.append((name, carrier))
        if populate:
            self._add_to_result_map(rendered, name, _targets(column, rendered, kw), carrier.type)

        inner = {**args, "add_to_result_map": None, "within_columns_clause": False}
        text = self.process(value, **{**inner, "include_table": kw.get("include_table", True)})
        if isinstance(value, ColumnClause) and value.name == name and not asfrom:
            return text
        return f"{text} AS {self.preparer.quote(rendered)}"

    def _compose_select_body(
        self, text: str, select: Any, compile_state: Any, columns: list[str], *args: Any
    ) -> Any:
        scope, kw = self._sql.scope, args[-1]
        exports = [
            f"{self.process(term, **kw)} AS {self.preparer.quote(name)}"
            for name, term in selects.exports(self._sql, scope)
        ]
        select = select if scope.rewritten is None else scope.rewritten
        return super()._compose_select_body(text, select, compile_state, columns + exports, *args)

    def group_by_clause(self, select: Any, **kw: Any) -> Any:
        # For a set operation this is always called, once its branches are known.
        if self._sql.scope.branches:
            selects.check_set_operation(self._sql.scope, self._resolve)
        with Naming("GROUP BY"):
            return super().group_by_clause(select, **kw)

    def order_by_clause(self, select: Any, **kw: Any) -> Any:
        with Naming("ORDER BY"):
            return super().order_by_clause(select, **kw)

    def visit_cte(self, cte: Any, **kw: Any) -> Any:
        known = self.ctes is not None and cte in self.ctes
        text = super().visit_cte(cte, **kw)
        # A recursive CTE lists its columns by name, so the terms that it passes on join the list.
        if not known and cte in self.ctes and cte.recursive:
            names = selects.export_names(self._sql, cte)
            listed = "".join(f", {self.preparer.quote(name)}" for name in names)
            self.ctes[cte] = self.ctes[cte].replace(") AS ", f"{listed}) AS ", 1)
        return text


def _output_name(column: Any, asfrom: bool, names: dict[str, Any]) -> Any:
    """The name that SQLAlchemy would give this output."""
    if isinstance(column, Label):
        return column.name
    if names.get("name"):
        return names["name"]
    if isinstance(column, ColumnClause) and (not asfrom or column.table is None):
        return column.name
    name = names.get("fallback_label_name") or column._anon_name_label
    return name if isinstance(name, _truncated_label) else _truncated_label(name)


def _targets(column: Any, rendered: str, names: dict[str, Any]) -> tuple[Any, ...]:
    """Everything by which a row's value for this output can be asked for."""
    if names.get("column_is_repeated"):
        return (rendered,)
    found = [column, rendered, column.key, names.get("proxy_name"), column._tq_label]
    found += getattr(column, "_alt_names", ())
    return tuple(target for target in found if target is not None)
