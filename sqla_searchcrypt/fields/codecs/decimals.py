"""Encodes decimal numbers.

A value is stored in ASCII as a sign, digits padded with zeros on the left, `E`, and an exponent
of a sign and four digits: 12.5 in a Numeric(6, 2) is `+001250E-0002`. Each cell carries its
exponent, so a change of the column's scale can never move the point.

The canonical form has the same layout with no zeros at either end of the digits, `+125E-0001`,
and is `+0E+0000` for zero.
"""

import re
from abc import abstractmethod
from decimal import Decimal
from typing import Any

from sqla_searchcrypt.errors import InvalidValue, SchemaError
from sqla_searchcrypt.fields.codecs.codec import Codec, lossy
from sqla_searchcrypt.fields.codecs.exact import EXACT, Grid, as_decimal, rounded

MAX_DIGITS = 1000
_LAYOUT = re.compile(rb"[+-][0-9]+E[+-][0-9]{4}")
_PROBES = (0, 1, -1, 7, 42, -250, 1999, -27_315, 123_456_789)


class _DecimalCodec(Codec):
    def __init__(self, asdecimal: bool, limits: str) -> None:
        self._asdecimal = asdecimal
        self._limits = limits
        self.python_type = Decimal if asdecimal else float

    @abstractmethod
    def _fit(self, number: Decimal) -> Decimal | None:
        """Returns the equal number that the column would store, if there is one."""

    @abstractmethod
    def _width(self, digits: int) -> int:
        """Returns the width to which this many digits are padded."""

    def encode(self, value: Any) -> bytes:
        number = self._fit(as_decimal(value))
        if number is None:
            problem = f"the number does not fit the column, which holds {self._limits}"
            if self._fit(as_decimal(self.coerced(value, ""))) is not None:
                raise lossy(problem, "round it first")
            raise InvalidValue(f"{problem}; widen the column")
        if not self._comes_back(number):
            raise InvalidValue("the number would not come back as a float; use asdecimal=True")
        return _layout(number, self._width(len(number.as_tuple().digits)))

    def decode(self, data: bytes) -> Decimal | float:
        if not _LAYOUT.fullmatch(data):
            raise self._undecodable()
        return self._result(Decimal(data.decode()))

    def canonical(self, value: Any) -> bytes | None:
        number = self._fit(as_decimal(value))
        if number is None or not self._comes_back(number):
            return None
        return _layout(number.normalize(EXACT) if number else Decimal(0), width=1)

    def comparable(self, value: Any) -> Decimal | float:
        return self._result(as_decimal(value))

    def _result(self, number: Decimal) -> Decimal | float:
        return number if self._asdecimal else float(number)

    def _comes_back(self, number: Decimal) -> bool:
        return self._asdecimal or as_decimal(float(number)) == number


class FixedDecimalCodec(_DecimalCodec):
    """A Numeric with a scale: digits are padded to the precision, or to 38 without one.

    The rank is the number times 10**scale.
    """

    def __init__(self, precision: int | None, scale: int, asdecimal: bool = True) -> None:
        self._digits = 38 if precision is None else precision
        if not 1 <= self._digits <= MAX_DIGITS or abs(scale) > MAX_DIGITS:
            raise SchemaError(f"Numeric takes a precision and a scale of up to {MAX_DIGITS}")
        super().__init__(asdecimal, f"{self._digits} digits, {scale} of them decimals")
        self._scale = scale
        self.kind = f"decimal({precision or ''},{scale})"
        if precision is not None and precision <= 38:
            self.range_bits = 64 if precision <= 18 else 128
        highest = 10**self._digits - 1
        self._grid = Grid(-highest, highest, scale)
        self.probes = tuple(self._result(self._grid.at(n)) for n in _PROBES if abs(n) <= highest)

    def coerced(self, value: Any, database: str) -> Decimal:
        return rounded(as_decimal(value), self._scale)

    def bounds(self, value: Any) -> tuple[int, int]:
        if self.range_bits is None:
            return super().bounds(value)
        return self._grid.bounds(as_decimal(value))

    def _fit(self, number: Decimal) -> Decimal | None:
        floor, ceiling = self._grid.bounds(number)
        return self._grid.at(floor) if floor == ceiling else None

    def _width(self, digits: int) -> int:
        return self._digits


class FreeDecimalCodec(_DecimalCodec):
    """A Numeric without a scale: it keeps its exponent, and is padded to a multiple of 20 digits.

    It has at most `precision` digits before the point, and 1000 on either side.
    """

    kind = "decimal"

    def __init__(self, precision: int | None, asdecimal: bool = True) -> None:
        self._whole_digits = min(precision or MAX_DIGITS, MAX_DIGITS)
        super().__init__(
            asdecimal, f"{self._whole_digits} digits before the point and {MAX_DIGITS} after it"
        )
        samples = (Decimal(n).scaleb(-2, EXACT) for n in _PROBES)
        self.probes = tuple(self._result(n) for n in samples if self._fit(n) is not None)

    def canonical(self, value: Any) -> bytes | None:
        # Trailing zeros may take a search value past the limits while it equals a stored one.
        return super().canonical(as_decimal(value).normalize(EXACT))

    def _fit(self, number: Decimal) -> Decimal | None:
        exponent = number.as_tuple().exponent
        finite = isinstance(exponent, int) and exponent >= -MAX_DIGITS
        return number if finite and number.adjusted() < self._whole_digits else None

    def _width(self, digits: int) -> int:
        return digits + -digits % 20


def _layout(number: Decimal, width: int) -> bytes:
    negative, digits, exponent = number.as_tuple()
    padded = "".join(map(str, digits)).zfill(width)
    return f"{'-' if negative else '+'}{padded}E{exponent:+05d}".encode()
