"""Adds up gathered ciphertexts, and gives the result the type that the database would."""

from __future__ import annotations

import decimal
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

from sqlalchemy import BigInteger, Float, Integer, Numeric
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.readers import as_text, from_hex
from sqla_searchcrypt.sql.types.protected import CiphertextType

NUMBERS = (int, bool, float, Decimal, timedelta)

_CELL = re.compile(r"([0-9A-Fa-f]+);")
_EXACT = decimal.Context(prec=decimal.MAX_PREC, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


@dataclass(frozen=True)
class Total:
    field: Field
    averages: bool
    is_distinct: bool
    database: str
    plain_type: TypeEngine[Any]
    result_type: TypeEngine[Any] | None

    @property
    def is_typed(self) -> bool:
        """`sum` takes the column's type, and `avg` has none unless it is given one."""
        return isinstance(self.result_type, CiphertextType)

    def read(self, gathered: Sequence[Any], row: Row) -> list[Any]:
        return [self._total(self._values(as_text(group))) for group in gathered]

    def _values(self, gathered: str) -> list[Any]:
        count, _, listed = gathered.partition(":")
        cells = _CELL.findall(listed)
        if count != str(len(cells)):
            raise UnsupportedQuery(
                f"{self.field.label}: the server cut short the list of values to add up. Raise its"
                " max_allowed_packet and group_concat_max_len, or sum fewer rows in each group"
            )
        values = from_hex(self.field, cells)
        return list(dict.fromkeys(values)) if self.is_distinct else values

    def _total(self, values: list[Any]) -> Any:
        if not values:
            return None
        count = len(values) if self.averages else 1
        if isinstance(values[0], timedelta):
            return sum(values, timedelta()) / count
        if isinstance(values[0], float):
            is_finite = all(map(math.isfinite, values))
            return self.like_results((math.fsum if is_finite else sum)(values) / count)
        with decimal.localcontext(_EXACT):
            total = Decimal(sum(values))
            if not self.averages:
                return self.like_results(total)
            if self.database == "sqlite" or not total.is_finite():
                return self.like_results(float(total) / count)
            return self.like_results(_divided(total, count, self._scale_of_mean(total, count)))

    def _scale_of_mean(self, total: Decimal, count: int) -> int:
        scale = max(0, -int(total.as_tuple().exponent))
        if self.database == "mysql":
            return scale + 4
        # PostgreSQL keeps 16 significant digits, which it counts in groups of four.
        (high, first), (low, second) = _leading_group(total), _leading_group(Decimal(count))
        return max(scale, 16 - 4 * (high - low - (first <= second)))

    def like_results(self, number: Any) -> Any:
        if not isinstance(number, (int, float, Decimal)):
            return number
        declared = self.plain_type if self.is_typed else self.result_type
        if isinstance(declared, (Numeric, Float)):
            return self._decimal(number, declared) if declared.asdecimal else float(number)
        if isinstance(self.plain_type, Float) or (self.averages and self.database == "sqlite"):
            return float(number)
        narrow = isinstance(self.plain_type, Integer) and not isinstance(
            self.plain_type, BigInteger
        )
        stays_int = self.database == "sqlite" or (self.database == "postgresql" and narrow)
        if stays_int and not self.averages:
            return int(number) if number == int(number) else float(number)
        return Decimal(str(number))

    def _decimal(self, number: Any, declared: Numeric[Any] | Float[Any]) -> Decimal:
        exact, scale = Decimal(str(number)), declared.scale
        # SQLAlchemy rounds SQLite's numbers to the type's scale, and MySQL pads with zeros.
        if scale is None or not exact.is_finite() or self.database == "postgresql":
            return exact
        scaled = Decimal(f"{exact:.{scale}f}")
        return scaled if self.database == "sqlite" or scaled == exact else exact


def _leading_group(number: Decimal) -> tuple[int, int]:
    """The place and the value of the first digit in base 10,000."""
    place = number.adjusted() // 4 if number else 0
    return place, int(abs(number).scaleb(-4 * place))


def _divided(total: Decimal, count: int, scale: int) -> Decimal:
    """Halves round away from zero."""
    digits = int(abs(Fraction(total)) * 10**scale / count + Fraction(1, 2))
    return Decimal(-digits if total < 0 else digits).scaleb(-scale)
