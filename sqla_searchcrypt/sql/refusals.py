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


def operation(label: str, what: Any, way_out: str = IN_PYTHON) -> UnsupportedQuery:
    """`what` is a phrase or one of SQLAlchemy's operators."""
    return UnsupportedQuery(f"{label} is encrypted, so {name_of(what)} cannot be used: {way_out}")


class Stray(UnsupportedQuery):
    """Raised at a column or value that no rewrite has claimed."""

    def __init__(self, label: str) -> None:
        super().__init__(*operation(label, "this operation").args)
        self.label = label


class Naming:
    """Rewords a Stray from inside its block, since only the block knows the operation."""

    def __init__(self, what: Any) -> None:
        self.what = what

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if isinstance(error, Stray):
            raise operation(error.label, self.what) from None


def id_operation(label: str, what: Any) -> UnsupportedQuery:
    return UnsupportedQuery(
        f"{label} is an ExternalUUID, so {name_of(what)} would act on the internal id: compare it"
        " with UUIDs or with its foreign keys, which need no type of their own"
    )


def name_of(op: Any) -> str:
    if isinstance(op, str):
        return op
    if isinstance(op, operators.custom_op):
        return f"the operator {op.opstring}"
    symbol = OPERATORS.get(op, "").strip()
    return f"the operator {symbol}" if symbol else op.__name__.removesuffix("_op").upper()


def needs_execution() -> UnsupportedQuery:
    return UnsupportedQuery(
        "this statement's parameters depend on a look-up or on defaults, so they exist only while"
        " it runs: pass the statement itself to execute()"
    )
