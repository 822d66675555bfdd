"""Computes exactly with numbers of any type, whatever the thread's decimal context."""

import re
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, ROUND_FLOOR, ROUND_HALF_UP, Context, Decimal
from numbers import Integral
from typing import Any

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.codec import not_a_number, wrong_type
from sqla_searchcrypt.fields.codecs.scalars import unboxed

EXACT = Context(prec=MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX, clamp=0, traps=[])

# Beyond every column's range, and converting an integer takes time quadratic in its length.
_MAX_INTEGER_BITS = 40_000
_MAX_DIGITS = 12_000
# Decimal() itself also reads underscores and other scripts' digits, which databases do not.
_NUMERAL = re.compile(r" *[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,9})? *", re.ASCII)


def is_integer(value: object) -> bool:
    """Tells whether a value is an integer, as NumPy's are, but not a bool or a timedelta64."""
    is_interval = getattr(getattr(value, "dtype", None), "kind", None) == "m"
    return isinstance(value, Integral) and not isinstance(value, bool) and not is_interval


def is_flag(value: object) -> bool:
    return isinstance(unboxed(value), bool)


def as_decimal(value: Any) -> Decimal:
    """Converts a number or its text to a Decimal. A float stands for its shortest repr."""
    value = unboxed(value)
    if isinstance(value, Decimal):
        number = value
    elif isinstance(value, float):
        number = Decimal(float.__repr__(value))
    elif isinstance(value, str):
        if len(value) > _MAX_DIGITS or not _NUMERAL.fullmatch(value):
            raise InvalidValue("expected a number, but the text does not spell one")
        number = Decimal(value)
    elif not is_integer(value):
        raise wrong_type(value, "a number")
    elif int(value).bit_length() > _MAX_INTEGER_BITS:
        number = Decimal("Infinity" if value > 0 else "-Infinity")
    else:
        number = Decimal(int(value))
    if number.is_nan():
        raise not_a_number()
    return number


def rounded(number: Decimal, scale: int, rounding: str = ROUND_HALF_UP) -> Decimal:
    """Rounds to `scale` decimals.

    By default halves go away from zero, as they do on the servers.
    """
    if not number.is_finite() or number.adjusted() > _MAX_DIGITS:
        return number
    return number.quantize(Decimal(1).scaleb(-scale, EXACT), rounding, EXACT)


class Grid:
    """The multiples of 10**-scale from `lowest` to `highest`, ranked by their multiplier."""

    def __init__(self, lowest: int, highest: int, scale: int = 0) -> None:
        self._lowest, self._highest, self._scale = lowest, highest, scale
        self._first, self._last, self._step = self.at(lowest), self.at(highest), self.at(1)

    def at(self, rank: int) -> Decimal:
        return Decimal(rank).scaleb(-self._scale, EXACT)

    def bounds(self, number: Decimal) -> tuple[int, int]:
        # Compared first, so that 1e999999999 is never written out.
        if number > self._last:
            return self._highest, self._highest + 1
        if number < self._first:
            return self._lowest - 1, self._lowest
        below = number.quantize(self._step, ROUND_FLOOR, EXACT)
        floor = int(below.scaleb(self._scale, EXACT))
        return floor, floor if below == number else floor + 1
