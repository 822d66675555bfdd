"""What the rows that a table already has get in a new encrypted column."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column, Dialect

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.migrate.obstacles import Obstacle


def constant_default(column: Column[Any], dialect: Dialect) -> Any:
    """The default of a NOT NULL column, if every row would get the same. If not, None.

    It is given as the plain type takes it, since a script has none of the model's classes.
    """
    default: Any = column.default
    if default is None or column.nullable or not isinstance(column.type, Encrypted):
        return None
    maker = getattr(default.arg, "__wrapped__", None)
    value = default.arg if default.is_scalar else maker() if maker in (dict, list) else None
    if value is None:
        return None
    codec = column.type.searchable.field.codec
    if codec.kind == "enum":
        return (codec.canonical(value) or b"").decode()
    return codec.decode(codec.encode(value))


def no_value(column: Column[Any]) -> Obstacle:
    return Obstacle(
        str(column),
        "the table has rows, which would have no value",
        "give add_column() a value as fill=, or add the column as nullable, fill it, and then"
        " make it NOT NULL",
    )
