"""How a column holds values, encrypted or plain, for the passes that move them between columns.

In between, a value is what the application sees, but that a JSON `null` is `JSON.NULL`, which
keeps it apart from SQL's NULL.
"""

from __future__ import annotations

import copy
import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, Protocol
from uuid import UUID

from sqlalchemy import (
    ARRAY,
    JSON,
    Boolean,
    Column,
    DateTime,
    Double,
    Float,
    Interval,
    Numeric,
    String,
    Text,
    Time,
    cast,
    column,
    func,
    literal_column,
    type_coerce,
)
from sqlalchemy.dialects import mysql, postgresql
from sqlalchemy.engine import Dialect
from sqlalchemy.types import TypeDecorator, TypeEngine

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import DecryptionError, InvalidValue
from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.fields.codecs.arrays import ArrayCodec
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.migrate.reflected import is_char
from sqla_searchcrypt.rows.ciphertexts import keys_fit, may_be_ciphertext
from sqla_searchcrypt.rows.stored import Named

Bound = Mapping[str, Any]
"""One row's stored values of the plain columns that either side is bound to."""

_UNREADABLE = object()
_ALTERED = object()
_NANOSECONDS = re.compile(r"\.\d{6}0*[1-9]")
# Where a database has no intervals, SQLAlchemy stores the moment that long after this one.
_EPOCH = datetime(1970, 1, 1)


class Cell(Protocol):
    def reader(self, name: str) -> Named: ...

    def writer(self, name: str) -> Named: ...

    def value(self, stored: Any, bound: Bound) -> Any: ...

    def store(self, values: Sequence[Any], bound: Sequence[Bound]) -> list[Any]: ...

    def holds(self, stored: Any, value: Any, bound: Bound) -> bool: ...


def cell_of(own: Column[Any], other: Column[Any], converted: bool, *, is_source: bool) -> Cell:
    """For one side of a move. A value that the script converts itself is left as it is."""
    if isinstance(own.type, Encrypted):
        return EncryptedCell(own.type.searchable.field)
    field = other.type.searchable.field if isinstance(other.type, Encrypted) else None
    return PlainCell(str(own), own.type, None if converted else field, is_source)


class EncryptedCell:
    def __init__(self, field: Field) -> None:
        self._field = field

    def reader(self, name: str) -> Named:
        return name

    writer = reader

    def value(self, stored: Any, bound: Bound) -> Any:
        value = self._field.decrypt(stored, self._aad(bound))
        return JSON.NULL if value is None and stored is not None else value

    def store(self, values: Sequence[Any], bound: Sequence[Bound]) -> list[Any]:
        return self._field.encrypt_many(values, list(map(self._aad, bound)))

    def holds(self, stored: Any, value: Any, bound: Bound) -> bool:
        if stored is None or value is None:
            return stored is None and value is None
        with suppress(DecryptionError, InvalidValue):
            plaintext = self._field.cipher().decrypt(stored, self._aad(bound))
            return plaintext == self._field.codec.encode(value)
        return False

    def _aad(self, bound: Bound) -> bytes:
        binding = self._field.binding
        return binding.aad([bound[name] for name in binding.columns]) if binding else b""


class PlainCell:
    """`counterpart` is the encrypted side.

    Reflection shows a boolean as TINYINT, a UUID as CHAR(32), an interval as DATETIME and JSON as
    LONGTEXT where the database has no such types. The counterpart tells what those stand for.
    """

    def __init__(
        self, label: str, type_: TypeEngine[Any], counterpart: Field | None, is_source: bool
    ) -> None:
        self._label = label
        self._unrounded = is_source and counterpart is not None
        self._counterpart = counterpart
        self._codec: Codec | None = counterpart.codec if counterpart else None
        self._kind = self._codec.kind if self._codec else None
        if isinstance(type_, Float) and self._kind == "float":
            # As a Decimal, MariaDB's DOUBLE would be rounded to ten places.
            type_ = copy.copy(type_)
            type_.asdecimal = False
        self._type = type_
        self._is_text = isinstance(type_, String)
        self._is_json = isinstance(type_, JSON) or (self._is_text and self._kind == "json")

    def reader(self, name: str) -> Named:
        if self._is_json:
            return column(name, _JsonText().with_variant(_JsonOrNumber(), "sqlite"))
        if getattr(self._type, "item_type", self._type).__visit_name__ == "INET":
            return column(name, _AsText(is_array=isinstance(self._type, ARRAY)))
        if isinstance(self._type, mysql.FLOAT) and self._kind == "float":
            return column(name, _Single())
        lenient = _Lenient(self._type, self._unrounded)
        base = self._type.data_type if isinstance(self._type, postgresql.DOMAIN) else self._type
        if self._unrounded and isinstance(base, (Interval, postgresql.INTERVAL)) and base.native:
            return column(name, lenient.with_variant(_WithoutMonths(), "postgresql"))
        return column(name, lenient)

    def writer(self, name: str) -> Named:
        return column(name, _JsonCell() if isinstance(self._type, JSON) else self._type)

    def value(self, stored: Any, bound: Bound) -> Any:
        if stored is _ALTERED:
            raise InvalidValue(
                f"{self._label}: its type, {type(self._type).__name__}, reads it as another value,"
                " which convert=lambda value: value accepts"
            )
        value = self._parsed(stored)
        if value is _UNREADABLE:
            raise InvalidValue(
                f"{self._label}: its type, {type(self._type).__name__}, cannot read it"
            )
        field = self._counterpart
        if (
            field
            and may_be_ciphertext(value)
            and keys_fit(field, value, *map(bound.get, field.bind_to))
        ):
            raise InvalidValue(
                f"{self._label} is already encrypted; use declare_column() in place of this call"
            )
        return value

    def _parsed(self, stored: Any) -> Any:
        if stored is None or stored is _UNREADABLE:
            return stored
        try:
            if self._is_json:
                document = json.loads(
                    stored, parse_float=self._number if self._unrounded else float
                )
                return JSON.NULL if document is None else document
            if self._kind == "uuid" and isinstance(stored, str):
                return UUID(stored)
        except ValueError:
            return _UNREADABLE
        if self._kind == "interval" and isinstance(stored, datetime):
            return stored.replace(tzinfo=None) - _EPOCH
        is_flag = self._kind == "bool" and type(stored) is int and stored in (0, 1)
        return bool(stored) if is_flag else stored

    def _number(self, text: str) -> float:
        if Decimal(text) != Decimal(repr(float(text))):
            raise InvalidValue(f"{self._label}: a float would round a number in the document")
        return float(text)

    def store(self, values: Sequence[Any], bound: Sequence[Bound]) -> list[Any]:
        return [None if value is None else self._spelled(value) for value in values]

    def _spelled(self, value: Any) -> Any:
        if self._is_text and self._is_json:
            return json.dumps(None if value is JSON.NULL else value)
        if self._is_text and self._kind == "uuid":
            return UUID(str(value)).hex if getattr(self._type, "length", 0) == 32 else str(value)
        if isinstance(self._type, DateTime) and isinstance(value, timedelta):
            with suppress(OverflowError):
                return _EPOCH + value
            raise InvalidValue(f"{self._label}: the interval is too long for a DATETIME")
        if self._kind == "inet":
            return str(value)
        if isinstance(self._codec, ArrayCodec) and self._kind == "array(inet)":
            return self._codec.mapped(value, str)
        if self._codec and self._kind == "enum":
            return (self._codec.canonical(value) or b"").decode()
        return value

    def holds(self, stored: Any, value: Any, bound: Bound) -> bool:
        found = self._parsed(stored)
        if isinstance(value, str) and not self._is_text and is_char(self._type):
            value = value.rstrip(" ")  # a domain's padding may have been encrypted too
        if self._codec and found is not None and found is not _UNREADABLE:
            with suppress(InvalidValue):
                return bool(
                    found == value or self._codec.encode(found) == self._codec.encode(value)
                )
        return bool(found == value)


class _Lenient(TypeDecorator[Any]):
    """Marks a value that its type cannot read, so that the error can name the row."""

    impl: Any = Text
    cache_ok = False

    def __init__(self, type_: TypeEngine[Any], unrounded: bool) -> None:
        self.impl = type_
        self._may_alter = unrounded and isinstance(type_, (Boolean, DateTime, Time))
        self._unrounded = unrounded and isinstance(type_, Numeric)
        self._is_char = is_char(type_)

    def result_processor(self, dialect: Dialect, coltype: object) -> Callable[[Any], Any] | None:
        if self._is_char and dialect.name == "postgresql":
            # It pads these, and then ignores the padding when it compares.
            return lambda stored: stored and stored.rstrip(" ")
        process = self.impl_instance.result_processor(dialect, coltype)
        if process is None:
            return None

        def read(stored: Any) -> Any:
            with suppress(Exception):
                value: Any = process(stored)
                if self._may_alter and _is_altered(stored, value):
                    return _ALTERED
                # SQLite keeps digits past the scale or a float's, which the type would round away.
                is_number = self._unrounded and type(stored) in (int, float)
                is_rounded = is_number and float(value) != stored
                return Decimal(repr(stored)) if is_rounded else value
            return _UNREADABLE

        return read


def _is_altered(stored: Any, value: Any) -> bool:
    if isinstance(value, bool):
        return value and stored != 1  # even 'f' is read as True
    if isinstance(stored, timedelta):
        return stored.days != 0  # MySQL's TIME is read modulo a day
    return isinstance(stored, str) and bool(_NANOSECONDS.search(stored))


class _WithoutMonths(TypeDecorator[Any]):
    """PostgreSQL keeps an interval's months apart, and drivers turn them into days."""

    impl = postgresql.ARRAY(postgresql.INTERVAL)
    cache_ok = True

    def column_expression(self, stored: Any) -> Any:
        months = func.date_trunc(literal_column("'month'"), stored)
        return type_coerce(postgresql.array([stored, months]), self)

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return _ALTERED if value[1] else value[0]


class _Single(TypeDecorator[float]):
    """MariaDB sends only six digits of a FLOAT, so it is read as a double."""

    impl = Double
    cache_ok = True

    def column_expression(self, stored: Any) -> Any:
        return stored.op("+", return_type=self)(literal_column("0e0"))

    def process_result_value(self, value: Any, dialect: Dialect) -> float | None:
        from numpy import float32

        # The shortest decimal that is this single, so that 0.1 stays 0.1.
        return None if value is None else float(str(float32(value)))


class _JsonText(TypeDecorator[str]):
    """A driver that parses JSON gives None for both kinds of null."""

    impl = Text
    cache_ok = True

    def column_expression(self, stored: Any) -> Any:
        return cast(stored, Text())


class _JsonOrNumber(TypeDecorator[str]):
    """SQLite holds a document that is one number as that number, and a cast keeps 15 digits."""

    impl = Text
    cache_ok = True

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return repr(value) if isinstance(value, int | float) else value


class _AsText(TypeDecorator[Any]):
    """For INET, where pg8000 would drop the host's part of an address that has a prefix."""

    impl: Any = Text
    cache_ok = False

    def __init__(self, is_array: bool) -> None:
        self.impl = ARRAY(Text) if is_array else Text()

    def column_expression(self, stored: Any) -> Any:
        return cast(stored, self.impl)


class _JsonCell(TypeDecorator[Any]):
    impl = JSON(none_as_null=True)
    cache_ok = True
