"""Runs a user's transform and turns its result into what a blind index hashes."""

from __future__ import annotations

import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs import Codec

Transform = Callable[[Any], Any]


def transformed(codec: Codec, transform: Transform, value: Any) -> bytes | int | bool | float:
    """Applies a transform to a value, and returns the result as bytes or as a number."""
    result = _apply(transform, _as_read_back(codec, value))
    if isinstance(result, bytes):
        return result
    if isinstance(result, str):
        return result.encode("utf-8", "surrogatepass")
    if type(result) in (bool, int) and not -(2**63) <= result < 2**63:
        raise InvalidValue("the index's transform returned an integer of more than 64 bits")
    if type(result) in (bool, int):
        return result  # type: ignore[no-any-return]
    if type(result) is float:
        return result + 0.0
    canonical = None
    if result is not None and codec.indexable:
        with suppress(InvalidValue):
            canonical = codec.canonical(result)
    if canonical is None:
        raise InvalidValue(
            f"the index's transform returned {type(result).__name__}; it must return text,"
            " bytes, a number or a value that the column can hold"
        )
    return canonical


def message_of(codec: Codec, transform: Transform, value: Any) -> bytes:
    """Applies a transform, and encodes its result as a text, number or boolean column would."""
    result = transformed(codec, transform, value)
    if isinstance(result, bytes):
        return result
    if isinstance(result, bool):
        return b"\x02" if result else b"\x01"
    return struct.pack("<q" if isinstance(result, int) else "<d", result)


def _as_read_back(codec: Codec, value: Any) -> Any:
    # A write sees the value as given and a look-up sees it decrypted; both must transform alike.
    if type(value) is str and codec.kind == "text":
        return value
    if codec.indexable:
        codec.canonical(value)  # refuses a wrong type
    return codec.native(value)


def _apply(transform: Transform, value: Any) -> Any:
    try:
        return transform(value)
    except Exception as error:
        failure = type(error).__name__
    # Raised out here, so that the transform's own error, which may quote the value, is not chained.
    raise InvalidValue(f"the index's transform raised {failure}; make it accept every value")
