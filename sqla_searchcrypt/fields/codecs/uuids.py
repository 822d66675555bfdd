"""UUIDs."""

import re
from typing import Any
from uuid import UUID

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.codec import Codec, wrong_type

_TEXT = re.compile(r"[0-9a-fA-F]{8}(-?[0-9a-fA-F]{4}){3}-?[0-9a-fA-F]{12}")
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
        if self._as_uuid or not isinstance(value, str):
            raise wrong_type(value, self.python_type.__name__)
        return UUID(value).bytes if _TEXT.fullmatch(value) else None
