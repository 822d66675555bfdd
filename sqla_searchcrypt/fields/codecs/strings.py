"""Encodes text and bytes."""

from datetime import date
from decimal import Decimal
from typing import Any
from uuid import UUID

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.codec import (
    MAX_VALUE_BYTES,
    Codec,
    lossy,
    too_large,
    wrong_type,
)
from sqla_searchcrypt.fields.codecs.exact import is_integer

# Python may be set to spell no integer of more than 640 digits.
_MAX_INTEGER_BITS = 2000


class TextCodec(Codec):
    """Encodes text in UTF-8, as CipherSweet does. `length` counts characters."""

    kind = "text"
    any_length = True
    python_type = str
    probes: tuple[str, ...] = (
        "",
        "a",
        "Ada Lovelace",
        "  spaces  at both ends\t\n",
        "Zo\u00eb \u00c9COLE Stra\u00dfe",
        "Zoe\u0308 E\u0301cole",
        "\u0130\u0131 \u03a3\u03c2 \u0416 \u6771\u4eac \ufb01 \uff21\u0663 \U0001f511",
        "0012345678900",
        "123-45-6789",
        "+1 (555) 010-9876 x42",
        "O'Neil-Smith, Jr. !\"#$%&*/:;<=>?[\\]^_`{|}~",
        "Ada.Lovelace+Tag@Mail.Example.ORG",
        "The Quick Brown Fox Jumps Over The Lazy Dog 0123456789. " * 6,
    )

    def __init__(self, length: int | None = None) -> None:
        self._length = length
        self._max_characters = MAX_VALUE_BYTES if length is None else min(length, MAX_VALUE_BYTES)

    def encode(self, value: Any) -> bytes:
        data = self.canonical(value)
        if data is not None:
            return data
        value = self.native(value)
        if self._length is not None and len(value) > self._length:
            raise InvalidValue(f"the text is longer than the column's {self._length} characters")
        if len(value) > MAX_VALUE_BYTES or len(value.encode(errors="replace")) > MAX_VALUE_BYTES:
            raise too_large()
        raise InvalidValue("the text has a lone surrogate, which UTF-8 cannot hold")

    def decode(self, data: bytes) -> str:
        try:
            return data.decode()
        except UnicodeError:
            pass
        raise self._undecodable()

    def canonical(self, value: Any) -> bytes | None:
        if not isinstance(value, str):
            value = self.native(value)
        if len(value) > self._max_characters:
            return None
        try:
            data = value.encode()
        except UnicodeError:
            return None
        return data if len(data) <= MAX_VALUE_BYTES else None

    def native(self, value: Any) -> str:
        if isinstance(value, str):
            return str.__str__(value)  # a str enum's value, as drivers send it
        if isinstance(value, UUID) or type(value) is date:
            return str(value)
        if is_integer(value) and int(value).bit_length() <= _MAX_INTEGER_BITS:
            return str(int(value))
        if isinstance(value, float | Decimal):
            raise lossy(f"expected str, not {type(value).__name__}", "format it first")
        raise wrong_type(value, "str")

    comparable = native

    def coerced(self, value: Any, database: str) -> Any:
        return str(value) if isinstance(value, float | Decimal) else value


class BytesCodec(Codec):
    """The bytes themselves."""

    kind = "bytes"
    any_length = True
    python_type = bytes
    probes = (b"", b"\x00", b" Ada Lovelace ", b"123-45-6789", b"Zo\xc3\xab", bytes(range(256)))

    def encode(self, value: Any) -> bytes:
        data = self.canonical(value)
        if data is None:
            raise too_large()
        return data

    def decode(self, data: bytes) -> bytes:
        return data

    def canonical(self, value: Any) -> bytes | None:
        if not isinstance(value, bytes | bytearray | memoryview):
            raise wrong_type(value, "bytes")
        view = memoryview(value)
        return view.tobytes() if view.nbytes <= MAX_VALUE_BYTES else None
