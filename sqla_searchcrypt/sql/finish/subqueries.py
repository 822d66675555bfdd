"""Translates what reaches Python as packed values: subqueries, and aggregates that SQL groups."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import Select
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import ColumnClause
from sqlalchemy.sql.selectable import ScalarSelect

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Selecting
from sqla_searchcrypt.sql.evaluate.conditionals import negation, unified
from sqla_searchcrypt.sql.evaluate.decimals import shown
from sqla_searchcrypt.sql.evaluate.errors import EvaluationError
from sqla_searchcrypt.sql.evaluate.expressions import Call, ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, SqlType
from sqla_searchcrypt.sql.evaluate.values import retyped
from sqla_searchcrypt.sql.finish import selected
from sqla_searchcrypt.sql.finish.translate import RowTranslator
from sqla_searchcrypt.sql.ir import analysis, ids
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.scope import Wanted
from sqla_searchcrypt.sql.ir.syntax import innermost, unwrapped, without_distinct
from sqla_searchcrypt.sql.runtime.packing import Unpacked


class SubqueryTranslator(RowTranslator):
    """Adds subqueries, and the columns of a subquery in FROM that are computed from secrets."""

    packs_searches = True
    """Whether a subquery is packed for its conditions alone, and not left to a look-up."""

    def type_in_subquery(self, output: Any) -> SqlType:
        """Returns the type of a subquery's output, which that subquery's own plan will compute."""
        raise NotImplementedError

    def beside(self, value: ClientExpr, outputs: Sequence[Any]) -> ClientExpr:
        """Converts a value to the type that it has in a UNION with these outputs."""
        if not outputs:
            return value
        others = [ClientExpr(self.type_in_subquery(output)) for output in outputs]
        type_, converted = unified(self.builder.database, [shown(value), *others])
        return retyped(type_, converted[0])

    def listed(self, element: Any) -> ClientExpr:
        """Returns a value to be looked for in a subquery's list, or to be listed by one."""
        id_type = ids.type_of(element)
        if id_type and not id_type.ids.stores_uuid and self.is_local(element):
            return selected.integer_leaf(self.ctx, element)
        return shown(self.value(element))

    def make_value(self, element: Any) -> ClientExpr:
        is_computed = analysis.is_computed(self.ctx, element)
        if isinstance(element, ColumnClause) and is_computed:
            first, *others = private.selected_as(element)
            # SQLAlchemy names a cast after its column, and SQL then finds the column by that name.
            columns = () if element.table is None else element.table.c
            meant = next((c for c in columns if c.name == element.name), element)
            if not analysis.is_computed(self.ctx, meant):
                return self.value(meant)
            type_ = self.beside(ClientExpr(self.type_in_subquery(first)), others).type
            column = private.raw_column(element.name, element.table)
            return retyped(type_, self.unpacked(column, element, self._only))
        if isinstance(element, ScalarSelect) and not self.ctx.encrypted(element):
            if is_computed or self._packs(element):
                type_ = self.type_in_subquery(_sole_output(element))
                return retyped(type_, self._subquery(element, Wanted.PACKED_SCALAR, self._only))
            return self._plain(element) or super().take_apart(element)
        return super().make_value(element)

    def make_cell(self, column: EncryptedExpr) -> ClientExpr:
        if isinstance(column.element, ScalarSelect) and self._packs(column.element):
            return self._subquery(column.element, Wanted.PACKED_CELL, self._only)
        return super().make_cell(column)

    def take_apart(self, element: Any) -> ClientExpr:
        op = getattr(element, "operator", None)
        if op is operators.exists:
            subquery = unwrapped(element.element)
            if not self._packs(subquery):
                return self.truth_leaf(element)
            return retyped(BOOLEAN, self._subquery(subquery, Wanted.PACKED_EXISTENCE, bool))
        if op in (operators.in_op, operators.not_in_op):
            subquery = unwrapped(element.right)
            if isinstance(subquery, ScalarSelect):
                found = self._membership(element.left, subquery)
                return found if op is operators.in_op else negation(found)
        return super().take_apart(element)

    def _membership(self, left: Any, subquery: ScalarSelect[Any]) -> ClientExpr:
        output, value = _sole_output(subquery), self.listed(left)
        ids.require_alike([left, output], "a comparison with anything but its own ids")
        type_ = value.type if ids.type_of(output) else self.type_in_subquery(output)
        of_value, of_member = self.builder.comparable(value, ClientExpr(type_))

        def members(values: Sequence[Any]) -> tuple[set[Any], bool]:
            return {of_member(v) for v in values if v is not None}, any(v is None for v in values)

        def is_among(found: Any, listed: tuple[set[Any], bool]) -> bool | None:
            keys, has_null = listed
            if found is None:
                return None if keys or has_null else False
            return of_value(found) in keys or (None if has_null else False)

        listed = self._subquery(subquery, Wanted.PACKED_LIST, members)
        return Call(BOOLEAN, is_among, value, listed, strict=False)

    def _packs(self, subquery: Any) -> bool:
        is_scalar = isinstance(subquery, ScalarSelect)
        return self.packs_searches and is_scalar and analysis.is_packed(self.ctx, subquery.element)

    def _subquery(self, subquery: Any, wanted: Wanted, reduce: Callable[..., Any]) -> ClientExpr:
        return self.unpacked(Selecting(subquery.element, wanted), subquery, reduce)

    def unpacked(self, sql: Any, origin: Any, reduce: Callable[..., Any]) -> ClientExpr:
        """Returns `reduce` of the values in each packed value that `sql` gives."""
        label = analysis.label_of(self.ctx, origin)
        self.labels.update(dict.fromkeys(label.split(", ")))
        return Unpacked(label, selected.packed_leaf(self.ctx, sql), self.ctx.plan.packed, reduce)

    @property
    def _only(self) -> Callable[[Sequence[Any]], Any]:
        takes_first = self.ctx.database.takes_first_row

        def only(values: Sequence[Any]) -> Any:
            if len(values) > 1 and not takes_first:
                raise EvaluationError("a subquery that stands for one value has several rows")
            return values[0] if values else None

        return only


def _sole_output(subquery: ScalarSelect[Any]) -> Any:
    select = innermost(subquery.element)
    outputs = private.outputs_of(select)
    if not isinstance(select, Select) or len(outputs) != 1:
        raise Unsupported("a subquery of several columns or several SELECTs")
    return without_distinct(outputs[0])
