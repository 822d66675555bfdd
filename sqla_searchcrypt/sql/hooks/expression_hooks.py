"""Compiler hooks that hand columns, and the operations on them, to the rules."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy.sql import operators, visitors
from sqlalchemy.sql.elements import BinaryExpression, BindParameter, ColumnClause

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.hooks.base_hooks import Hooks
from sqla_searchcrypt.sql.ir import analysis, ids, unions, volatility
from sqla_searchcrypt.sql.ir.operands import comparison_of
from sqla_searchcrypt.sql.ir.scope import Wanted
from sqla_searchcrypt.sql.rewrite import raw_keys
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import Redefined
from sqla_searchcrypt.sql.types.id_pairs import IdPair
from sqla_searchcrypt.sql.types.protected import CiphertextType
from sqla_searchcrypt.sql.types.refusals import Naming, Unclaimed


class ExpressionHooks(Hooks):
    def _apply(self, render: Callable[..., str], element: Any, what: object, kw: Any) -> str:
        """Renders an element by the rules. `what` names the operation in any refusal."""
        ctx = self._ctx
        if not ctx.is_concerned(element):
            return render(element, **kw)
        ctx.is_protected, ctx.literal_binds = True, bool(kw.get("literal_binds"))
        redefined = isinstance(getattr(element, "operator", None), Redefined)
        shows_values = ctx.literal_binds and any(
            isinstance(part, BindParameter) for part in visitors.iterate(element)
        )
        if self._is_bare_expression and not (
            redefined or shows_values or isinstance(element, IdPair)
        ):
            return render(element, **kw)
        test = comparison_of(ctx, element)
        if test and (condition := ctx.condition(test)) is not None:
            return self._process_instead(element, condition, kw)
        if expr := ctx.encrypted(element):
            raise Unclaimed(expr.label)  # it is allowed, so the fault is in what surrounds it
        if isinstance(element, ColumnClause) and analysis.is_computed(ctx, element):
            raise Unclaimed(analysis.label_of(ctx, element))
        with Naming(what):
            replacement = ctx.first("expression", ctx, element)
            return render(element if replacement is None else replacement, **kw)

    def _process_instead(self, element: Any, condition: Expression, kw: Any) -> str:
        # The operator of a BinaryExpression has decided which parentheses are around it.
        is_alike = isinstance(element, BinaryExpression) and isinstance(condition, BinaryExpression)
        return str(
            self.process(condition if is_alike else condition.self_group(operators.eq), **kw)
        )

    def visit_column(self, column: Any, **kw: Any) -> Any:
        ctx = self._ctx
        if ctx.recordings:
            ctx.mention(column)
            if kw.get("ambiguous_table_name_map"):
                ctx.mark_volatile()
        if column.table is None and self.stack and not kw.get("within_columns_clause"):
            self._refuse_namesake(column)
        # For text().columns() and from_statement(), a column only describes the result.
        textual = self._textual_ordered_columns or self._loose_column_name_matching
        if textual and kw.get("add_to_result_map"):
            ctx.is_protected |= ctx.is_concerned(column)
            return super().visit_column(column, **kw)
        return self._apply(super().visit_column, column, "this use", kw)

    def _refuse_namesake(self, column: Any) -> None:
        """Refuses `column("ssn")` where the database would take it for an encrypted column."""
        ctx, name = self._ctx, str(column.name).rpartition(".")[2].strip('"`').lower()
        tables = (table for table in self.stack[-1]["asfrom_froms"] if table.named_with_column)
        for other in (*(other for table in tables for other in table.c), *ctx.scope.outputs):
            matches = str(getattr(other, "name", "")).lower() == name and ctx.is_concerned(other)
            if matches and (ctx.encrypted(other) or analysis.is_computed(ctx, other)):
                hint = "use the Table's column or the attribute"
                raise refusals.operation(analysis.label_of(ctx, other), "its bare name", hint)

    def visit_textclause(self, text: Any, **kw: Any) -> Any:
        if self.stack and not (kw.get("within_columns_clause") or kw.get("asfrom")):
            for table in self.stack[-1].get("asfrom_froms", ()):
                for column in table.c if table.named_with_column else ():
                    expr = (
                        self._ctx.encrypted(column) if volatility.compares(text, column) else None
                    )
                    if expr and not raw_keys.sorts_by_plain_names(self._ctx, text):
                        hint = "use the Table's column, or compare its sibling with term()"
                        raise refusals.operation(expr.label, "its name in text()", hint)
        return super().visit_textclause(text, **kw)

    def visit_id_pair(self, pair: Any, **kw: Any) -> Any:
        return self._apply(self.process, pair, "this use", kw)

    def visit_binary(self, binary: Any, **kw: Any) -> Any:
        return self._apply(super().visit_binary, binary, binary.operator, kw)

    def visit_expression_clauselist(self, clauses: Any, **kw: Any) -> Any:
        return self._apply(super().visit_expression_clauselist, clauses, clauses.operator, kw)

    def visit_unary(self, unary: Any, **kw: Any) -> Any:
        if unary.operator is operators.exists:
            return super().visit_unary(unary, **{**kw, "searchcrypt_wanted": Wanted.EXISTENCE})
        if unary.operator is None:
            return super().visit_unary(unary, **kw)
        return self._apply(super().visit_unary, unary, unary.operator, kw)

    def visit_function(self, function: Any, **kw: Any) -> Any:
        in_window = kw.pop("searchcrypt_window", None) is function
        aggregates = function.name.lower() in volatility.AGGREGATES and not in_window
        with self._ctx.before_grouping(aggregates):
            return self._apply(super().visit_function, function, f"{function.name}()", kw)

    def visit_funcfilter(self, filtered: Any, **kw: Any) -> Any:
        in_window = kw.get("searchcrypt_window") is filtered.func
        with self._ctx.before_grouping(not in_window):
            return super().visit_funcfilter(filtered, **kw)

    def visit_over(self, over: Any, **kw: Any) -> Any:
        kw["searchcrypt_window"] = getattr(over.element, "func", over.element)
        # Its keys may name an output, which does not show in the expression itself.
        with Naming("a window"):
            replacement = self._ctx.first("expression", self._ctx, over)
        return super().visit_over(over if replacement is None else replacement, **kw)

    def visit_cast(self, cast: Any, **kw: Any) -> Any:
        if isinstance(cast.type, CiphertextType) and not unions.is_null(cast):
            raise refusals.operation(cast.type.searchable.field.label, "CAST")
        if unions.is_null(cast):
            return super().visit_cast(cast, **kw)
        return self._apply(super().visit_cast, cast, "CAST", kw)

    def visit_case(self, case: Any, **kw: Any) -> Any:
        return self._apply(super().visit_case, case, "CASE", kw)

    def visit_extract(self, extract: Any, **kw: Any) -> Any:
        return self._apply(super().visit_extract, extract, "EXTRACT", kw)

    def visit_tuple(self, items: Any, **kw: Any) -> Any:
        with Naming("a tuple comparison"):
            return super().visit_tuple(items, **kw)

    def visit_type_coerce(self, coerced: Any, **kw: Any) -> Any:
        if isinstance(coerced.type, CiphertextType) and not self._is_bare_expression:
            raise Unclaimed(coerced.type.searchable.field.label)
        return super().visit_type_coerce(coerced, **kw)

    def visit_table_valued_column(self, row: Any, **kw: Any) -> Any:
        self._refuse_protected(row.scalar_alias.c, "the whole row as one value")
        return super().visit_table_valued_column(row, **kw)

    def visit_dmltargetcopy(self, copy: Any, **kw: Any) -> Any:
        self._refuse_protected([copy.column], "from_dml_column()")
        return super().visit_dmltargetcopy(copy, **kw)

    def _refuse_protected(self, columns: Any, what: str) -> None:
        for expr in filter(None, map(self._ctx.encrypted, columns)):
            raise refusals.operation(expr.label, what)
        ids.refuse_any(columns, what)
