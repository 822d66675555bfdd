"""Integers and booleans."""

import struct
from decimal import ROUND_HALF_EVEN, ROUND_HALF_UP, Decimal
from typing import Any

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.codec import Codec, lossy, wrong_type
from sqla_searchcrypt.fields.codecs.exact import Grid, as_decimal, is_flag, rounded
from sqla_searchcrypt.fields.codecs.scalars import unboxed

_LE64 = struct.Struct("<q")
_pack, _unpack = _LE64.pack, _LE64.unpack
_SIGNED_LIMIT = 1 << 63


class IntegerCodec(Codec):
    """Encodes an integer of any width as signed LE64, like CipherSweet. It is its own rank.

    An unsigned type only raises the upper limit, so that its cells are those of the signed type.
    From 2**63 on they need a ninth byte.
    """

    python_type = int

    def __init__(self, bits: int, unsigned: bool = False) -> None:
        self.kind = "int" if bits == 64 else f"int({bits})"
        self.range_bits = bits
        self.unsigned = unsigned
        half = 1 << bits - 1
        self._lowest, self._highest = -half, (2 * half if unsigned else half) - 1
        self._grid = Grid(self._lowest, self._highest)
        samples = (0, 1, -1, 7, 42, -100, 127, 1990, -32_768, 123_456_789, 2**53 + 1)
        self.probes = tuple(n for n in samples if -half <= n < half)

    def encode(self, value: Any) -> bytes:
        data = self.canonical(value)
        if data is not None:
            return data
        if self._lowest < _exactly(value) < self._highest:
            raise lossy("the number is not whole", "round it first")
        raise InvalidValue(
            f"the integer is outside the column's {self.range_bits}-bit range, "
            f"{0 if self.unsigned else self._lowest} to {self._highest}"
        )

    def decode(self, data: bytes) -> int:
        if len(data) == 8:
            value: int = _unpack(data)[0]
            return value
        if self.unsigned and len(data) == 9:
            return int.from_bytes(data, "little")
        raise self._undecodable()

    def canonical(self, value: Any) -> bytes | None:
        if not (type(value) is int and self._lowest <= value <= self._highest):
            value, ceiling = self.bounds(value)
            if value != ceiling:
                return None
        return _pack(value) if value < _SIGNED_LIMIT else value.to_bytes(9, "little")

    def comparable(self, value: Any) -> int | Decimal:
        floor, ceiling = self.bounds(value)
        return floor if floor == ceiling else _exactly(value)

    def coerced(self, value: Any, database: str) -> Any:
        if type(value) is int or is_flag(value):
            return int(value)
        # PostgreSQL rounds a double as C does. MariaDB and MySQL are sent it as a double too.
        is_double = isinstance(unboxed(value), float)
        return rounded(_exactly(value), 0, ROUND_HALF_EVEN if is_double else ROUND_HALF_UP)

    def coerced_for_search(self, value: Any, database: str) -> Any:
        return int(value) if is_flag(value) else value

    def rank(self, value: Any) -> int:
        if type(value) is int and self._lowest <= value <= self._highest:
            return value
        return super().rank(value)

    def bounds(self, value: Any) -> tuple[int, int]:
        if type(value) is int and self._lowest <= value <= self._highest:
            return value, value
        return self._grid.bounds(_exactly(value))

    def _member(self, canonical: bytes) -> int:
        return self.decode(canonical)


def _exactly(value: Any) -> Decimal:
    value = unboxed(value)
    if isinstance(value, bool):
        raise lossy("expected an integer, not bool", "convert it with int()")
    # Past 2**53 a float's shortest repr is another integer than the one that it equals.
    return as_decimal(Decimal.from_float(value) if isinstance(value, float) else value)


class BooleanCodec(Codec):
    """One byte, 1 for false and 2 for true, as in CipherSweet."""

    kind = "bool"
    python_type = bool
    probes = (False, True)

    def encode(self, value: Any) -> bytes:
        if not isinstance(value, bool):
            value = unboxed(value)
            if not (isinstance(value, int | float) and value in (0, 1)):
                raise wrong_type(value, "bool, 0 or 1")
        return b"\x02" if value else b"\x01"

    def decode(self, data: bytes) -> bool:
        if data not in (b"\x01", b"\x02"):
            raise self._undecodable()
        return data == b"\x02"

    def canonical(self, value: Any) -> bytes:
        return self.encode(value)

    def _member(self, canonical: bytes) -> bool:
        return self.decode(canonical)
