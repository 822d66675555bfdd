"""Encodes JSON documents."""

import json
from contextlib import suppress
from typing import Any, NoReturn

from sqlalchemy import JSON

from sqla_searchcrypt.errors import InvalidValue, UnsupportedQuery
from sqla_searchcrypt.fields.codecs.codec import (
    MAX_VALUE_BYTES,
    Codec,
    lossy,
    too_large,
    wrong_type,
)

MAX_DEPTH = 100
"""The deepest nesting: far below Python's recursion limit, so that any call stack can read it."""

_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))


class JsonCodec(Codec):
    """Encodes compact JSON in UTF-8, with keys in their given order. `JSON.NULL` is `null`."""

    kind = "json"
    any_length = True
    python_type = dict
    indexable = False
    probes = ({}, [], {"name": "Ada", "tags": [1, 2.5, True, None]}, "text", 42)

    def encode(self, value: Any) -> bytes:
        document = None if value is JSON.NULL else value
        _check(document)
        with suppress(ValueError):
            data = _ENCODER.encode(document).encode()
            if len(data) > MAX_VALUE_BYTES:
                raise too_large()
            return data
        raise InvalidValue(
            "JSON cannot hold NaN, infinities, lone surrogates or integers of thousands of digits"
        )

    def decode(self, data: bytes) -> Any:
        with suppress(ValueError, RecursionError):
            return json.loads(data.decode())
        raise self._undecodable()

    def coerced(self, value: Any, database: str) -> Any:
        if value is not JSON.NULL:
            _check(value, any_keys=True)
            with suppress(ValueError, TypeError):
                return json.loads(_ENCODER.encode(value))
        return value

    def canonical(self, value: Any) -> NoReturn:
        raise UnsupportedQuery("encrypted JSON cannot be compared; give the field its own column")


def _check(document: object, any_keys: bool = False) -> None:
    """Refuses, before any text is built, what would not come back or is sure to be too large."""
    level = [document]
    least_size = 0
    for _ in range(MAX_DEPTH + 1):
        below: list[object] = []
        for node in level:
            if isinstance(node, str | dict | list | tuple):
                least_size += len(node)
            elif isinstance(node, int):
                least_size += node.bit_length() // 4
            elif node is not None and not isinstance(node, float):
                raise wrong_type(node, "a JSON value")
            if least_size > MAX_VALUE_BYTES:
                raise too_large()
            if isinstance(node, dict):
                if not any_keys and not all(isinstance(key, str) for key in node):
                    raise lossy("a JSON object's keys would come back as str", "convert them")
                below += node.keys()
                below += node.values()
            elif isinstance(node, list | tuple):
                below += node
        if not below:
            return
        level = below
    raise InvalidValue(f"the JSON is nested more than {MAX_DEPTH} deep, or contains itself")
