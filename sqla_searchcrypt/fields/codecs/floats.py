"""Encodes floating-point numbers."""

import math
import struct
from decimal import Decimal
from typing import Any

from sqla_searchcrypt.fields.codecs.codec import Codec, lossy, not_a_number
from sqla_searchcrypt.fields.codecs.exact import as_decimal, is_integer
from sqla_searchcrypt.fields.codecs.scalars import unboxed

_DOUBLE = struct.Struct("<d")
_PROBES = (0.0, 1.0, -1.0, 0.1, 2.5, -273.15, 1234.5678, 1e-9, 6.02214076e23)


class FloatCodec(Codec):
    """A little-endian IEEE double, as in CipherSweet. Infinities are values; NaN is refused.

    The canonical form of -0.0 is that of 0.0. The rank is the magnitude's 63 bits as an integer,
    with the number's sign.
    """

    kind = "float"
    range_bits = 64

    def __init__(self, asdecimal: bool = False) -> None:
        self._asdecimal = asdecimal
        self.python_type = Decimal if asdecimal else float
        self.probes = tuple(map(as_decimal, _PROBES)) if asdecimal else _PROBES

    def encode(self, value: Any) -> bytes:
        if isinstance(value, Decimal) and not self._asdecimal:
            raise lossy("expected float, not Decimal", "convert it with float()")
        below, above = _neighbours(value)
        is_decimal = isinstance(value, Decimal | str)
        if below != above or (is_decimal and as_decimal(below) != as_decimal(value)):
            raise lossy("a double cannot hold the number exactly", "round it with float()")
        return _DOUBLE.pack(below)

    def decode(self, data: bytes) -> float | Decimal:
        if len(data) != _DOUBLE.size:
            raise self._undecodable()
        value: float = _DOUBLE.unpack(data)[0]
        return Decimal(repr(value)) if self._asdecimal else value

    def canonical(self, value: Any) -> bytes | None:
        below, above = _neighbours(value)
        return _DOUBLE.pack(below or 0.0) if below == above else None

    def comparable(self, value: Any) -> float | Decimal:
        below, above = _neighbours(value)
        return self.native(below) if below == above else as_decimal(value)

    def coerced(self, value: Any, database: str) -> Any:
        if isinstance(value, float):
            return value
        number = as_decimal(value)
        nearest = float(number)
        return value if math.isinf(nearest) and number.is_finite() else nearest

    def bounds(self, value: Any) -> tuple[int, int]:
        below, above = _neighbours(value)
        return _rank(below), _rank(above)

    def _member(self, canonical: bytes) -> float:
        return float(self.decode(canonical))


def _neighbours(value: Any) -> tuple[float, float]:
    """Returns the doubles at or below, and at or above, a number."""
    value = unboxed(value)
    if isinstance(value, float):
        if math.isnan(value):
            raise not_a_number()
        return value, value
    number = as_decimal(value)
    nearest = float(number)
    if is_integer(value):
        value = int(value)
        too_low, too_high = nearest < value, nearest > value
    elif nearest == 0 or math.isinf(nearest):
        too_low, too_high = as_decimal(nearest) < number, as_decimal(nearest) > number
    else:
        # Databases compare a decimal with a double as a double, so Decimal("0.1") finds 0.1.
        too_low = too_high = False
    return (
        math.nextafter(nearest, -math.inf) if too_high else nearest,
        math.nextafter(nearest, math.inf) if too_low else nearest,
    )


def _rank(value: float) -> int:
    magnitude = int.from_bytes(_DOUBLE.pack(abs(value)), "little")
    return -magnitude if value < 0 else magnitude
