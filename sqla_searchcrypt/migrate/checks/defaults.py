"""What the rows that a table already has get in a new encrypted column."""

from __future__ import annotations

from typing import Any

from sqlalchemy import JSON, Column, Dialect

from sqla_searchcrypt.columns.server_defaults import ADOPTED
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.fields.codecs.arrays import ArrayCodec
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle


def constant_default(column: Column[Any], dialect: Dialect) -> Any:
    """Returns the server default, or a NOT NULL column's default if all rows would get the same.

    It is given as the column holds it, since a script has none of the model's classes.
    """
    if not isinstance(column.type, Encrypted):
        return None
    value = column.info.get(ADOPTED)
    default: Any = column.default
    if value is None and default is not None and not column.nullable:
        maker = getattr(default.arg, "__wrapped__", None)
        value = default.arg if default.is_scalar else maker() if maker in (dict, list) else None
    field = column.type.searchable.field
    held = None if value is None else field.conversion.written([value], dialect)[0]
    return held if held is None or held is JSON.NULL else _without_classes(field.codec, held)


def _without_classes(codec: Codec, value: Any) -> Any:
    if isinstance(codec, ArrayCodec):
        return codec.mapped(value, lambda item: _without_classes(codec.item, item))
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
