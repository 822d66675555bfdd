"""Turns what a caller gives as `where=` into a SQL condition."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from sqlalchemy import ColumnElement, and_, literal_column
from sqlalchemy.exc import ArgumentError

from sqla_searchcrypt.errors import InvalidValue


def as_condition(where: Any) -> ColumnElement[Any] | None:
    """A string is taken as raw SQL, and None selects every row."""
    if where is None:
        return None
    if isinstance(where, str):
        # Not text(), which would take a colon for the start of a parameter.
        return literal_column(where)
    with suppress(ArgumentError):  # Its message would quote the argument.
        return and_(where)
    raise InvalidValue(
        f"where= takes a condition, such as Patient.clinic_id == 7, not {type(where).__name__}"
    )
