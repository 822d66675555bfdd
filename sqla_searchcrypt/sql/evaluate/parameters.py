"""Gives parameters and constants the type and the value that the database would see."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

from sqlalchemy import types
from sqlalchemy.engine import Dialect

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.callbacks import guarded
from sqla_searchcrypt.fields.codecs.choosing import codec_for
from sqla_searchcrypt.sql.evaluate import numbers
from sqla_searchcrypt.sql.evaluate.decimals import INT64, as_decimal, on_sqlite, scale_of
from sqla_searchcrypt.sql.evaluate.declared import sql_type
from sqla_searchcrypt.sql.evaluate.errors import OVERFLOW, EvaluationError, without_values
from sqla_searchcrypt.sql.evaluate.expressions import Constant, Literal, Unsupported
from sqla_searchcrypt.sql.evaluate.sql_types import FLOAT, NULL, NUMBERS, SqlType
from sqla_searchcrypt.sql.evaluate.values import Convert, decorators_with, from_python

_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")
# Backslashes, percent signs and colons may be read as escapes or placeholders.
_STRING = re.compile(r"'([^'\\%:]*)'")
_CLASSES: dict[str, Any] = {
    "null": (),
    "text": str,
    "enum": str,
    "boolean": int,
    "date": date,
    "time": time,
    "timetz": time,
    "timestamp": datetime,
    "timestamptz": datetime,
    "interval": timedelta,
}


class Parameter:
    """How the values of one bind reach the database."""

    def __init__(self, dialect: Dialect, type_: types.TypeEngine[Any]) -> None:
        self._dialect = dialect
        self._decorators = decorators_with("process_bind_param", dialect, type_)
        found = sql_type(dialect, type_)
        if found.kind == "opaque":
            raise Unsupported("a parameter of unknown type")
        plain: Any = found.declared
        is_text = found.kind == "text" and not isinstance(plain, types.Uuid)
        self._type = replace(found, literal=True, affinity=None, collated=is_text)
        self._is_number = found.kind in NUMBERS[1:]
        self._is_cast = dialect.bind_typing.name == "RENDER_CASTS" and bool(
            plain.dialect_impl(dialect).render_bind_cast
        )
        self._from_python = from_python(dialect, found)

    def constant(self, get: Convert) -> Constant:
        """Returns the node for the application's value that `get` takes from the parameters."""

        def typed(parameters: Any) -> tuple[SqlType, Any]:
            return self.typed(get(parameters))

        type_ = self._type
        if self._is_number and self._dialect.name != "sqlite":
            type_ = replace(type_, late=lambda parameters: typed(parameters)[0])
        return Constant(type_, lambda parameters: typed(parameters)[1])

    def typed(self, value: Any) -> tuple[SqlType, Any]:
        """Returns the type and the representation of one of the application's values."""
        for decorator in self._decorators:
            value = guarded(decorator.process_bind_param, value, self._dialect)
        if value is None:
            is_document = self._type.kind in ("json", "jsonb")
            if is_document and not getattr(self._type.declared, "none_as_null", True):
                return self._type, types.JSON.NULL
            is_bare = self._is_number and not self._is_cast
            return NULL if is_bare else self._type, None
        if self._is_number:
            return without_values(self._number, value)
        return self._type, without_values(self._other, value)

    def _number(self, value: Any) -> tuple[SqlType, Any]:
        if not isinstance(value, int | float | Decimal):
            raise self._mismatch(value)
        if self._dialect.name == "sqlite":
            return self._type, self._on_sqlite(value)
        if not self._is_cast:
            return _number_as_sent(self._dialect, value)
        is_float = isinstance(value, float)
        if is_float and self._type.kind == "decimal":
            # asyncpg sends every binary digit.
            value = as_decimal(Decimal(value) if self._dialect.driver == "asyncpg" else value)
        elif self._type.kind == "integer" and self._dialect.driver != "psycopg" and value % 1:
            raise self._mismatch(value)
        return self._type, numbers.postgresql_cast(self._type, value)

    def _on_sqlite(self, value: Any) -> Any:
        if self._type.kind != "integer":
            is_wide = isinstance(value, Decimal) and value.is_finite()
            if is_wide and self._type.kind == "decimal" and as_decimal(float(value)) != value:
                return on_sqlite(value)
            value = float(value)
        if isinstance(value, Decimal):
            raise self._mismatch(value)
        if isinstance(value, int) and int(value) not in INT64:
            raise EvaluationError(OVERFLOW)
        return value if value == value else None

    def _other(self, value: Any) -> Any:
        kind, plain = self._type.kind, self._type.declared
        if kind in ("inet", "array") and plain is not None:
            codec = codec_for(plain)
            return codec.decode(codec.encode(value))
        if kind == "timestamp" and type(value) is date:
            value = datetime.combine(value, time())
        if not isinstance(plain, types.Enum | types.Uuid):
            expected = (
                bytes | bytearray | memoryview if kind == "bytes" else _CLASSES.get(kind, object)
            )
            is_aware = getattr(value, "tzinfo", None) is not None
            if (
                not isinstance(value, expected)
                or is_aware != kind.endswith("tz")
                or (kind == "date" and isinstance(value, datetime))
                or (kind == "boolean" and value not in (0, 1))
            ):
                raise self._mismatch(value)
        value = self._from_python(value)
        if kind == "boolean":
            return bool(value)
        # A member of a `str` enum is sent as its value.
        return str.__str__(value) if isinstance(value, str) else value

    def _mismatch(self, value: Any) -> InvalidValue:
        return InvalidValue(
            f"a parameter of the type {self._type.kind} cannot take this {type(value).__name__};"
            " convert the value, or give the parameter its type"
        )


def _number_as_sent(dialect: Dialect, value: Any) -> tuple[SqlType, Any]:
    """Types a number that has no cast, which most drivers write into the SQL."""
    on_postgresql = dialect.name == "postgresql"
    if dialect.driver == "mariadbconnector" and not isinstance(value, int):
        # It writes a number as Python prints it, and only an exponent makes that a float.
        value = float(value) if "e" in str(value).lower() else as_decimal(value)
    if isinstance(value, float):
        is_finite = value - value == 0
        if not is_finite and not on_postgresql:
            raise EvaluationError(OVERFLOW)
        if dialect.driver != "psycopg2" or not is_finite:
            return replace(FLOAT, literal=True), float(value)
    elif isinstance(value, Decimal) and dialect.driver != "psycopg":
        spelled = str(value) if on_postgresql else format(as_decimal(value), "f")
        value = int(value) if spelled.lstrip("-").isdigit() else value
    return _typed_by_value(value, 16 if dialect.driver == "psycopg" else 32)


def _typed_by_value(value: Any, least_bits: int) -> tuple[SqlType, Any]:
    number = as_decimal(value)
    type_ = SqlType(
        "decimal", digits=max(number.adjusted() + 1, 1), scale=scale_of(number), literal=True
    )
    for bits in (16, 32, 64):
        if (
            isinstance(value, int)
            and bits >= least_bits
            and -(2 ** (bits - 1)) <= value < 2 ** (bits - 1)
        ):
            return replace(type_, kind="integer", bits=bits, constant=int(value)), int(value)
    return type_, number


def literal(dialect: Dialect, sql: str) -> Literal:
    """Returns the constant that some SQL spells, if it is a simple number, a string or NULL."""
    sql = sql.strip()
    if sql.upper() == "NULL":
        return Literal(NULL, None)
    if match := _STRING.fullmatch(sql):
        return Literal(SqlType("text", collated=True, literal=True), match[1])
    if match := _NUMBER.fullmatch(sql):
        type_, value = _typed_by_value(Decimal(sql) if match[1] else int(sql), 32)
        is_float = dialect.name == "sqlite" and type_.kind == "decimal"
        return Literal(type_, float(value) if is_float else value)
    raise Unsupported("raw SQL")
