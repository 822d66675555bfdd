"""Translates a SELECT whose whole FROM clause is a subquery that Python finishes."""

from __future__ import annotations

from typing import Any

from sqlalchemy import BindParameter
from sqlalchemy.sql import visitors
from sqlalchemy.sql.elements import ColumnClause, Grouping
from sqlalchemy.sql.selectable import ScalarSelect

from sqla_searchcrypt.sql.evaluate.decimals import shown
from sqla_searchcrypt.sql.evaluate.expressions import ClientExpr, Unsupported
from sqla_searchcrypt.sql.finish.aggregates import Translator
from sqla_searchcrypt.sql.finish.clauses import Clauses, is_raw
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.syntax import name_of, unwrapped


class OuterTranslator(Translator):
    """Computes its own aggregates and windows, and leaves the rest to the subquery's translator.

    For that, each column of the subquery is replaced by the expression that it names.
    """

    def __init__(self, inner: Translator, clauses: Clauses, subquery: Any) -> None:
        super().__init__(inner.ctx)
        self.inner, self.outputs, self.name = inner, clauses.by_name, name_of(subquery)
        self.labels, self.limits = inner.labels, inner.limits

    def inlined(self, element: Any) -> Any:
        """Returns an expression as the subquery would write it."""

        def replace(element: Any, **kw: Any) -> Any:
            part = element
            if isinstance(part, ScalarSelect):
                raise Unsupported("a subquery beside one that is computed in Python")
            if not isinstance(part, ColumnClause) or part.table is None:
                return part if isinstance(part, BindParameter) else None
            name = self.ctx.compiler.rendered_name(part.name)
            if name_of(part.table) != self.name or name not in self.outputs:
                raise Unsupported("a column that its subquery does not select")
            return Grouping(unwrapped(self.outputs[name]))

        if is_raw(element):
            raise Unsupported("raw SQL around a subquery that is computed in Python")
        return unwrapped(visitors.replacement_traverse(element, {}, replace))

    def is_local(self, element: Any) -> bool:
        return False

    def make_value(self, element: Any) -> ClientExpr:
        if isinstance(element, ColumnClause) and not self.is_above_rows(element):
            return shown(self.inner.value(self.inlined(element)))
        # Taken apart here, it sees a quotient as MySQL has rounded it for the subquery.
        if self.is_above_rows(element) or self._has_quotient(element):
            return super().make_value(element)
        return self.inner.value(self.inlined(element))

    def _has_quotient(self, element: Any) -> bool:
        return self.inner.grouping is not None and self.ctx.database.rounds_derived_quotients

    def make_raw(self, element: Any) -> ClientExpr:
        if self.is_above_rows(element):
            return super().make_raw(element)
        return self.inner.raw(self.inlined(element))

    def make_cell(self, column: EncryptedExpr) -> ClientExpr:
        if self.is_above_rows(column.element):
            return super().make_cell(column)
        inner = self.ctx.encrypted(self.inlined(column.element))
        assert inner is not None
        return self.inner.cell(inner)

    def make_key(self, element: Any, what: str, sorts: bool, compares: bool) -> ClientExpr:
        if self.is_above_rows(element):
            return super().make_key(element, what, sorts, compares)
        return self.inner.key(self.inlined(element), what, sorts, compares)
