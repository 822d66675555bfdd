"""A scalar subquery of an encrypted column.

    select(b.c.pay).limit(1).scalar_subquery() > 5
    (SELECT b.pay_ope FROM b ORDER BY b.id LIMIT 1) > :term

It is written once for its ciphertext and again for each term, so each must pick the same row.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqlalchemy import ClauseElement, Select
from sqlalchemy.sql.selectable import ScalarSelect

from sqla_searchcrypt.fields.field import refill
from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression, Selecting
from sqla_searchcrypt.sql.compiling import doubts
from sqla_searchcrypt.sql.compiling.carriers import Carrier, ColumnCarrier, Derived, may_carry
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Reading, Rule
from sqla_searchcrypt.sql.compiling.scopes import Scope, Wanted
from sqla_searchcrypt.sql.runtime.operands import Row
from sqla_searchcrypt.sql.runtime.plan import Reader


class Subqueries(Rule):
    def carrier(self, sql: Compilation, element: ClauseElement) -> Carrier | None:
        output = _sole_output(element) if may_carry(element) else None
        inner = sql.output_carrier(output)
        return inner and _Subquery(element.element, inner)  # type: ignore[attr-defined]

    def reading(self, sql: Compilation, element: ClauseElement) -> Reading | None:
        output = _sole_output(element)
        inner = None if output is None or sql.carrier(element) else sql.reading(output)
        if inner is None:
            return None
        read = inner.reader.read

        def unless_no_row(cells: Sequence[Any], row: Row) -> list[Any]:
            present = [cell for cell in cells if cell is not None]
            return refill(list(cells), list(read(present, row)) if present else [])

        selected = Selecting(element.element, Wanted.READING)  # type: ignore[attr-defined]
        return inner._replace(selected=selected, reader=Reader(unless_no_row))

    def select(self, sql: Compilation, scope: Scope) -> None:
        """Breaks the ties that ORDER BY leaves."""
        if scope.wanted is not Wanted.CIPHERTEXT and not isinstance(scope.wanted, Terms | Scanning):
            return
        # SQLite takes the first row where other databases refuse several.
        picks = private.has_row_limit(scope.statement) or sql.flavour.name == "sqlite"
        carrier = sql.output_carrier(scope.outputs[0])
        if not picks or not isinstance(carrier, (ColumnCarrier, _Subquery)):
            return
        merges = scope.group_by or private.is_distinct(scope.statement)
        table = carrier.table if isinstance(carrier, ColumnCarrier) and not merges else None
        key = list(table.primary_key) if table is not None and doubts.is_table(table) else []
        if key or scope.regrouped or not private.is_distinct(scope.statement):
            raw: list[Expression] = [private.raw_column(column.name, table) for column in key]
            scope.order_by += raw or [carrier.ciphertext()]
            scope.is_rearranged = True


def _sole_output(element: ClauseElement) -> ClauseElement | None:
    if not isinstance(element, ScalarSelect) or not isinstance(element.element, Select):
        return None
    outputs = private.outputs_of(element.element)
    return outputs[0] if len(outputs) == 1 else None


class _Subquery(Derived):
    def __init__(self, select: Select[Any], inner: Carrier) -> None:
        super().__init__(inner)
        self.select, self.home = select, None
        self.is_repeatable &= not doubts.is_volatile(select)

    def ciphertext(self) -> Expression:
        return Selecting(self.select, Wanted.CIPHERTEXT)

    def term(self, index: Terms | Scanning) -> Expression:
        return Selecting(self.select, index)

    def check_writable(self) -> None:
        self.inner.check_writable()
        if doubts.may_pick_differently(self.select):
            raise self.unrepeatable()
