"""The edge between the application's values and those that a column holds.

Codecs, indexes, look-ups and rotation know only the held values, so each conversion runs once, as
it does for a plain column.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy.engine import Dialect
from sqlalchemy.sql import operators


class Conversion:
    """Converts a column's values before encryption and after it.

    This base class changes nothing.
    """

    changes_values = False
    """Whether a value that the application assigns can differ from the one that is held."""

    def written(self, values: Sequence[Any], dialect: Dialect) -> Sequence[Any]:
        """Returns what the column is to hold for assigned values, which may be None."""
        return values

    def copied(self, value: Any, dialect: Dialect) -> Any:
        """Returns what the column is to hold for a value that another column held."""
        return value

    def searched(
        self, values: Sequence[Any], dialect: Dialect, op: Any = operators.eq, typed: bool = True
    ) -> list[Any]:
        """Converts search values to the form in which the column holds its own.

        `typed` is False for a parameter that has another type than the column, as `literal(5)` has.
        """
        return list(values)

    def loader(self, dialect: Dialect) -> Callable[[Any], Any] | None:
        """Turns a held value or None into the application's, where they differ."""
        return None
