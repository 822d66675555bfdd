"""Exact decimal arithmetic, and the conversions between the kinds of numbers."""

from __future__ import annotations

import decimal
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.evaluate.errors import OVERFLOW, EvaluationError
from sqla_searchcrypt.sql.evaluate.expressions import ClientExpr, Operation, Values, mapped
from sqla_searchcrypt.sql.evaluate.sql_types import SqlType

EXACT = decimal.Context(
    prec=decimal.MAX_PREC, rounding=decimal.ROUND_HALF_UP, Emax=200_000, Emin=-200_000
)
INT64 = range(-(2**63), 2**63)
MAX_SCALE = {"mysql": 30, "mariadb": 38}
DIVISION_DIGITS = 4
"""The default of MySQL's `div_precision_increment`."""

_MAX_EXPONENT = 16_383
_ONE = Decimal(1)


def as_decimal(number: Any) -> Decimal:
    """Returns a number as the decimal kind represents it. A float stands for its `repr`."""
    value = Decimal(repr(float(number)) if isinstance(number, float) else number)
    if not value.is_finite():
        raise UnsupportedQuery("a decimal that is NaN or infinite cannot meet an encrypted value")
    if abs(value.adjusted()) > _MAX_EXPONENT:
        raise EvaluationError(OVERFLOW)
    # The sum has no positive exponent and no negative zero.
    return EXACT.add(value, 0)


def as_float(number: Any) -> float:
    """Returns the nearest float, and fails where a decimal is too large to have one."""
    value = float(number)
    if value - value and not isinstance(number, float):
        raise EvaluationError(OVERFLOW)
    return value


def on_sqlite(number: Decimal) -> Any:
    """Returns the int or float that a NUMERIC column holds, unless that would lose digits."""
    if number == number.to_integral_value() and INT64.start < number < INT64.stop:
        return int(number)
    nearest = float(number)
    return nearest if Decimal(repr(nearest)) == number else number


def scale_of(number: Decimal | int) -> int:
    """Returns how many digits a number has after the point."""
    return max(0, -int(Decimal(number).as_tuple().exponent))


def rounded(number: Decimal | int, scale: int) -> Decimal:
    """Rounds to `scale` digits after the point, with halves away from zero."""
    return EXACT.add(EXACT.quantize(number, _ONE.scaleb(-scale, EXACT)), 0)


def truncated_quotient(dividend: Decimal | int, divisor: Decimal | int, scale: int) -> Decimal:
    """Divides, and drops all digits past `scale`."""
    return EXACT.scaleb(EXACT.divide_int(EXACT.scaleb(dividend, scale), divisor), -scale)


def rounded_quotient(dividend: Decimal | int, divisor: Decimal | int, scale: int) -> Decimal:
    """Divides, and rounds to `scale` digits after the point."""
    return rounded(truncated_quotient(dividend, divisor, scale + 1), scale)


def postgresql_quotient(dividend: Decimal | int, divisor: Decimal | int) -> Decimal:
    """Divides to at least 16 significant digits, which PostgreSQL counts in groups of four."""
    (high, first), (low, second) = _leading_group(dividend), _leading_group(divisor)
    scale = max(16 - 4 * (high - low - (first <= second)), scale_of(dividend), scale_of(divisor))
    return rounded_quotient(dividend, divisor, min(scale, 1000))


def _leading_group(number: Decimal | int) -> tuple[int, int]:
    """Returns the place and the value of the first digit in base 10,000."""
    place = Decimal(number).adjusted() // 4 if number else 0
    return place, abs(int(EXACT.scaleb(number, -4 * place)))


def mysql_quotient(dividend: Decimal | int, divisor: Decimal | int, has_scale: bool) -> Decimal:
    """Divides to whole groups of nine digits, which MySQL rounds only when it shows them.

    Without a scale in the type nothing can round later, so the quotient is rounded here.
    """
    first, second = scale_of(dividend), scale_of(divisor)
    groups = max(-(-first // 9) - (-second // 9), -(-(first + second + DIVISION_DIGITS) // 9))
    quotient = truncated_quotient(dividend, divisor, 9 * groups)
    return quotient if has_scale else rounded(quotient, first + DIVISION_DIGITS)


class Mean(Decimal):
    """An average on MySQL, which divides afresh in floating point where it needs a float."""

    as_float: float

    def __float__(self) -> float:
        return self.as_float


def as_shown(type_: SqlType, values: Values) -> Values:
    """Rounds off the digits that MySQL computes with but does not show."""
    if not type_.unrounded or type_.scale is None:
        return values
    function: Any = round if type_.kind == "float" else rounded
    return mapped(lambda value: function(value, type_.scale), [values])


def shown(number: ClientExpr) -> ClientExpr:
    """Returns the node that gives a number `as_shown`."""

    def choose(type_: SqlType) -> tuple[SqlType, Callable[[Values], Values]]:
        return replace(type_, unrounded=False), partial(as_shown, type_)

    return Operation(choose, number) if number.type.unrounded or number.type.late else number


def settled(number: ClientExpr) -> ClientExpr:
    """Returns a number as it is shown, and of its type's kind whatever the parameters are."""
    number = shown(number)
    if number.type.late is None:
        return number
    expected = replace(number.type, late=None)
    convert = {"decimal": as_decimal, "float": as_float}.get(expected.kind)

    def choose(type_: SqlType) -> tuple[SqlType, Callable[[Values], Values]]:
        if type_.kind == expected.kind:
            return expected, lambda values: values
        if convert is None or type_.kind == "float":
            raise UnsupportedQuery(
                f"a parameter makes a number {type_.kind} where its type says {expected.kind};"
                " give the parameter the type of its value"
            )
        return expected, lambda values: mapped(convert, [values])

    return Operation(choose, number)
