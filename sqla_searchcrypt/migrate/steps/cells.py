"""How a column holds values, encrypted or plain, for the passes that move them between columns.

In between, a value is what the application sees, but that a JSON `null` is `JSON.NULL`, which
keeps it apart from SQL's NULL, and that an erased owner's value is `ERASED`.
"""

from __future__ import annotations

import copy
import json
import re
import secrets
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
    Enum,
    Float,
    Integer,
    Numeric,
    String,
    Text,
    Time,
    case,
    cast,
    column,
    literal_column,
    null,
    type_coerce,
)
from sqlalchemy.dialects import mysql, postgresql
from sqlalchemy.engine import Dialect
from sqlalchemy.types import NullType, TypeDecorator, TypeEngine

from sqla_searchcrypt.columns.domains import has_domain_items, without_domains
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import DecryptionError, InvalidValue
from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.fields.codecs.arrays import ArrayCodec
from sqla_searchcrypt.fields.codecs.choosing import layers, own_hooks
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.keys import Keyring
from sqla_searchcrypt.keys.owners import ERASED, Erased
from sqla_searchcrypt.keys.parsing import KEY_BYTES
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.backends.base import Loss
from sqla_searchcrypt.migrate.reflected import is_char
from sqla_searchcrypt.rows.ciphertexts import is_ciphertext_of
from sqla_searchcrypt.rows.owners import cipher_under, rings_of
from sqla_searchcrypt.rows.stored import Named
from sqla_searchcrypt.store.key_store import configured_store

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

    def loss_readers(self, name: str) -> list[Named]:
        """Returns columns that are NULL unless the driver would change or fail on the value."""

    def check_losses(self, found: Sequence[int | None]) -> None:
        """Raises unless the values that the `loss_readers` gave for one row are all NULL."""

    def load_keys(self, bound: Sequence[Bound]) -> None:
        """Looks up the owners of a batch at once, for the methods below."""

    def is_erased(self, bound: Bound) -> bool: ...

    def value(self, stored: Any, bound: Bound) -> Any: ...

    def store(self, values: Sequence[Any], bound: Sequence[Bound]) -> list[Any]: ...

    def holds(self, stored: Any, value: Any, bound: Bound) -> bool: ...


def cell_of(
    own: Column[Any], other: Column[Any], converted: bool, dialect: Dialect, *, is_source: bool
) -> Cell:
    """Returns one side of a move. A value that the script converts itself is left as it is."""
    field = other.type.searchable.field if isinstance(other.type, Encrypted) else None
    if isinstance(own.type, Encrypted):
        own_field = own.type.searchable.field
        # A column that gains an owner may have been written by tenant(), with a function's rings.
        gains_owner = is_source and not own_field.owner and not configured_store()
        return EncryptedCell(own_field, field if gains_owner and field else own_field)
    return PlainCell(own, field, dialect, converted=converted, is_source=is_source)


class EncryptedCell:
    """An encrypted column. The owners of `owned`, if it has any, give the rings to try first."""

    def __init__(self, field: Field, owned: Field) -> None:
        self._field, self._owned = field, owned
        self._rings: dict[Any, Keyring | Erased | None] = {}

    def reader(self, name: str) -> Named:
        return name

    writer = reader

    def loss_readers(self, name: str) -> list[Named]:
        return []

    def check_losses(self, found: Sequence[int | None]) -> None:
        pass

    def load_keys(self, bound: Sequence[Bound]) -> None:
        if owner := self._owned.owner:
            rings = rings_of(self._owned, aads_of(self._owned, bound))
            self._rings = dict(zip((row[owner.column] for row in bound), rings, strict=True))

    def _ring(self, bound: Bound) -> Keyring | Erased | None:
        return self._rings[bound[self._owned.owner.column]] if self._owned.owner else None

    def is_erased(self, bound: Bound) -> bool:
        return self._ring(bound) is ERASED

    def value(self, stored: Any, bound: Bound) -> Any:
        if stored is None:
            return None
        if self.is_erased(bound):
            return ERASED
        field, aad = self._field, self._aad(bound)
        if isinstance(ring := self._ring(bound), Keyring):
            with suppress(DecryptionError):
                value = field.codec.decode(cipher_under(ring, field).decrypt(stored, aad))
                return JSON.NULL if value is None else value
        if (value := field.decrypt(stored, aad)) is not None:
            return value
        return ERASED if field.owner else JSON.NULL  # erased since `load_keys`

    def store(self, values: Sequence[Any], bound: Sequence[Bound]) -> list[Any]:
        live = [None if value is ERASED else value for value in values]
        cells = self._field.encrypt_many(live, aads_of(self._field, bound))
        # An erased value stays a cell that no key opens, so that NOT NULL holds.
        lost = self._field._derive_cipher(Keyring({1: secrets.token_bytes(KEY_BYTES)}))
        return [lost.encrypt(b"") if v is ERASED else c for v, c in zip(values, cells, strict=True)]

    def holds(self, stored: Any, value: Any, bound: Bound) -> bool:
        if stored is None or value is None:
            return stored is None and value is None
        field, ring = self._field, self._ring(bound)
        if field.owner and not isinstance(ring, Keyring):
            return ring is value
        with suppress(DecryptionError, InvalidValue):
            cipher = cipher_under(ring, field) if isinstance(ring, Keyring) else field.cipher()
            return cipher.decrypt(stored, self._aad(bound)) == field.codec.encode(value)
        return False

    def _aad(self, bound: Bound) -> bytes:
        return aads_of(self._field, [bound])[0]


def aads_of(field: Field, bound: Sequence[Bound]) -> list[bytes]:
    names = field.row_columns
    return field.aads([[row[name] for name in names] for row in bound], names)


class PlainCell:
    """A plain column, whose values move to or from the encrypted `counterpart`.

    Reflection shows a boolean as TINYINT, a UUID as CHAR(32), an interval as DATETIME and JSON as
    LONGTEXT where the database has no such types. The counterpart tells what those stand for.
    """

    def __init__(
        self,
        own: Column[Any],
        counterpart: Field | None,
        dialect: Dialect,
        *,
        converted: bool,
        is_source: bool,
    ) -> None:
        self._label, self._declared, self._dialect = str(own), own.type, dialect
        self._counterpart, self._backend = counterpart, backend_of(dialect)
        is_array = counterpart is not None and isinstance(counterpart.codec, ArrayCodec)
        type_ = without_domains(own.type, is_array=is_array)
        self._is_domain = type_ is not own.type
        item = getattr(type_, "item_type", None)
        # Drivers return an array of a type that they do not know as one string.
        self._is_unknown_array = has_domain_items(own.type) or isinstance(item, postgresql.CITEXT)
        self._codec: Codec | None = counterpart.codec if counterpart and not converted else None
        self._unrounded = is_source and self._codec is not None
        # A decorator's own SQL may turn the column into a value of another type.
        has_sql = any("column_expression" in own_hooks(layer) for layer in layers(type_))
        self._may_lose = is_source and not has_sql
        self._kind = self._codec.kind if self._codec else None
        if isinstance(type_, Float) and self._kind == "float":
            # As a Decimal, MariaDB's DOUBLE would be rounded to ten places.
            type_ = copy.copy(type_)
            type_.asdecimal = False
        self._type = type_
        self._is_text = isinstance(type_, String)
        self._has_json_items = isinstance(item, JSON)
        self._is_json = isinstance(type_, JSON) or (self._is_text and self._kind == "json")

    def reader(self, name: str) -> Named:
        if self._is_json:
            return column(name, _JsonText().with_variant(_JsonOrNumber(), "sqlite"))
        if getattr(self._type, "item_type", self._type).__visit_name__ == "INET":
            return column(name, _AsText(is_array=isinstance(self._type, ARRAY)))
        if self._has_json_items and self._unrounded:
            return column(name, _AsText(is_array=True))
        if isinstance(self._type, mysql.FLOAT) and self._kind == "float":
            return column(name, _Single())
        if self._losses(column(name)) or self._is_unknown_array:
            return column(name, _Computed(_Lenient(self._type, self._unrounded), self._readable))
        return column(name, _Lenient(self._type, self._unrounded))

    def _losses(self, stored: Any) -> list[Loss]:
        if not self._may_lose:
            return []
        found = self._backend.losses(stored, self._type, self._dialect)
        return [loss for loss in found if self._unrounded or not loss.is_readable]

    def _readable(self, stored: Any) -> Any:
        """Returns SQL for the value in a form that each driver reads, or NULL if there is none."""
        if self._is_unknown_array and isinstance(self._type, ARRAY):
            item = self._type.item_type
            # A cast to CHAR, whose length reflection drops, would keep one character.
            stored = cast(stored, ARRAY(Text if isinstance(item, String) else item))
        nulls = [(loss.condition, null()) for loss in self._losses(stored) if not loss.is_readable]
        return case(*nulls, else_=stored) if nulls else stored

    def loss_readers(self, name: str) -> list[Named]:
        def first_loss(stored: Any) -> Any:
            numbered = enumerate(self._losses(stored))
            return case(*((loss.condition, literal_column(str(n))) for n, loss in numbered))

        return (
            [column(name, _Computed(Integer(), first_loss))] if self._losses(column(name)) else []
        )

    def check_losses(self, found: Sequence[int | None]) -> None:
        for number in (number for number in found if number is not None):
            loss = self._losses(column("any"))[number]
            if loss.is_readable:
                raise self._altered()
            raise InvalidValue(f"{self._label}: {loss.problem}")

    def _altered(self) -> InvalidValue:
        return InvalidValue(
            f"{self._label}: its type, {type(self._type).__name__}, reads it as another value,"
            " which convert=lambda value: value accepts"
        )

    def writer(self, name: str) -> Named:
        if isinstance(self._type, JSON):
            return column(name, _JsonCell())
        # Reflection drops part of the type under a domain, so only the domain's name is exact.
        by_name = self._is_domain and not self._has_json_items
        return column(name, self._declared if by_name else self._type)

    def load_keys(self, bound: Sequence[Bound]) -> None:
        pass

    def is_erased(self, bound: Bound) -> bool:
        return False

    def value(self, stored: Any, bound: Bound) -> Any:
        if stored is _ALTERED:
            raise self._altered()
        field, damaged = self._counterpart, self._backend.damages_bytes_in_text
        if field and is_ciphertext_of(field, stored, [*map(bound.get, field.row_columns)], damaged):
            raise InvalidValue(
                f"{self._label} is already encrypted. If all rows are, use declare_column() in"
                " place of this call. If a release wrote this one before its migration, put the"
                " plaintext back, as docs/migrations.md shows"
            )
        value = self._parsed(stored)
        if value is _UNREADABLE:
            raise InvalidValue(
                f"{self._label}: its type, {type(self._type).__name__}, cannot read it"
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
            if self._has_json_items and self._unrounded:
                return self._documents(stored)
            if self._kind == "uuid" and isinstance(stored, str):
                return UUID(stored)
        except ValueError:
            return _UNREADABLE
        if self._kind == "interval" and isinstance(stored, datetime):
            return stored.replace(tzinfo=None) - _EPOCH
        is_flag = self._kind == "bool" and type(stored) is int and stored in (0, 1)
        return bool(stored) if is_flag else stored

    def _documents(self, texts: Any) -> Any:
        if isinstance(texts, list):
            return list(map(self._documents, texts))
        return texts and json.loads(texts, parse_float=self._number)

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
        if isinstance(value, str) and self._is_domain and is_char(self._type):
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
        self._needs_list = isinstance(type_, ARRAY) and not isinstance(type_.item_type, Enum)

    def result_processor(self, dialect: Dialect, coltype: object) -> Callable[[Any], Any] | None:
        if self._is_char and backend_of(dialect).pads_char:
            # It pads these, and then ignores the padding when it compares.
            return lambda stored: stored and stored.rstrip(" ")
        process = self.impl_instance.result_processor(dialect, coltype)
        if process is None:
            return None

        def read(stored: Any) -> Any:
            if self._needs_list and isinstance(stored, str):
                return _UNREADABLE  # it would become a list of its characters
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


class _Computed(TypeDecorator[Any]):
    """Selects an expression of the column in its place, and reads that as `type_`."""

    impl: Any = Text
    cache_ok = False

    def __init__(self, type_: TypeEngine[Any], expression: Callable[[Any], Any]) -> None:
        self.impl = self._type = type_
        self._expression = expression

    def column_expression(self, stored: Any) -> Any:
        return type_coerce(self._expression(type_coerce(stored, NullType())), self._type)


class _Single(TypeDecorator[float]):
    """Reads a FLOAT as a double, since MariaDB sends only six digits of it."""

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
    """Reads JSON on SQLite, which holds a lone number as a number, and casts it to 15 digits."""

    impl = Text
    cache_ok = True

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return repr(value) if isinstance(value, int | float) else value


class _AsText(TypeDecorator[Any]):
    """Reads text, since drivers round JSON's numbers and pg8000 drops part of an address."""

    impl: Any = Text
    cache_ok = False

    def __init__(self, is_array: bool) -> None:
        self.impl = ARRAY(Text) if is_array else Text()

    def column_expression(self, stored: Any) -> Any:
        return cast(stored, self.impl)


class _JsonCell(TypeDecorator[Any]):
    impl = JSON(none_as_null=True)
    cache_ok = True
