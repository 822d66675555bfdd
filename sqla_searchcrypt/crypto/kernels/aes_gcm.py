"""Emits AES-256 and GHASH on x86's own instructions, in LLVM IR.

Everything here is straight-line code on registers: it has no branch and no table.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from sqla_searchcrypt.crypto.kernels.emitter import BYTE, SIZE, Emitter

CPU_FEATURES = ("aes", "pclmul", "ssse3")
BLOCK = ir.VectorType(SIZE, 2)
ZERO = BLOCK([0, 0])

_BYTES = ir.VectorType(BYTE, 16)
_INDEXES = ir.VectorType(ir.IntType(32), 16)
_BLANK = 16  # In `_shuffle`, the index that gives a zero byte.
_POLYNOMIAL = BLOCK([0xC2 << 56, 0])  # Its middle terms, x^127 + x^126 + x^121, over x^64.


def expand_key(code: Emitter, low: Any, high: Any) -> list[Any]:
    """Returns the 15 round keys of FIPS 197, from the two halves of a key."""
    keys = [low, high]
    for index in range(2, 15):
        # With four equal columns ShiftRows does nothing, so AESENCLAST is SubWord and an XOR.
        word, constant = [12, 13, 14, 15], 0
        if index % 2 == 0:
            word, constant = [13, 14, 15, 12], 1 << index // 2 - 1
        columns = _shuffle(code, keys[-1], word * 4)
        constants = BLOCK([constant << 32 | constant] * 2)
        substituted = code.intrinsic("llvm.x86.aesni.aesenclast", columns, constants)
        key = code.xor(keys[-2], _shift_up(code, keys[-2], 4))
        keys.append(code.xor(code.xor(key, _shift_up(code, key, 8)), substituted))
    return keys


def encrypt_block(code: Emitter, keys: Sequence[Any], block: Any) -> Any:
    block = code.xor(block, keys[0])
    for key in keys[1:-1]:
        block = code.intrinsic("llvm.x86.aesni.aesenc", block, key)
    return code.intrinsic("llvm.x86.aesni.aesenclast", block, keys[-1])


def big_endian(code: Emitter, high: Any, low: Any) -> Any:
    """Builds the block BE64(high) ‖ BE64(low)."""
    block = code.insert_element(code.insert_element(ZERO, low, SIZE(0)), high, SIZE(1))
    return _reverse(code, block)


def first_bytes(code: Emitter, block: Any, count: Any) -> Any:
    """Returns `block` with zeros from byte `count` on."""
    limit = code.trunc(code.smaller(count, SIZE(16)), BYTE)
    limits = _shuffle(code, code.insert_element(_BYTES([0] * 16), limit, SIZE(0)), [0] * 16)
    is_kept = code.icmp_signed("<", _BYTES(list(range(16))), code.bitcast(limits, _BYTES))
    return code.and_(block, code.bitcast(code.sext(is_kept, _BYTES), BLOCK))


class Ghash:
    """Computes GHASH by way of POLYVAL, whose bit order is the CPU's: see RFC 8452, appendix A."""

    def __init__(self, code: Emitter, key: Any) -> None:
        self._code = code
        self._sum = code.variable(ZERO)
        # Multiply the key by x. Reducing with a multiplication leaves LLVM nothing to branch on.
        key = _reverse(code, key)
        carries = _swap_halves(code, code.lshr(key, BLOCK([63, 63])))
        rotated = code.or_(code.shl(key, BLOCK([1, 1])), carries)
        self._key = code.xor(rotated, _shift_up(code, self._times(carries, _POLYNOMIAL, 0x00), 8))

    def update(self, block: Any) -> None:
        code, key = self._code, self._key
        value = code.xor(code.load(self._sum), _reverse(code, block))
        middle = code.xor(self._times(value, key, 0x01), self._times(value, key, 0x10))
        # Montgomery reduction, 64 bits at a time, adding the product's higher parts on the way.
        value, high = self._times(value, key, 0x00), self._times(value, key, 0x11)
        for part in (middle, high):
            folded = code.xor(_swap_halves(code, value), self._times(value, _POLYNOMIAL, 0x00))
            value = code.xor(folded, part)
        code.store(value, self._sum)

    def digest(self) -> Any:
        return _reverse(self._code, self._code.load(self._sum))

    def _times(self, a: Any, b: Any, halves: int) -> Any:
        return self._code.intrinsic("llvm.x86.pclmulqdq", a, b, BYTE(halves))


def _shuffle(code: Emitter, block: Any, indexes: list[int]) -> Any:
    moved = code.shuffle_vector(code.bitcast(block, _BYTES), _BYTES([0] * 16), _INDEXES(indexes))
    return code.bitcast(moved, BLOCK)


def _shift_up(code: Emitter, block: Any, count: int) -> Any:
    return _shuffle(code, block, [_BLANK] * count + list(range(16 - count)))


def _swap_halves(code: Emitter, block: Any) -> Any:
    return _shuffle(code, block, [*range(8, 16), *range(8)])


def _reverse(code: Emitter, block: Any) -> Any:
    return _shuffle(code, block, list(range(15, -1, -1)))
