"""Dates and datetimes."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone
from typing import Any

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.codec import Codec, wrong_type

_EPOCH = datetime(1970, 1, 1)
_EPOCH_DAY = _EPOCH.toordinal()
_MICROSECOND = timedelta(microseconds=1)
_DATE = rb"\d{4}-\d\d-\d\d"
_NAIVE = _DATE + rb"T\d\d:\d\d:\d\d\.\d{6}"
_AWARE = _NAIVE + rb"[+-]\d\d:\d\d(:\d\d)?"
_PROBES = (
    datetime(1970, 1, 1),
    datetime(1931, 7, 14, 6, 30),
    datetime(1990, 1, 2, 3, 4, 5),
    datetime(2000, 2, 29, 12, 0, 0, 500_000),
    datetime(2024, 12, 31, 23, 59, 59, 999_999),
)
_PROBE_OFFSETS = (0, -300, 330, 60, -720)


class DateCodec(Codec):
    """`YYYY-MM-DD` in ASCII, which is also the canonical form. The rank is days since 1970."""

    kind = "date"
    python_type = date
    range_bits = 32
    probes = tuple(probe.date() for probe in _PROBES)
    _layout = re.compile(_DATE)

    def encode(self, value: Any) -> bytes:
        return date.isoformat(_date(value)).encode()

    def decode(self, data: bytes) -> date:
        if self._layout.fullmatch(data):
            with suppress(ValueError):
                return date.fromisoformat(data.decode())
        raise self._undecodable()

    def canonical(self, value: Any) -> bytes:
        return self.encode(value)

    def bounds(self, value: Any) -> tuple[int, int]:
        days = _date(value).toordinal() - _EPOCH_DAY
        return days, days


class DateTimeCodec(Codec):
    """`YYYY-MM-DDTHH:MM:SS.ffffff` in ASCII, and if aware the offset, `+HH:MM` or `+HH:MM:SS`.

    The offset comes back, but not the name of its zone. The rank is microseconds since 1970, in
    UTC if aware, and the canonical form is the rank as signed LE64.
    """

    python_type = datetime
    range_bits = 64

    def __init__(self, aware: bool) -> None:
        self._aware = aware
        self._epoch = _EPOCH.replace(tzinfo=UTC) if aware else _EPOCH
        self._layout = re.compile(_AWARE if aware else _NAIVE)
        self.kind = "datetime(tz)" if aware else "datetime"
        self.probes = tuple(
            probe.replace(tzinfo=timezone(timedelta(minutes=offset)) if aware else None)
            for probe, offset in zip(_PROBES, _PROBE_OFFSETS, strict=True)
        )

    def encode(self, value: Any) -> bytes:
        return datetime.isoformat(self._checked(value), timespec="microseconds").encode()

    def decode(self, data: bytes) -> datetime:
        if self._layout.fullmatch(data):
            with suppress(ValueError):
                return datetime.fromisoformat(data.decode())
        raise self._undecodable()

    def canonical(self, value: Any) -> bytes:
        return self.rank(value).to_bytes(8, "little", signed=True)

    def bounds(self, value: Any) -> tuple[int, int]:
        # The base class's subtraction: a subclass's may overflow or count in floats.
        microseconds = datetime.__sub__(self._checked(value), self._epoch) // _MICROSECOND
        return microseconds, microseconds

    def _checked(self, value: object) -> datetime:
        if not isinstance(value, datetime):
            raise wrong_type(value, "datetime")
        # pandas has datetimes with nanoseconds, and NaT, whose nanosecond is NaN.
        if getattr(value, "nanosecond", 0) != 0:
            raise InvalidValue("the datetime is NaT or has nanoseconds; use None, or round it")
        offset = value.utcoffset()
        if self._aware and offset is None:
            raise InvalidValue("the datetime is naive, but the column is aware; give it a tzinfo")
        if not self._aware and offset is not None:
            raise InvalidValue(
                "the datetime is aware, but the column is naive; use DateTime(timezone=True)"
            )
        if offset and offset.microseconds:
            raise InvalidValue("the datetime's UTC offset must be a whole number of seconds")
        return value


def _date(value: object) -> date:
    if not isinstance(value, date) or isinstance(value, datetime):
        raise wrong_type(value, "date")
    return value
