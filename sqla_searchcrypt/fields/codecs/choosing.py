"""Chooses the codec for a SQLAlchemy type."""

import re
from collections.abc import Set
from contextlib import suppress
from typing import Any

from sqlalchemy import types
from sqlalchemy.engine.default import DefaultDialect

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.codecs.addresses import InetCodec
from sqla_searchcrypt.fields.codecs.arrays import ArrayCodec
from sqla_searchcrypt.fields.codecs.codec import Codec
from sqla_searchcrypt.fields.codecs.dates import DateCodec, DateTimeCodec
from sqla_searchcrypt.fields.codecs.decimals import FixedDecimalCodec, FreeDecimalCodec
from sqla_searchcrypt.fields.codecs.documents import JsonCodec
from sqla_searchcrypt.fields.codecs.enums import EnumCodec
from sqla_searchcrypt.fields.codecs.floats import FloatCodec
from sqla_searchcrypt.fields.codecs.integers import BooleanCodec, IntegerCodec
from sqla_searchcrypt.fields.codecs.strings import BytesCodec, TextCodec
from sqla_searchcrypt.fields.codecs.times import IntervalCodec, TimeCodec
from sqla_searchcrypt.fields.codecs.uuids import UuidCodec

PROCESSING = frozenset(
    {
        "bind_expression",
        "bind_processor",
        "column_expression",
        "comparator_factory",
        "process_bind_param",
        "process_result_value",
        "result_processor",
    }
)
_CONVERTING = {"process_bind_param", "process_result_value", "comparator_factory"}
_EXACT_COLLATION = re.compile(r"C|POSIX|binary|ucs_basic|\w+_bin", re.IGNORECASE)


def codec_for(
    type_: types.TypeEngine[Any], *, int_bits: int | None = None, unsigned: bool = False
) -> Codec:
    """Returns the codec of a type. `int_bits` and `unsigned` override those of an integer type.

    It serves the type under any decorators, which are left to the column's `Conversion`.
    """
    type_ = _plain(type_, _CONVERTING)
    unsigned = unsigned or getattr(type_, "unsigned", False)
    if int_bits is not None:
        if not isinstance(type_, types.Integer) or int_bits not in (8, 16, 32, 64):
            raise SchemaError("a width in bits is for integer types, and is 8, 16, 32 or 64")
        return IntegerCodec(int(int_bits))
    if codec := _number_codec(type_, unsigned) or _time_codec(type_):
        return codec
    match type_:
        case types.Enum():  # It is also a String.
            return EnumCodec(type_)
        case types.String() if type_.__visit_name__ != "SET":
            _require_exact_equality(type_)
            return TextCodec(type_.length)
        case types.LargeBinary() | types.BINARY() | types.VARBINARY():
            return BytesCodec()
        case object(__visit_name__="TINYBLOB" | "MEDIUMBLOB" | "LONGBLOB"):
            return BytesCodec()
        case object(__visit_name__="INET"):
            return InetCodec()
        case types.ARRAY():
            item = codec_for(_plain(type_.item_type, honoured=set()))
            return ArrayCodec(item, type_.dimensions, type_.as_tuple)
        case types.Uuid():
            return UuidCodec(type_.as_uuid)
        case types.JSON():
            return JsonCodec()
    raise SchemaError(
        f"{type(type_).__name__} cannot be encrypted; use String, LargeBinary, Integer, Boolean, "
        "Float, Numeric, Date, DateTime, Time, Interval, Uuid, Enum, JSON, ARRAY or INET"
    )


def _number_codec(type_: types.TypeEngine[Any], unsigned: bool) -> Codec | None:
    match type_:
        case types.SmallInteger():
            return IntegerCodec(16, unsigned)
        case types.Integer():
            # A plain Integer holds 64 bits on SQLite.
            return IntegerCodec(64, unsigned)
        case types.Boolean():
            return BooleanCodec()
        case types.Float():  # Before SQLAlchemy 2.1, it is also a Numeric.
            return FloatCodec(type_.asdecimal)
        case types.Numeric(scale=int(scale)):
            return FixedDecimalCodec(type_.precision, scale, type_.asdecimal)
        case types.Numeric():
            return FreeDecimalCodec(type_.precision, type_.asdecimal)
    return None


def _time_codec(type_: types.TypeEngine[Any]) -> Codec | None:
    match type_:
        case types.DateTime():
            return DateTimeCodec(aware=bool(type_.timezone))
        case types.Date():
            return DateCodec()
        case types.Time():
            return TimeCodec(aware=bool(type_.timezone))
        case types.Interval() | object(__visit_name__="INTERVAL"):
            return IntervalCodec()
    return None


def layers(type_: types.TypeEngine[Any]) -> list[types.TypeEngine[Any]]:
    """Lists the application's decorators from the outside in, and then the type under them."""
    if isinstance(type_, types.TypeDecorator) and not isinstance(type_, types.Interval):
        return [type_, *layers(_under(type_))]
    return [type_]


def _under(decorator: types.TypeDecorator[Any]) -> types.TypeEngine[Any]:
    """Returns a decorator's `impl`, unless its settings choose text for bytes or the reverse."""
    impl, cls, base = decorator.impl_instance, type(decorator), types.TypeDecorator
    if (
        cls.load_dialect_impl is not base.load_dialect_impl
        and cls.process_bind_param is not base.process_bind_param
    ):
        with suppress(Exception):  # it may know only some databases
            chosen = decorator.load_dialect_impl(DefaultDialect())
            if {chosen.python_type, impl.python_type} == {str, bytes}:
                return chosen
    return impl


def own_hooks(type_: types.TypeEngine[Any]) -> set[str]:
    """Gives the `PROCESSING` hooks that a type adds to SQLAlchemy's, which only serve a driver."""
    decorated = len(layers(type_)) > 1
    found: set[str] = set()
    for cls in type(type_).__mro__:
        if cls is types.TypeDecorator or (
            not decorated and cls.__module__.startswith("sqlalchemy.")
        ):
            break
        found |= PROCESSING.intersection(vars(cls))
    return found


def _plain(type_: types.TypeEngine[Any], honoured: Set[str]) -> types.TypeEngine[Any]:
    """Returns the type under any decorators, whose hooks must be ones that the column will run."""
    *decorators, plain = layers(type_)
    for layer in (*decorators, plain):
        for hook in sorted(own_hooks(layer) - (set() if layer is plain else honoured)):
            raise SchemaError(
                f"{type(layer).__name__} cannot be encrypted, as its {hook} would be skipped;"
                " encrypt a plain type, or a TypeDecorator that converts in process_bind_param"
                " and process_result_value (outside any ARRAY)"
            )
    return plain


def compares_exactly(type_: types.String) -> bool:
    """Tells whether a text type has no collation or a binary one, and is not CITEXT."""
    is_binary = _EXACT_COLLATION.fullmatch(type_.collation or "C") is not None
    return is_binary and type_.__visit_name__ != "CITEXT"


def _require_exact_equality(type_: types.String) -> None:
    if not compares_exactly(type_):
        raise SchemaError(
            "the database cannot apply a collation or CITEXT to encrypted text; use String, "
            "with BlindIndex(transform=transforms.casefold) to ignore case, or transforms.loose "
            "to ignore accents and trailing spaces too"
        )
