"""Cuts the values of an ordered type into buckets of one width."""

from __future__ import annotations

import math
import struct
from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction

from sqla_searchcrypt.crypto.range_terms import WIDTHS
from sqla_searchcrypt.errors import InvalidValue, SchemaError
from sqla_searchcrypt.fields.codecs import Codec

Width = int | float | Decimal | timedelta

# The time between neighbouring ranks.
_TICKS: dict[type, timedelta] = {date: timedelta(days=1), datetime: timedelta(microseconds=1)}
# No date is further from 1970.
_ALL_TIME = timedelta(days=3_000_000)
_BEYOND_ALL_NUMBERS = 10**40
_INFINITY_RANK = 0x7FF << 52


class Bucketing:
    """Numbers the buckets: bucket 0 starts at rank 0, and each has `width` ranks."""

    def __init__(self, width: int | Fraction, bits: int) -> None:
        self.width = width
        self.bits = bits
        """Enough for the number of any bucket."""

    def bucket(self, rank: int) -> int:
        return rank // self.width


class FloatBucketing(Bucketing):
    """Floats' ranks are not evenly spaced, so here `width` is a distance between values."""

    def bucket(self, rank: int) -> int:
        limit = 1 << self.bits - 1
        if abs(rank) >= _INFINITY_RANK:
            return limit - 1 if rank > 0 else -limit
        value = math.copysign(struct.unpack("<d", struct.pack("<q", abs(rank)))[0], rank)
        return max(-limit, min(Fraction(value) // self.width, limit - 1))


def bucketing_for(codec: Codec, width: Width) -> Bucketing:
    if tick := _TICKS.get(codec.python_type):
        if not isinstance(width, timedelta) or width % tick:
            raise SchemaError("bucket takes a timedelta here, of whole days for a Date")
        return _evenly(width // tick, _ALL_TIME // tick)
    if not isinstance(width, timedelta):
        # By its text, so that 0.1 is a tenth.
        number = Decimal(str(width))
        if codec.kind == "float":
            return FloatBucketing(Fraction(number), 64)
        with suppress(InvalidValue):
            return _evenly(codec.rank(number), codec.bounds(_BEYOND_ALL_NUMBERS)[0])
    raise SchemaError("bucket takes a number that the column can hold")


def width_of(codec: Codec, ranks: int) -> Width | None:
    """The `bucket` that spans this many ranks, unless that depends on where it lies."""
    if tick := _TICKS.get(codec.python_type):
        return ranks * tick
    if codec.kind == "float":
        return None
    scale = int(codec.kind.rstrip(")").split(",")[1]) if "," in codec.kind else 0
    return Decimal(f"{ranks}E{-scale}") if scale else ranks


def _evenly(width: int, highest_rank: int) -> Bucketing:
    needed = (highest_rank // width).bit_length() + 1
    return Bucketing(width, next(bits for bits in WIDTHS if bits >= needed))
