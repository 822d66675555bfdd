"""The range terms of `ranges`, compiled: BLAKE3 on 16 values at once, fused with the carry.

Importing this module compiles it, or loads it from Numba's cache. That cache notices changes to
this file only, so touch it after editing `blake3_lanes`.

Every array of hash words has a row for each word and a column, or lane, for each value. Values go
through in sorted order, so that a lane can keep the hashes of the top bits that its next value
shares with its last. Timing thus depends on order and on first differing bits, which the terms
show anyway, and never on the key.
"""

import sys
from array import array
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numba import njit, typeof, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from sqla_searchcrypt.crypto.kernels.blake3_lanes import (
    BLOCK_SIZE,
    CHUNK_END,
    CHUNK_START,
    KEYED_HASH,
    LANES,
    ROOT,
    VECTOR,
    WORD,
    compress,
)

if sys.byteorder != "little":
    raise ImportError("the range kernel reads keys as little-endian words")


def kernel_terms(key: bytes, prefix: bytes, bits: int, values: Sequence[int]) -> list[bytes]:
    """Returns the terms of signed values that fit in `bits` bits, which are at most 64.

    `prefix` is what the hash takes before a value's bits, and is shorter than a block.
    """
    integers = np.frombuffer(array("q", values), np.int64)
    terms = np.empty((len(values), bits + 1), np.uint8)
    _compiled_fill_terms(key, prefix, integers, integers.argsort(), terms)
    rows: list[bytes] = terms.view(f"V{bits + 1}").ravel().tolist()
    return rows


def _fill_terms(  # noqa: C901 - Numba compiles and caches this one function, with all its loops.
    key: bytes,
    prefix: bytes,
    values: NDArray[np.int64],
    order: NDArray[np.intp],
    terms: NDArray[np.uint8],
) -> None:
    """Writes the term of each value to its row of `terms`, taking them in the given order."""
    bits = terms.shape[1] - 1
    key_words = np.frombuffer(key, np.uint32)
    prefix_words = np.zeros(16, np.uint32)
    for i in range(len(prefix)):
        prefix_words[i // 4] |= prefix[i] << 8 * (i % 4)

    unsigned = np.zeros(LANES, np.int64)
    chain = np.empty((8, LANES), np.uint32)
    block = np.empty((16, LANES), np.uint32)
    digest = np.empty((8, LANES), np.uint32)
    prf = np.empty((bits, LANES), np.uint32)
    sums = np.zeros((bits + 1, LANES), np.uint32)

    for first in range(0, len(values), LANES):
        count = min(LANES, len(values) - first)
        changed_bits = 0
        for lane in range(count):
            value = values[order[first + lane]] + (1 << bits - 1)  # Wraps at 64 bits.
            changed_bits |= value ^ unsigned[lane]
            unsigned[lane] = value
        for word in range(8):
            chain[word].fill(key_words[word])
        for word in range(16):
            block[word].fill(prefix_words[word])
        size, flags = len(prefix), KEYED_HASH | CHUNK_START
        needs_hashing = first == 0

        for i in range(bits):
            if needs_hashing:
                _compress_word_3(chain, block, size, flags | CHUNK_END | ROOT, digest)
                for lane in range(count):
                    prf[i, lane] = digest[3, lane] >> 24  # Byte 15 is the top of word 3.
            if size == BLOCK_SIZE:
                _compress(chain, block, size, flags, chain)
                block.fill(0)
                size, flags = 0, KEYED_HASH
            position = bits - 1 - i
            for lane in range(count):
                bit = unsigned[lane] >> position & 1
                sums[i + 1, lane] = prf[i, lane] + 128 * bit
                block[size // 4, lane] |= bit << 8 * (size % 4)
            size += 1
            needs_hashing |= bool(changed_bits >> position & 1)

        sums[0].fill(0)  # It takes the last carry.
        for i in range(bits, 0, -1):
            for lane in range(count):
                sums[i - 1, lane] += sums[i, lane] >> 8
        for lane in range(count):
            row = order[first + lane]
            for i in range(bits + 1):
                terms[row, i] = sums[i, lane] & 0xFF


def _compression(wanted: Sequence[int]) -> Any:
    """Returns an intrinsic `(chain, block, size, flags, out)` that fills the `wanted` rows of
    `out`.
    """

    def typed(typing: Any, chain: Any, block: Any, size: Any, flags: Any, out: Any) -> Any:
        words = types.uint32[:, ::1]
        signature = types.void(words, words, types.uint32, types.uint32, words)
        return signature, partial(_emit_compression, wanted)

    return intrinsic(typed)


def _emit_compression(
    wanted: Sequence[int], context: Any, builder: Any, signature: Any, arguments: Any
) -> Any:
    """Emits BLAKE3's compression of a block of the first chunk, in every lane.

    Numba has no vector type, and LLVM does not vectorise this unasked, so it is written in IR.
    """
    chain, block, size, flags, out = arguments

    def row(words: Any, index: int) -> Any:
        data = context.make_array(signature.args[0])(context, builder, words).data
        return builder.bitcast(builder.gep(data, [WORD(index * LANES)]), VECTOR.as_pointer())

    state = [builder.load(row(chain, index), align=4) for index in range(8)]
    message = [builder.load(row(block, index), align=4) for index in range(16)]
    words = compress(builder, state, message, size, flags)
    for index in wanted:
        builder.store(words[index], row(out, index), align=4)
    return context.get_dummy_value()


def _compile() -> Any:
    buffer = typeof(b"")
    signature = types.void(buffer, buffer, types.int64[::1], types.intp[::1], types.uint8[:, ::1])
    try:
        return njit(signature, nogil=True, cache=True)(_fill_terms)
    except Exception:
        # A cache folder that is missing, read-only, full or damaged fails in many ways.
        return njit(signature, nogil=True)(_fill_terms)


_compress = _compression(range(8))
_compress_word_3 = _compression([3])  # LLVM drops the work that only other words need.
_compiled_fill_terms = _compile()
