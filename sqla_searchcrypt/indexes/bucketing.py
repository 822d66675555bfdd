"""Cuts the values of an ordered type into buckets of one width."""

from __future__ import annotations

import math
import struct
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction

from sqla_searchcrypt.crypto.range_terms import WIDTHS
from sqla_searchcrypt.errors import InvalidValue, SchemaError
from sqla_searchcrypt.fields.codecs import Codec

Width = int | float | Decimal | timedelta

_DAY, _MICROSECOND = timedelta(days=1), timedelta(microseconds=1)
# By a codec's kind: the time between neighbouring ranks, and how far from rank 0 a value can be.
_CLOCKS = {
    "date": (_DAY, 3_000_000 * _DAY),
    "datetime": (_MICROSECOND, 3_000_000 * _DAY),
    "datetime(tz)": (_MICROSECOND, 3_000_000 * _DAY),
    "time": (_MICROSECOND, _DAY),
    "interval": (_MICROSECOND, (2**63 - 1) * _MICROSECOND),
}
_BEYOND_ALL_NUMBERS = 10**40
_INFINITY_RANK = 0x7FF << 52


class Bucketing:
    """Numbers the buckets: bucket 0 starts at rank 0, and each has `width` ranks."""

    def __init__(self, width: int | Fraction, bits: int) -> None:
        self.width = width
        self.bits = bits
        """The number of bits that holds the number of any bucket."""

    def bucket(self, rank: int) -> int:
        return rank // self.width


class FloatBucketing(Bucketing):
    """Numbers the buckets of floats, whose ranks are uneven, by a `width` between values."""

    def bucket(self, rank: int) -> int:
        limit = 1 << self.bits - 1
        if abs(rank) >= _INFINITY_RANK:
            return limit - 1 if rank > 0 else -limit
        value = math.copysign(struct.unpack("<d", struct.pack("<q", abs(rank)))[0], rank)
        return max(-limit, min(Fraction(value) // self.width, limit - 1))


def bucketing_for(codec: Codec, width: Width) -> Bucketing:
    if codec.kind == "time(tz)":
        raise SchemaError("a Time with a timezone cannot have buckets; drop bucket=, or use Scan()")
    if codec.kind in _CLOCKS:
        tick, span = _CLOCKS[codec.kind]
        if not isinstance(width, timedelta) or width % tick:
            raise SchemaError("bucket takes a timedelta here, of whole days for a Date")
        return _evenly(width // tick, span // tick)
    if not isinstance(width, timedelta):
        # By its text, so that 0.1 is a tenth.
        number = Decimal(str(width))
        if codec.kind == "float":
            return FloatBucketing(Fraction(number), 64)
        with suppress(InvalidValue):
            return _evenly(codec.rank(number), codec.bounds(_BEYOND_ALL_NUMBERS)[0])
    raise SchemaError("bucket takes a number that the column can hold")


def width_of(codec: Codec, ranks: int) -> Width | None:
    """Returns the `bucket` that spans this many ranks, unless that depends on where it lies."""
    if codec.kind in _CLOCKS:
        return ranks * _CLOCKS[codec.kind][0]
    if codec.kind in ("float", "time(tz)"):
        return None
    scale = int(codec.kind.rstrip(")").split(",")[1]) if "," in codec.kind else 0
    return Decimal(f"{ranks}E{-scale}") if scale else ranks


def _evenly(width: int, highest_rank: int) -> Bucketing:
    needed = (highest_rank // width).bit_length() + 1
    return Bucketing(width, next(bits for bits in WIDTHS if bits >= needed))
