"""The SQL type that the database would give an expression."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SqlType:
    """The type of an expression, which decides how the evaluator represents its values."""

    kind: str
    collated: bool = False
    """True for text that follows one of the database's collations, which Python cannot compare."""


BOOLEAN = SqlType("boolean")
INTEGER = SqlType("integer")
OPAQUE = SqlType("opaque")
"""The type of values that are passed on or compared as they are, and never computed with."""
