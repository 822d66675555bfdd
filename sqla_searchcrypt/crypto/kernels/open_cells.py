"""The decryption kernel's one function, which opens a batch of `gcm` cells.

    for each group of 16 cells:
        check each cell's bounds, and find its field key
        derive the 16 AES keys and commitments at once
        for each cell: verify its commitment and tag, and only then decrypt it

It returns how many bytes it wrote, or -1 at the first cell that it does not accept. Branches and
addresses depend on lengths, key ids and that verdict, and on nothing else.
"""

from functools import reduce
from typing import Any, NamedTuple

from llvmlite import ir

from sqla_searchcrypt.crypto.kernels import aes_gcm, blake3_lanes
from sqla_searchcrypt.crypto.kernels.aes_gcm import BLOCK, ZERO
from sqla_searchcrypt.crypto.kernels.blake3_lanes import LANES, VECTOR, WORD
from sqla_searchcrypt.crypto.kernels.emitter import POINTER, SIZE, Emitter

# A cell is a header, a nonce, a commitment, the encrypted bytes and a tag.
_HEADER_SIZE, _COMMITMENT_AT, _BODY_AT, _EMPTY_SIZE = 3, 27, 59, 75
_KEY_ENTRY_SIZE = 36
_THREE_BYTES = WORD(0xFFFFFF)
_ROW_SIZE = 4 * LANES
_ONE_KEYED_BLOCK = (
    blake3_lanes.KEYED_HASH | blake3_lanes.CHUNK_START | blake3_lanes.CHUNK_END | blake3_lanes.ROOT
)


class Arguments(NamedTuple):
    keys: Any  # For each field key: its header, a zero byte, and its 32 bytes.
    cells: Any
    lengths: Any  # Of the cells, in 64 bits each.
    aads: Any  # Each has 3 zero bytes before it, where the header goes. 16 more end the buffer.
    aad_lengths: Any
    out: Any  # As long as `cells`, and zeroed. A zero byte is left after each plaintext.
    keys_size: Any
    cells_size: Any
    aads_size: Any
    cell_count: Any


def emit() -> Emitter:
    code = Emitter("open_cells", [POINTER] * 6 + [SIZE] * 4)
    given = Arguments(*code.function.args)
    checked, opened, aad_position, written = (code.variable(SIZE(0)) for _ in range(4))
    # Hash words, a row for each word and a column for each lane.
    chain, message, derived = (
        code.bitcast(code.variable(ir.ArrayType(VECTOR, rows)(None)), POINTER)
        for rows in (8, 7, 16)
    )

    def length_in(lengths: Any, first: Any, lane: Any) -> Any:
        return code.read(SIZE, lengths, code.mul(code.add(first, lane), SIZE(8)))

    def column(words: Any, lane: Any) -> Any:
        return code.at(words, code.mul(lane, SIZE(4)))

    with code.loop(given.cell_count, LANES) as first:
        lanes = code.smaller(code.sub(given.cell_count, first), SIZE(LANES))
        with code.loop(lanes) as lane:
            length = length_in(given.lengths, first, lane)
            code.require(length, ">=", SIZE(_EMPTY_SIZE))
            cell = _take(code, given.cells, given.cells_size, checked, length)
            _fill_lane(code, given, cell, column(chain, lane), column(message, lane))
        _derive(code, chain, message, derived)
        with code.loop(lanes) as lane:
            length = length_in(given.lengths, first, lane)
            cell = code.at(given.cells, code.advance(opened, length))
            size = code.sub(length, SIZE(_EMPTY_SIZE))
            aad_size = length_in(given.aad_lengths, first, lane)
            code.require(aad_size, "<", given.aads_size)  # So that the sum cannot wrap.
            aad_size = code.add(aad_size, SIZE(_HEADER_SIZE))
            aad = _take(
                code, given.aads, code.sub(given.aads_size, SIZE(16)), aad_position, aad_size
            )
            keys = _verify(code, column(derived, lane), cell, size, aad, aad_size)
            # Each cell is 74 bytes longer than its output, so whole blocks always fit in `out`.
            out = code.at(given.out, code.advance(written, code.add(size, SIZE(1))))
            _decrypt(code, keys, code.at(cell, _BODY_AT), size, out)
    code.require(code.load(checked), "==", given.cells_size)
    code.require(code.add(code.load(aad_position), SIZE(16)), "==", given.aads_size)
    code.ret(code.load(written))
    return code


def _take(code: Emitter, buffer: Any, size: Any, position: Any, length: Any) -> Any:
    """Returns the next `length` bytes of a buffer, if it has as many left."""
    code.require(length, "<=", code.sub(size, code.load(position)))
    return code.at(buffer, code.advance(position, length))


def _header(code: Emitter, cell: Any) -> Any:
    return code.and_(code.read(WORD, cell), _THREE_BYTES)


def _fill_lane(code: Emitter, given: Arguments, cell: Any, chain: Any, message: Any) -> None:
    """Sets one lane up to hash the cell's header and nonce under the key that the header names."""
    header, found = _header(code, cell), code.variable(SIZE(-1))
    with code.loop(given.keys_size, _KEY_ENTRY_SIZE) as entry:
        is_match = code.icmp_unsigned("==", code.read(WORD, given.keys, entry), header)
        code.store(code.select(is_match, entry, code.load(found)), found)
    code.require(code.load(found), "!=", SIZE(-1))
    key = code.at(given.keys, code.load(found))
    for row in range(8):
        code.write(code.read(WORD, key, 4 + 4 * row), chain, row * _ROW_SIZE)
    for row in range(7):
        word = code.read(WORD, cell, 4 * row)
        code.write(code.and_(word, _THREE_BYTES) if row == 6 else word, message, row * _ROW_SIZE)


def _derive(code: Emitter, chain: Any, message: Any, derived: Any) -> None:
    key = [code.read(VECTOR, chain, row * _ROW_SIZE) for row in range(8)]
    block = [code.read(VECTOR, message, row * _ROW_SIZE) for row in range(7)]
    block += [blake3_lanes.constant(0)] * 9
    words = blake3_lanes.compress(code, key, block, WORD(_COMMITMENT_AT), WORD(_ONE_KEYED_BLOCK))
    for row, word in enumerate(words):
        code.write(word, derived, row * _ROW_SIZE)


def _verify(code: Emitter, derived: Any, cell: Any, size: Any, aad: Any, aad_size: Any) -> Any:
    """Goes on only if the commitment and the tag are both right, and returns the round keys."""
    okm = [
        _block_of(code, [code.read(WORD, derived, (row + n) * _ROW_SIZE) for n in range(4)])
        for row in range(0, 16, 4)
    ]
    keys = aes_gcm.expand_key(code, okm[0], okm[1])
    ghash = aes_gcm.Ghash(code, aes_gcm.encrypt_block(code, keys, ZERO))
    mask = aes_gcm.encrypt_block(code, keys, aes_gcm.big_endian(code, SIZE(0), SIZE(1)))

    # A last block is read whole and then cut: the tag follows the body, and padding the aads.
    header = code.variable(_block_of(code, [_header(code, cell)]))
    with code.loop(aad_size, 16) as offset:
        block = code.or_(code.read(BLOCK, aad, offset), code.load(header))
        ghash.update(aes_gcm.first_bytes(code, block, code.sub(aad_size, offset)))
        code.store(ZERO, header)
    body = code.at(cell, _BODY_AT)
    with code.loop(size, 16) as offset:
        block = code.read(BLOCK, body, offset)
        ghash.update(aes_gcm.first_bytes(code, block, code.sub(size, offset)))
    ghash.update(aes_gcm.big_endian(code, code.mul(aad_size, SIZE(8)), code.mul(size, SIZE(8))))

    differences = [
        code.xor(okm[2], code.read(BLOCK, cell, _COMMITMENT_AT)),
        code.xor(okm[3], code.read(BLOCK, cell, _COMMITMENT_AT + 16)),
        code.xor(code.xor(ghash.digest(), mask), code.read(BLOCK, body, size)),
    ]
    whole = ir.IntType(128)
    code.require(code.bitcast(reduce(code.or_, differences), whole), "==", whole(0))
    return keys


def _decrypt(code: Emitter, keys: Any, body: Any, size: Any, out: Any) -> None:
    with code.loop(size, 16) as offset:
        counter = aes_gcm.big_endian(code, SIZE(0), code.add(code.lshr(offset, SIZE(4)), SIZE(2)))
        block = code.xor(code.read(BLOCK, body, offset), aes_gcm.encrypt_block(code, keys, counter))
        code.write(aes_gcm.first_bytes(code, block, code.sub(size, offset)), out, offset)


def _block_of(code: Emitter, words: list[Any]) -> Any:
    block = ir.VectorType(WORD, 4)([0] * 4)
    for index, word in enumerate(words):
        block = code.insert_element(block, word, WORD(index))
    return code.bitcast(block, BLOCK)
