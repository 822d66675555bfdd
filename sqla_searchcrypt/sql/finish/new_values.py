"""Computes the values that a write assigns to encrypted columns."""

from __future__ import annotations

import math
from decimal import Decimal
from functools import partial
from typing import Any

from sqlalchemy import ColumnClause, Enum, Numeric, ScalarSelect, String, Uuid, cast

from sqla_searchcrypt.sql.compat.write_state import NewValue
from sqla_searchcrypt.sql.evaluate.decimals import EXACT, rounded
from sqla_searchcrypt.sql.evaluate.declared import sql_type
from sqla_searchcrypt.sql.evaluate.expressions import Call, ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.sql_types import NUMBERS, OPAQUE
from sqla_searchcrypt.sql.finish.translate import RowTranslator
from sqla_searchcrypt.sql.ir.syntax import has_columns, parts_of

_SCALE_OF_RESULTS = 10
"""The digits that SQLAlchemy reads from SQLite for a Numeric without a scale."""
_MOMENTS = ("date", "time", "timestamp", "timestamptz")
_DOCUMENTS = ("json", "jsonb")


def new_value(translator: RowTranslator, assigned: NewValue) -> ClientExpr:
    """Returns an expression's values as its column's codec takes them, not yet rounded or cut."""
    ctx, builder, element = translator.ctx, translator.builder, assigned.element
    field = assigned.target.searchable.field
    source = ctx.encrypted(element)
    if source and source.field is field and not source.is_choice and field.codec.kind != "json":
        return translator.held(source)
    value, wanted = translator.value(element), sql_type(ctx.dialect, assigned.target)
    kind, plain = value.type.kind, wanted.declared
    assert plain is not None
    if kind == "null":
        return value
    if kind in _DOCUMENTS or wanted.kind in _DOCUMENTS:
        if kind not in _DOCUMENTS or field.codec.kind != "json":
            raise Unsupported("assigning between JSON and another type")
        return value
    if wanted.kind in NUMBERS:
        number = value if kind in NUMBERS else builder.take_apart(cast(element, Numeric()))
        if wanted.exact:
            operands = (p for p in parts_of(element) if isinstance(p, (ColumnClause, ScalarSelect)))
            nodes = [translator.value(p) for p in operands if has_columns(p)]
            inputs = [node for node in nodes if node.type.kind in NUMBERS]
            clean = partial(_without_noise, wanted.scale)
            return Call(OPAQUE, clean, number, *inputs, strict=False)
        return number if wanted.kind == "boolean" else Call(OPAQUE, _as_number, number)
    if wanted.kind == "text" and kind != "text" and not isinstance(plain, (Enum, Uuid)):
        # With the column's length, a cast would cut what an assignment refuses.
        value = builder.take_apart(cast(element, String()))
    elif wanted.kind in _MOMENTS and kind != wanted.kind and not ctx.database.holds_dates_as_text:
        value = builder.take_apart(cast(element, plain))
    return builder.to_result(value, plain)


def _as_number(value: Any) -> Any:
    return int(value) if isinstance(value, bool) else value


def _without_noise(scale: int | None, value: Any, *operands: Any) -> Any:
    """Takes the error of SQLite's floats out of a decimal, so that it does not count as digits."""
    if not isinstance(value, float) or not math.isfinite(value):
        return _as_number(value)
    largest = max(abs(float(n)) for n in (value, *operands) if isinstance(n, int | float | Decimal))
    nearest = rounded(Decimal(value), _SCALE_OF_RESULTS if scale is None else scale)
    if abs(float(nearest) - value) <= 16 * math.ulp(largest):
        return EXACT.normalize(nearest) if scale is None else nearest
    # A plain column's value is rounded from all of the float's digits, as it is read.
    return value if scale is None else Decimal(value)
