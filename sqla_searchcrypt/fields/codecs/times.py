"""Times of day and intervals."""

import re
from contextlib import suppress
from datetime import UTC, time, timedelta
from typing import Any

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.codec import Codec, lossy, wrong_type
from sqla_searchcrypt.fields.codecs.dates import check_offset
from sqla_searchcrypt.fields.codecs.scalars import unboxed

_MICROSECOND, _SECOND = timedelta(microseconds=1), timedelta(seconds=1)
_NAIVE = rb"\d\d:\d\d:\d\d\.\d{6}"
_AWARE = _NAIVE + rb"[+-]\d\d:\d\d(:\d\d)?"
_PROBES = (time(), time(6, 30), time(12, 0, 0, 500_000), time(23, 59, 59, 999_999))
_OFFSETS = 1 << 18
"""A bound on the seconds from the lowest UTC offset to the highest."""
_LIMIT = 1 << 63


class TimeCodec(Codec):
    """Encodes a time as `HH:MM:SS.ffffff`, and if aware the offset. This is also canonical.

    The rank is microseconds since midnight. If aware, it is those in UTC times 2**18, less the
    offset in seconds: as on PostgreSQL, one instant in two zones is two values.
    """

    python_type = time
    range_bits = 64

    def __init__(self, aware: bool) -> None:
        self._aware = aware
        self._layout = re.compile(_AWARE if aware else _NAIVE)
        self.kind = "time(tz)" if aware else "time"
        self.compares_as_is = not aware
        self.probes = tuple(probe.replace(tzinfo=UTC if aware else None) for probe in _PROBES)

    def encode(self, value: Any) -> bytes:
        return time.isoformat(self._checked(value), timespec="microseconds").encode()

    def decode(self, data: bytes) -> time:
        if self._layout.fullmatch(data):
            with suppress(ValueError):
                return time.fromisoformat(data.decode())
        raise self._undecodable()

    def canonical(self, value: Any) -> bytes:
        return self.encode(value)

    def comparable(self, value: Any) -> time | int:
        return self.rank(value) if self._aware else self._checked(value)

    def coerced(self, value: Any, database: str) -> Any:
        if isinstance(value, str):
            value = _parsed(value)
        if isinstance(value, time) and self._aware != (value.utcoffset() is not None):
            return value.replace(tzinfo=UTC if self._aware else None)
        return value

    coerced_for_search = coerced

    def bounds(self, value: Any) -> tuple[int, int]:
        clock = self._checked(value)
        rank = ((clock.hour * 60 + clock.minute) * 60 + clock.second) * 10**6 + clock.microsecond
        if (offset := clock.utcoffset()) is not None:
            rank = (rank - offset // _MICROSECOND) * _OFFSETS - offset // _SECOND
        return rank, rank

    def _checked(self, value: object) -> time:
        if isinstance(value, str):
            raise lossy("expected time, not str", "parse it first")
        if not isinstance(value, time):
            raise wrong_type(value, "time")
        check_offset(value, self._aware)
        return value


def _parsed(text: str) -> time:
    with suppress(ValueError):
        return time.fromisoformat(text)
    raise InvalidValue("the text is not a time in ISO 8601")


class IntervalCodec(Codec):
    """Microseconds as signed LE64, which is also the canonical form. They are the rank."""

    kind = "interval"
    python_type = timedelta
    range_bits = 64
    probes = tuple(n * _MICROSECOND for n in (0, 1, -1, 90 * 10**6, 86_400 * 10**6, -(10**15)))

    def encode(self, value: Any) -> bytes:
        data = self.canonical(value)
        if data is not None:
            return data
        if getattr(value, "nanoseconds", 0):
            raise lossy("the interval has nanoseconds", "round it")
        raise InvalidValue("the interval is longer than 2**63 microseconds, about 292,000 years")

    def decode(self, data: bytes) -> timedelta:
        if len(data) != 8:
            raise self._undecodable()
        return int.from_bytes(data, "little", signed=True) * _MICROSECOND

    def canonical(self, value: Any) -> bytes | None:
        floor, ceiling = self.bounds(value)
        return floor.to_bytes(8, "little", signed=True) if floor == ceiling else None

    def coerced(self, value: Any, database: str) -> Any:
        return self.bounds(value)[0] * _MICROSECOND if getattr(value, "nanoseconds", 0) else value

    def bounds(self, value: Any) -> tuple[int, int]:
        value = unboxed(value)
        if not isinstance(value, timedelta):
            raise wrong_type(value, "timedelta")
        floor = (value.days * 86_400 + value.seconds) * 10**6 + value.microseconds
        if floor >= _LIMIT:
            return _LIMIT - 1, _LIMIT
        if floor < -_LIMIT:
            return -_LIMIT - 1, -_LIMIT
        # pandas has intervals with nanoseconds.
        return floor, floor + bool(getattr(value, "nanoseconds", 0))
