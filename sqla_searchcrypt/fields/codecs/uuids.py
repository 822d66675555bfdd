"""Encodes UUIDs."""

from contextlib import suppress
from typing import Any
from uuid import UUID

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.codec import Codec, wrong_type

_MAX_SPELLING = 100
_PROBES = (
    "00000000-0000-0000-0000-000000000000",
    "3f2b8c1e-9d47-4a60-b5e3-7c0a1d94f628",
    "018f3c5a-7b2e-7d19-8a46-e0c95b3f1d72",
    "ffffffff-ffff-ffff-ffff-ffffffffffff",
)


class UuidCodec(Codec):
    """The UUID's 16 bytes, big-endian. Text comes back in lower case, with hyphens."""

    kind = "uuid"

    def __init__(self, as_uuid: bool) -> None:
        self._as_uuid = as_uuid
        self.python_type = UUID if as_uuid else str
        self.probes = tuple(map(self.python_type, _PROBES))

    def encode(self, value: Any) -> bytes:
        data = self.canonical(value)
        if data is None:
            raise InvalidValue("the text is not a UUID of 32 hex digits")
        return data

    def decode(self, data: bytes) -> UUID | str:
        if len(data) != 16:
            raise self._undecodable()
        value = UUID(bytes=data)
        return value if self._as_uuid else str(value)

    def canonical(self, value: Any) -> bytes | None:
        if isinstance(value, UUID):
            return value.bytes
        if not isinstance(value, str):
            raise wrong_type(value, "a UUID or its text")
        parsed = parse_uuid(value)
        return parsed.bytes if parsed else None


def parse_uuid(value: Any) -> UUID | None:
    """Returns `value` as a UUID, if it is one or spells one in any way that `uuid.UUID` reads."""
    if isinstance(value, UUID):
        return value
    if isinstance(value, str) and len(value) <= _MAX_SPELLING:
        with suppress(ValueError):
            return UUID(value)
    return None
