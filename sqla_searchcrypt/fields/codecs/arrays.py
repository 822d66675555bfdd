"""Arrays of any other type."""

import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from io import BytesIO
from typing import Any

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.codec import MAX_VALUE_BYTES, Codec, too_large, wrong_type

MAX_DIMENSIONS = 6
"""The most dimensions that an array may have, as on PostgreSQL."""

_HEAD = struct.Struct("<BI")
_NULL, _ITEM, _LIST = range(3)


class ArrayCodec(Codec):
    """Encodes an array in parts, each of which starts with a tag byte and an LE32 count.

    The tag is 0 for NULL, 1 for an item of `count` bytes, and 2 for a list of `count` parts. The
    canonical form is the same, with the items' canonical forms.
    """

    compares_as_is = False

    any_length = True

    def __init__(self, item: Codec, dimensions: int | None, as_tuple: bool) -> None:
        self.item = item
        self._dimensions = dimensions
        self.kind = f"array({item.kind})"
        self.python_type = tuple if as_tuple else list
        self.indexable = item.indexable
        self.probes = tuple(map(self.python_type, ([], item.probes[:1], [*item.probes, None])))

    def encode(self, value: Any) -> bytes:
        data = self._joined(value, self.item.encode)
        if data is None:
            raise too_large()
        return data

    def decode(self, data: bytes) -> Any:
        stream = BytesIO(data)
        with suppress(struct.error, ValueError):
            value = self._read(stream, depth=0)
            if stream.tell() == len(data) and data[0] == _LIST:
                return value
        raise self._undecodable()

    def canonical(self, value: Any) -> bytes | None:
        return self._joined(value, self.item.canonical)

    def comparable(self, value: Any) -> tuple[Any, ...]:
        # Within an array, NULL equals NULL and sorts last.
        return tuple(
            (1,) if item is None else (0, self.item.comparable(item))
            for tag, item in self._parts(value)
            if tag != _LIST
        ), tuple(len(part) for tag, part in self._parts(value) if tag == _LIST)

    def coerced(self, value: Any, database: str) -> Any:
        return self.mapped(value, lambda item: self.item.coerced(item, database))

    def coerced_for_search(self, value: Any, database: str) -> Any:
        return self.mapped(value, lambda item: self.item.coerced_for_search(item, database))

    def mapped(self, value: Any, convert: Callable[[Any], Any], depth: int = 0) -> Any:
        """Returns the array with `convert` applied to each item that is not None."""
        if self._is_list(value, depth):
            return self.python_type(self.mapped(part, convert, depth + 1) for part in value)
        return None if value is None else convert(value)

    def _is_list(self, value: Any, depth: int) -> bool:
        if not isinstance(value, list | tuple):
            if depth == 0:
                raise wrong_type(value, "a list")
            return False
        if self.item.kind == "json" and depth == self._dimensions:
            return False
        if depth == MAX_DIMENSIONS:
            raise InvalidValue(f"the array has more than {MAX_DIMENSIONS} dimensions")
        return True

    def _parts(self, value: Any, depth: int = 0) -> Iterator[tuple[int, Any]]:
        if self._is_list(value, depth):
            yield _LIST, value
            for part in value:
                yield from self._parts(part, depth + 1)
        else:
            yield _NULL if value is None else _ITEM, value

    def _joined(self, value: Any, encode: Callable[[Any], bytes | None]) -> bytes | None:
        joined = bytearray()
        for tag, part in self._parts(value):
            data = encode(part) if tag == _ITEM else b""
            if data is None:
                return None
            joined += _HEAD.pack(tag, len(part if tag == _LIST else data)) + data
            if len(joined) > MAX_VALUE_BYTES:
                return None
        return bytes(joined)

    def _read(self, stream: BytesIO, depth: int) -> Any:
        tag, count = _HEAD.unpack(stream.read(_HEAD.size))
        if tag == _LIST and depth < MAX_DIMENSIONS:
            return self.python_type([self._read(stream, depth + 1) for _ in range(count)])
        if tag == _ITEM and len(data := stream.read(count)) == count:
            return self.item.decode(data)
        if tag != _NULL:
            raise ValueError
        return None
