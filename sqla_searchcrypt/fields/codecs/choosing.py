"""Which codec serves a SQLAlchemy type."""

import re
from typing import Any

from sqlalchemy import types

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.codecs.codec import Codec
from sqla_searchcrypt.fields.codecs.dates import DateCodec, DateTimeCodec
from sqla_searchcrypt.fields.codecs.decimals import FixedDecimalCodec, FreeDecimalCodec
from sqla_searchcrypt.fields.codecs.documents import JsonCodec
from sqla_searchcrypt.fields.codecs.enums import EnumCodec
from sqla_searchcrypt.fields.codecs.floats import FloatCodec
from sqla_searchcrypt.fields.codecs.integers import BooleanCodec, IntegerCodec
from sqla_searchcrypt.fields.codecs.strings import BytesCodec, TextCodec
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
_EXACT_COLLATION = re.compile(r"C|POSIX|binary|ucs_basic|\w+_bin", re.IGNORECASE)


def codec_for(type_: types.TypeEngine[Any], *, int_bits: int | None = None) -> Codec:
    """The codec of a type. `int_bits` overrides the width of an integer type."""
    type_ = _plain(type_)
    if int_bits is not None:
        if not isinstance(type_, types.Integer) or int_bits not in (8, 16, 32, 64):
            raise SchemaError("a width in bits is for integer types, and is 8, 16, 32 or 64")
        return IntegerCodec(int(int_bits))
    # Subclasses come first: Enum is a String, and before SQLAlchemy 2.1 Float is a Numeric.
    match type_:
        case types.Enum():
            return EnumCodec(type_)
        case types.String() if type_.__visit_name__ != "SET":
            _require_exact_equality(type_)
            return TextCodec(type_.length)
        case types.LargeBinary() | types.BINARY() | types.VARBINARY():
            return BytesCodec()
        case object(__visit_name__="TINYBLOB" | "MEDIUMBLOB" | "LONGBLOB"):
            return BytesCodec()
        case types.SmallInteger():
            return IntegerCodec(16)
        case types.Integer():
            # A plain Integer holds 64 bits on SQLite.
            return IntegerCodec(64)
        case types.Boolean():
            return BooleanCodec()
        case types.Float():
            return FloatCodec(type_.asdecimal)
        case types.Numeric(scale=int(scale)):
            return FixedDecimalCodec(type_.precision, scale, type_.asdecimal)
        case types.Numeric():
            return FreeDecimalCodec(type_.precision, type_.asdecimal)
        case types.DateTime():
            return DateTimeCodec(aware=bool(type_.timezone))
        case types.Date():
            return DateCodec()
        case types.Uuid():
            return UuidCodec(type_.as_uuid)
        case types.JSON():
            return JsonCodec()
    raise SchemaError(
        f"{type(type_).__name__} cannot be encrypted; use String, LargeBinary, Integer, Boolean, "
        "Float, Numeric, Date, DateTime, Uuid, Enum or JSON"
    )


def _plain(type_: types.TypeEngine[Any]) -> types.TypeEngine[Any]:
    """The type under any decorators. Encryption would skip their processing, so there is none."""
    decorated = isinstance(type_, types.TypeDecorator)
    for cls in type(type_).__mro__:
        # The processing of SQLAlchemy's plain types only suits values to a driver.
        if cls is types.TypeDecorator or (
            not decorated and cls.__module__.startswith("sqlalchemy.")
        ):
            break
        if not PROCESSING.isdisjoint(vars(cls)):
            raise SchemaError(
                f"{type(type_).__name__} cannot be encrypted, as it converts or compares values in "
                "its own way; encrypt a plain type, and convert in the application"
            )
    return _plain(type_.impl_instance) if isinstance(type_, types.TypeDecorator) else type_


def _require_exact_equality(type_: types.String) -> None:
    if type_.__visit_name__ == "CITEXT" or not _EXACT_COLLATION.fullmatch(type_.collation or "C"):
        raise SchemaError(
            "the database cannot apply a collation or CITEXT to encrypted text; use String, "
            "with BlindIndex(transform=transforms.casefold) to ignore case, or transforms.loose "
            "to ignore accents and trailing spaces too"
        )
