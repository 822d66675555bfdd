"""The wording of refusals: the column, the operation and the way out."""

from __future__ import annotations

from typing import Any

from sqlalchemy.sql import operators
from sqlalchemy.sql.compiler import OPERATORS

from sqla_searchcrypt.errors import UnsupportedQuery

IN_PYTHON = "load the values and do it in Python"
NEEDS_EQUALITY = "add a BlindIndex() to the column, or search a named one with .by(name)"
NEEDS_RANGE = "add a RangeIndex() to the column, or load the values and do it in Python"
NEEDS_EXACT = "add a RangeIndex() or a BlindIndex(bits=256) to the column"


def operation(label: str, what: str, way_out: str = IN_PYTHON) -> UnsupportedQuery:
    return UnsupportedQuery(f"{label} is encrypted, so {what} cannot be done on it here: {way_out}")


def id_operation(label: str, what: str) -> UnsupportedQuery:
    return UnsupportedQuery(
        f"{label} is an ExternalUUID, so {what} would act on the internal id: compare it with"
        " UUIDs or with its foreign keys, which need no type of their own"
    )


def operator_name(op: Any) -> str:
    if isinstance(op, operators.custom_op):
        return f"the operator {op.opstring}"
    symbol = OPERATORS.get(op, "").strip()
    return f"the operator {symbol}" if symbol else op.__name__.removesuffix("_op").upper()
