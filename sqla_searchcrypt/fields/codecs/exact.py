"""Exact arithmetic on numbers of any type, whatever the thread's decimal context."""

from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, ROUND_FLOOR, Context, Decimal
from numbers import Integral
from typing import Any

from sqla_searchcrypt.fields.codecs.codec import not_a_number, wrong_type

EXACT = Context(prec=MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX, clamp=0, traps=[])

# Beyond every column's range, and converting an integer takes time quadratic in its length.
_MAX_INTEGER_BITS = 40_000


def is_integer(value: object) -> bool:
    """True for NumPy's integers too, but not for a bool."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def as_decimal(value: Any) -> Decimal:
    """A number as a Decimal. A float stands for its shortest repr, so 0.1 is one tenth."""
    if isinstance(value, Decimal):
        number = value
    elif isinstance(value, float):
        number = Decimal(float.__repr__(value))
    elif not is_integer(value):
        raise wrong_type(value, "a number")
    elif int(value).bit_length() > _MAX_INTEGER_BITS:
        number = Decimal("Infinity" if value > 0 else "-Infinity")
    else:
        number = Decimal(int(value))
    if number.is_nan():
        raise not_a_number()
    return number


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
