"""Recognises encrypted columns, and the Python values beside them.

select(patient.c.name)      SELECT patient.name      -- decrypted on fetch
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import ClauseElement, func, literal_column
from sqlalchemy.sql.elements import Cast, ColumnClause, TypeCoerce

from sqla_searchcrypt.sql.building.bound_types import CiphertextType
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling import searching, unions
from sqla_searchcrypt.sql.compiling.carriers import Carrier, ColumnCarrier, Nothing, may_carry
from sqla_searchcrypt.sql.compiling.comparisons import value_of
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.formulas import Formula
from sqla_searchcrypt.sql.compiling.rule import Reading, Rule
from sqla_searchcrypt.sql.runtime import readers


class Columns(Rule):
    def carrier(self, sql: Compilation, element: ClauseElement) -> Carrier | None:
        if isinstance(element, ColumnClause):
            return _column(sql, element)
        if not isinstance(element, (Cast, TypeCoerce)):
            return None
        if not isinstance(element.type, CiphertextType):
            return None
        if unions.is_null(element):
            return Nothing(sql, element.type)
        inner = sql.carrier(element.clause) if isinstance(element, TypeCoerce) else None
        return inner if inner and element.type.column is inner.source else None

    def formula(self, sql: Compilation, element: ClauseElement) -> Formula | None:
        if carrier := sql.carrier(element):
            return carrier.formula()
        value = value_of(sql, element)
        return Formula.constant(value) if value else None

    def reading(self, sql: Compilation, element: ClauseElement) -> Reading | None:
        """A formula is computed on fetch, which needs no index."""
        formula = searching.subject(sql, element)
        if formula is None:
            return None
        sql.plan.use(formula.inputs)
        fields = [carrier.field for carrier in formula.carriers]
        cells = [carrier.ciphertext() for carrier in formula.carriers]
        if len(cells) == 1:
            return Reading(formula.label, cells[0], readers.computing(formula.compute, fields))
        flavour = sql.flavour
        parts = []
        for cell, carrier in zip(cells, formula.carriers, strict=True):
            digits = func.coalesce(flavour.hex(cell, carrier.is_text), literal_column("''"))
            parts += [digits, literal_column("';'")]
        reader = readers.computing(formula.compute, fields)
        return Reading(formula.label, flavour.concat(*parts), reader)


def _column(sql: Compilation, column: ColumnClause[Any]) -> Carrier | None:
    if not may_carry(column):
        return None
    inner = list(filter(None, map(sql.output_carrier, private.selected_as(column))))
    type_ = column.type if isinstance(column.type, CiphertextType) else inner and inner[0].type
    if not isinstance(type_, CiphertextType):
        return None
    return ColumnCarrier.of(sql, type_, column, inner, unions.merged(sql, inner))
