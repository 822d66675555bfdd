"""Emits BLAKE3's compression of 16 blocks at once, in LLVM IR, for both kernels.

A hash word is a vector with a lane for each block.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

LANES = 16  # One AVX-512 register. On other CPUs, LLVM splits each vector to fit.
WORD = ir.IntType(32)
VECTOR = ir.VectorType(WORD, LANES)

# From the BLAKE3 specification.
BLOCK_SIZE = 64
CHUNK_START, CHUNK_END, ROOT, KEYED_HASH = 1, 2, 8, 16
_ROUNDS = 7
_IV = (0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A)
_PERMUTATION = (2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8)
_COLUMNS = ((0, 4, 8, 12), (1, 5, 9, 13), (2, 6, 10, 14), (3, 7, 11, 15))
_DIAGONALS = ((0, 5, 10, 15), (1, 6, 11, 12), (2, 7, 8, 13), (3, 4, 9, 14))


def constant(word: int) -> Any:
    return VECTOR([word] * LANES)


def compress(
    builder: Any, chain: Sequence[Any], message: Sequence[Any], size: Any, flags: Any
) -> list[Any]:
    """Emits the 16 output words for a block of the first chunk. LLVM drops those left unused."""

    def broadcast(word: Any) -> Any:
        vector = builder.insert_element(constant(0), word, WORD(0))
        return builder.shuffle_vector(vector, vector, constant(0))

    def rotate_right(vector: Any, count: int) -> Any:
        low = builder.lshr(vector, constant(count))
        return builder.or_(low, builder.shl(vector, constant(32 - count)))

    state = [*chain, *map(constant, (*_IV, 0, 0)), broadcast(size), broadcast(flags)]
    for _ in range(_ROUNDS):
        words = iter(message)
        for a, b, c, d in _COLUMNS + _DIAGONALS:
            for d_rotation, b_rotation in ((16, 12), (8, 7)):
                state[a] = builder.add(builder.add(state[a], next(words)), state[b])
                state[d] = rotate_right(builder.xor(state[d], state[a]), d_rotation)
                state[c] = builder.add(state[c], state[d])
                state[b] = rotate_right(builder.xor(state[b], state[c]), b_rotation)
        message = [message[index] for index in _PERMUTATION]
    return list(map(builder.xor, state, [*state[8:], *chain]))
