"""Integers and booleans."""

import struct
from decimal import Decimal
from typing import Any

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.codec import Codec, wrong_type
from sqla_searchcrypt.fields.codecs.exact import Grid, as_decimal, is_integer

_LE64 = struct.Struct("<q")
_pack, _unpack = _LE64.pack, _LE64.unpack


class IntegerCodec(Codec):
    """Signed LE64 at every width, as in CipherSweet. An integer is its own rank."""

    python_type = int

    def __init__(self, bits: int) -> None:
        self.kind = "int" if bits == 64 else f"int({bits})"
        self.range_bits = bits
        self._lowest, self._highest = -(1 << bits - 1), (1 << bits - 1) - 1
        self._grid = Grid(self._lowest, self._highest)
        samples = (0, 1, -1, 7, 42, -100, 127, 1990, -32_768, 123_456_789, 2**53 + 1)
        self.probes = tuple(n for n in samples if self._lowest <= n <= self._highest)

    def encode(self, value: Any) -> bytes:
        if type(value) is not int:
            if not is_integer(value):
                raise wrong_type(value, "int")
            value = int(value)
        if self._lowest <= value <= self._highest:
            return _pack(value)
        raise InvalidValue(
            f"the integer is outside the column's {self.range_bits}-bit range, "
            f"{self._lowest} to {self._highest}"
        )

    def decode(self, data: bytes) -> int:
        if len(data) != 8:
            raise self._undecodable()
        value: int = _unpack(data)[0]
        return value

    def canonical(self, value: Any) -> bytes | None:
        floor, ceiling = self.bounds(value)
        return _pack(floor) if floor == ceiling else None

    def rank(self, value: Any) -> int:
        if type(value) is int and self._lowest <= value <= self._highest:
            return value
        return super().rank(value)

    def bounds(self, value: Any) -> tuple[int, int]:
        if type(value) is int and self._lowest <= value <= self._highest:
            return value, value
        # Past 2**53 a float's shortest repr is another integer than the one that it equals.
        exact = Decimal.from_float(value) if isinstance(value, float) else value
        return self._grid.bounds(as_decimal(exact))

    def _member(self, canonical: bytes) -> int:
        return self.decode(canonical)


class BooleanCodec(Codec):
    """One byte, 1 for false and 2 for true, as in CipherSweet."""

    kind = "bool"
    python_type = bool
    probes = (False, True)

    def encode(self, value: Any) -> bytes:
        if not isinstance(value, bool):
            raise wrong_type(value, "bool")
        return b"\x02" if value else b"\x01"

    def decode(self, data: bytes) -> bool:
        if data not in (b"\x01", b"\x02"):
            raise self._undecodable()
        return data == b"\x02"

    def canonical(self, value: Any) -> bytes:
        return self.encode(value)

    def _member(self, canonical: bytes) -> bool:
        return self.decode(canonical)
