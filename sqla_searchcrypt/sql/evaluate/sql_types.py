"""The SQL type that the database would give an expression, and how its values are represented.

NULL is always None. Any other value is represented according to its type's kind:

    null         none: it is the type of a bare NULL
    boolean      bool; outside PostgreSQL it counts as an integer, and may be any int
    integer      int
    decimal      a finite Decimal whose exponent is at most 0
    float        float, in double precision
    text         str; also an Enum's label or a Uuid's hex, where the database has no such type
    bytes        bytes
    enum         the label, as str
    uuid         UUID
    date         date
    time         naive time
    timestamp    naive datetime
    timetz       aware time, on every database, since an encrypted column keeps its offset
    timestamptz  aware datetime, likewise
    interval     timedelta, on every database, though only PostgreSQL has arithmetic for it
    json, jsonb  the parsed document, with JSON.NULL for a document that is `null`
    inet, array  as the column's codec decodes them
    list         what an aggregate lists, as a driver gives it; it can only be returned
    opaque       anything

SQLite types values and not expressions. There, a value of the first seven kinds, or of date, time
or timestamp, is what SQLite would hold: an int, float, str or bytes, whatever the kind says. So a
date is the text that SQLAlchemy stores. The one addition is a Decimal, for a number of an encrypted
column that neither an int nor a float can hold.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from sqlalchemy.types import TypeEngine


@dataclass(frozen=True)
class SqlType:
    """The type of an expression, which decides how the evaluator represents its values."""

    kind: str
    collated: bool = False
    """True for text that follows one of the database's collations, which Python cannot compare."""
    bits: int = 64
    """The width of an integer."""
    unsigned: bool = False
    digits: int = 65
    """How many digits a number can have before the point, from which MySQL derives types."""
    scale: int | None = None
    """How many digits a decimal has after the point, where all of its values agree."""
    unrounded: bool = False
    """True where MySQL computes with more digits than `scale`, as it does with an average."""
    exact: bool = False
    """True on SQLite where each float stands for the decimal that its `repr` spells."""
    affinity: str | None = None
    """On SQLite, "numeric" or "text" for a column or cast, which converts what it meets."""
    literal: bool = False
    """True for a parameter or a constant."""
    constant: int | None = None
    """The value of an integer parameter, since the type of `round(x, 2)` follows from it."""
    item: SqlType | None = None
    """The type of the values in a list."""
    declared: TypeEngine[Any] | None = field(default=None, compare=False)
    """SQLAlchemy's type under any decorators, for a column, a parameter or the target of a cast."""
    late: Callable[[Any], SqlType] | None = field(default=None, compare=False)
    """Gives a number's real type from the parameters, since most drivers type one by its value."""

    def given(self, parameters: Any) -> SqlType:
        """Returns the type in one execution of the statement."""
        return self if self.late is None else self.late(parameters)


def derived(rule: Callable[..., SqlType], *types: SqlType) -> SqlType:
    """Returns `rule(*types)`, to be worked out again in each execution if any of `types` is."""
    if all(type_.late is None for type_ in types):
        return rule(*types)
    return replace(rule(*types), late=lambda given: rule(*(t.given(given) for t in types)))


NULL = SqlType("null")
BOOLEAN = SqlType("boolean", digits=1, scale=0)
INTEGER = SqlType("integer", digits=19, scale=0)
INTEGER32 = SqlType("integer", bits=32, digits=10, scale=0)
DECIMAL = SqlType("decimal")
FLOAT = SqlType("float")
TEXT = SqlType("text")
OPAQUE = SqlType("opaque")
"""The type of values that are passed on or compared as they are, and never computed with."""

NUMBERS = ("boolean", "integer", "decimal", "float")
"""The kinds of numbers, each of which converts implicitly to those after it."""
