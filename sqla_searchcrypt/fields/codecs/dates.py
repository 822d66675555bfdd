"""Dates and datetimes."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import total_ordering
from typing import Any

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.codec import Codec, lossy, wrong_type
from sqla_searchcrypt.fields.codecs.scalars import unboxed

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
    """Encodes a date as `YYYY-MM-DD`, which is also canonical. The rank is days since 1970."""

    kind = "date"
    python_type = date
    range_bits = 32
    probes = tuple(probe.date() for probe in _PROBES)
    _layout = re.compile(_DATE)

    def encode(self, value: Any) -> bytes:
        data = self.canonical(value)
        if data is None:
            raise lossy("the datetime's time of day would be lost", "pass its date()")
        return data

    def decode(self, data: bytes) -> date:
        if self._layout.fullmatch(data):
            with suppress(ValueError):
                return date.fromisoformat(data.decode())
        raise self._undecodable()

    def canonical(self, value: Any) -> bytes | None:
        day, is_later = _day(value)
        return None if is_later else date.isoformat(day).encode()

    def comparable(self, value: Any) -> Any:
        day, is_later = _day(value)
        return _During(day) if is_later else day

    def coerced(self, value: Any, database: str) -> date:
        return _day(self.coerced_for_search(value, database))[0]

    def coerced_for_search(self, value: Any, database: str) -> datetime:
        return _naive(_parsed(value), database)

    def bounds(self, value: Any) -> tuple[int, int]:
        day, is_later = _day(value)
        days = day.toordinal() - _EPOCH_DAY
        return days, days + is_later


class DateTimeCodec(Codec):
    """Encodes `YYYY-MM-DDTHH:MM:SS.ffffff`, and if aware the offset, `+HH:MM` or `+HH:MM:SS`.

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

    def coerced(self, value: Any, database: str) -> datetime:
        moment = _parsed(value)
        if getattr(moment, "nanosecond", 0) > 0:
            moment = datetime.combine(moment.date(), moment.timetz())
        return self.coerced_for_search(moment, database)

    def coerced_for_search(self, value: Any, database: str) -> datetime:
        moment = _parsed(value)
        if not self._aware:
            return _naive(moment, database)
        return moment.replace(tzinfo=UTC) if moment.utcoffset() is None else moment

    def _checked(self, value: object) -> datetime:
        moment = _moment(value)
        if getattr(moment, "nanosecond", 0):
            raise lossy("the datetime has nanoseconds", "round it")
        check_offset(moment, self._aware)
        return moment


@total_ordering
@dataclass(frozen=True)
class _During:
    """A moment after the midnight that `day` stands for: it sorts between two dates."""

    day: date

    def __lt__(self, other: date) -> bool:
        return self.day < other


def check_offset(value: datetime | time, aware: bool) -> None:
    offset = value.utcoffset()
    if aware and offset is None:
        raise lossy("the value is naive, but the column is aware", "give it a time zone")
    if not aware and offset is not None:
        raise lossy("the value is aware, but the column is naive", "drop its time zone")
    if offset and offset.microseconds:
        raise InvalidValue("the UTC offset must be a whole number of seconds")


def _moment(value: object) -> datetime:
    """Returns a value as a datetime, in which a date stands for its midnight."""
    if type(value) is datetime:
        return value
    value = unboxed(value)
    if isinstance(value, str):
        raise lossy("expected a date or datetime, not str", "parse it first")
    if not isinstance(value, date):
        raise wrong_type(value, "a date or datetime")
    if value != value:
        raise InvalidValue("NaT is no date; use None for a missing value")
    return value if isinstance(value, datetime) else datetime.combine(value, time())


def _day(value: object) -> tuple[date, bool]:
    """Returns the date, and whether the value is later than its midnight."""
    if type(value) is date:
        return value, False
    moment = _moment(value)
    check_offset(moment, aware=False)
    return moment.date(), moment.time() != time() or bool(getattr(moment, "nanosecond", 0))


def _parsed(value: object) -> datetime:
    if not isinstance(value, str):
        return _moment(value)
    with suppress(ValueError):
        return datetime.fromisoformat(value)
    raise InvalidValue("the text is not a date or datetime in ISO 8601")


def _naive(moment: datetime, database: str) -> datetime:
    """Drops a value's offset. PostgreSQL first converts to its session's zone, taken to be UTC."""
    offset = moment.utcoffset()
    with suppress(OverflowError):
        naive = moment.replace(tzinfo=None)
        return naive - offset if offset and database == "postgresql" else naive
    raise InvalidValue("in UTC the datetime is outside the years 1 to 9999")
