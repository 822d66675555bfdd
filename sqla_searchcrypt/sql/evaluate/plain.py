"""The types of plain columns, and SQL that spells plain values as text without loss."""

from __future__ import annotations

import struct
from dataclasses import replace
from datetime import date, datetime, time
from decimal import Decimal
from typing import Any

from sqlalchemy import ColumnElement, Text, case, cast, func, literal_column, type_coerce, types
from sqlalchemy.engine import Dialect
from sqlalchemy.types import NullType, TypeEngine

from sqla_searchcrypt.sql.evaluate.declared import is_single_precision, sql_type
from sqla_searchcrypt.sql.evaluate.expressions import Unsupported
from sqla_searchcrypt.sql.evaluate.sql_types import NUMBERS, SqlType
from sqla_searchcrypt.sql.evaluate.values import Convert

_PARSERS: dict[str, Convert] = {
    "bytes": bytes.fromhex,
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "timestamp": datetime.fromisoformat,
    "timestamptz": datetime.fromisoformat,
    "interval": datetime.fromisoformat,
}
_STORAGE_CLASSES: dict[str, Convert] = {"i": int, "r": float, "t": str, "b": bytes.fromhex}


def column_type(dialect: Dialect, declared: TypeEngine[Any]) -> SqlType:
    """Returns the type of a plain column, unless its values cannot be fetched exactly."""
    type_ = sql_type(dialect, declared)
    plain: Any = type_.declared
    kind, on_postgresql = type_.kind, dialect.name == "postgresql"
    if (
        kind in ("null", "opaque", "json", "jsonb", "array", "inet")
        or (kind == "float" and is_single_precision(dialect, plain))
        # Drivers turn an interval's months into days, and a CHAR has padding that does not count.
        or (on_postgresql and (kind in ("interval", "timetz") or isinstance(plain, types.CHAR)))
    ):
        raise Unsupported(f"a plain column of the type {type(plain).__name__}")
    if kind.endswith("tz") and not on_postgresql:
        return sql_type(dialect, types.Time() if kind == "timetz" else types.DateTime())
    if kind == "decimal" and dialect.name in ("mysql", "mariadb"):
        return replace(type_, scale=type_.scale or 0)
    is_text = kind == "text" and not isinstance(plain, types.Uuid)
    return replace(type_, collated=is_text, exact=False)


def _quoted(text: str) -> ColumnElement[str]:
    return literal_column(f"'{text}'", Text)


def as_text(dialect: Dialect, element: Any, type_: SqlType) -> ColumnElement[str]:
    """Returns SQL that spells a plain value, whatever the session's settings are."""
    value = type_coerce(element, NullType())
    if dialect.name == "sqlite":
        storage_class = func.typeof(value, type_=Text)
        spelled = case(
            (storage_class == _quoted("real"), func.printf(_quoted("%!.20e"), value)),
            (storage_class == _quoted("blob"), func.hex(value)),
            else_=value,
        )
        initial = func.substr(storage_class, literal_column("1"), literal_column("1"), type_=Text)
        return initial.concat(spelled)
    if dialect.name != "postgresql":
        return func.hex(value, type_=Text) if type_.kind == "bytes" else cast(value, Text)
    if type_.kind in ("float", "bytes"):
        data = func.float8send(value) if type_.kind == "float" else value
        return func.encode(data, _quoted("hex"), type_=Text)
    if type_.kind in _PARSERS:
        # JSON spells dates in ISO 8601, whatever DateStyle is.
        return func.btrim(cast(func.to_json(value), Text), _quoted('"'), type_=Text)
    return cast(value, Text)


def from_text(dialect: Dialect, text: str, type_: SqlType) -> Any:
    """Reads what `as_text` spelled, and returns it as a driver would."""
    if dialect.name == "sqlite":
        return _STORAGE_CLASSES[text[0]](text[1:])
    if type_.kind not in NUMBERS:
        return _PARSERS.get(type_.kind, str)(text)
    if dialect.name == "postgresql" and type_.kind in ("float", "boolean"):
        return (
            text == "true"
            if type_.kind == "boolean"
            else struct.unpack(">d", bytes.fromhex(text))[0]
        )
    if type_.kind == "float":
        return float(text)
    return Decimal(text) if type_.kind == "decimal" else int(text)
