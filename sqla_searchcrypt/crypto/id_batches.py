"""The schemes of `ids` on NumPy arrays, with one ECB call for each round.

A 128-bit block is a row of two 64-bit words: little-endian where AES reads it, and big-endian,
the high word first, where it is a UUID.
"""

from typing import Any, NamedTuple

import numpy as np
from cryptography.hazmat.primitives.ciphers import CipherContext
from numpy.typing import ArrayLike, NDArray

from sqla_searchcrypt.crypto.id_keys import IdKeys
from sqla_searchcrypt.errors import InvalidValue

Words = NDArray[Any]  # Of uint64, which NumPy's type hints lose track of in shifts.
Rows = NDArray[np.uint8]
Flags = NDArray[np.bool_]

_LOW_48, _LOW_60, _LOW_62 = (np.uint64((1 << bits) - 1) for bits in (48, 60, 62))
_TOP_BIT = np.uint64(1 << 63)
_SLAB_SIZE = 16_384  # Larger batches go in slabs, whose temporaries stay in the CPU's cache.


class Decoded(NamedTuple):
    """A decoded batch. Under `uuid7`, `ids` holds the rows of UUIDv7s and `nonces` is None."""

    ids: NDArray[Any]
    nonces: Words | None
    valid: Flags


def encode(
    scheme: str, id_bits: int, keys: IdKeys, ids: ArrayLike, nonces: ArrayLike | None
) -> Rows:
    """Encodes an array of ids, for `IdCodec.encode_many`."""
    if scheme == "uuid7":
        if nonces is not None:
            raise InvalidValue("a UUIDv7 carries its own nonce")
        rows = _uuid_rows(ids)
        return np.concatenate([_encode_uuid7(keys, rows[slab]) for slab in _slabs(len(rows))])
    id_words, nonce_words = _unsigned("ids", ids, id_bits), None
    if nonces is not None:
        nonce_words = _unsigned("nonces", nonces, 62 if scheme == "uuid8" else 64)
        if len(nonce_words) != len(id_words):
            raise InvalidValue("there must be one nonce for each id")
    rows = np.empty((len(id_words), 16), np.uint8)
    for slab in _slabs(len(rows)):
        slab_nonces = None if nonce_words is None else nonce_words[slab]
        rows[slab] = _encode_slab(scheme, keys, id_words[slab], slab_nonces)
    return rows


def decode(scheme: str, keys: IdKeys, externals: ArrayLike, stored_nonces: bool) -> Decoded:
    """Decodes an array of UUIDs, for `IdCodec.decode_many`."""
    rows = _uuid_rows(externals)
    parts = [_decode_slab(scheme, keys, rows[slab], stored_nonces) for slab in _slabs(len(rows))]
    ids, nonces, valid = zip(*parts, strict=True)
    joined_nonces = None if scheme == "uuid7" else np.concatenate(nonces)
    return Decoded(np.concatenate(ids), joined_nonces, np.concatenate(valid))


def _slabs(count: int) -> list[slice]:
    """Slices that cover `count` rows: at least one, so that an empty batch keeps its shape."""
    return [slice(start, start + _SLAB_SIZE) for start in range(0, count or 1, _SLAB_SIZE)]


def _encode_slab(scheme: str, keys: IdKeys, ids: Words, nonces: Words | None) -> Rows:
    if scheme == "uuid8":
        return _encode_uuid8(keys, ids, nonces)
    blocks = _blocks(ids, nonces)
    return _permute(keys.ciphers[0].encryptor(), blocks, scheme == "cycle-walk").view(np.uint8)


def _decode_slab(scheme: str, keys: IdKeys, rows: Rows, stored_nonces: bool) -> Decoded:
    if scheme == "uuid7":
        return _decode_uuid7(keys, rows)
    if scheme == "uuid8":
        a, b, valid = _split_uuids(rows, version=8)
        nonces = b ^ _f(keys, 2, a)[:, 0] & _LOW_62
        ids = a ^ _f(keys, 1, nonces)[:, 0] & _LOW_60
        if not stored_nonces:
            valid &= nonces == _f(keys, 0, ids)[:, 0] & _LOW_62
    else:
        blocks, walks = rows.view("<u8"), scheme == "cycle-walk"
        valid = blocks[:, 0] < _TOP_BIT if walks else np.ones(len(blocks), np.bool_)
        ids, nonces = _permute(keys.ciphers[0].decryptor(), blocks, walks).T
        if not stored_nonces:
            valid &= nonces == 0
    return Decoded(ids * valid, nonces * valid, valid)


def _encode_uuid8(keys: IdKeys, ids: Words, nonces: Words | None) -> Rows:
    if nonces is None:
        nonces = _f(keys, 0, ids)[:, 0] & _LOW_62
    a = ids ^ _f(keys, 1, nonces)[:, 0] & _LOW_60
    b = nonces ^ _f(keys, 2, a)[:, 0] & _LOW_62
    return _join_uuids(a, b, version=8)


def _encode_uuid7(keys: IdKeys, rows: Rows) -> Rows:
    high, low, valid = _split_uuids(rows, version=7)
    if not valid.all():
        raise InvalidValue("the uuid7 scheme encodes version 7 UUIDs only")
    high = _mask_time(keys, high, low)
    return _join_uuids(*_mask_nonce(keys, high, low), version=8)


def _decode_uuid7(keys: IdKeys, rows: Rows) -> Decoded:
    high, low, valid = _split_uuids(rows, version=8)
    high, low = _mask_nonce(keys, high, low)
    internal = _join_uuids(_mask_time(keys, high, low), low, version=7)
    internal[~valid] = 0
    return Decoded(internal, None, valid)


def _mask_time(keys: IdKeys, high: Words, low: Words) -> Words:
    """Runs the first round of `uuid7`, whose 74-bit nonce is 12 bits of `high` and all of `low`."""
    pad = _f(keys, 1, high << 62 | low, high >> 2 & 0x3FF)[:, 0]
    masked: Words = high ^ (pad & _LOW_48) << 12
    return masked


def _mask_nonce(keys: IdKeys, high: Words, low: Words) -> tuple[Words, Words]:
    """Runs the second round of `uuid7`."""
    pad_low, pad_high = _f(keys, 2, high >> 12).T
    return high ^ (pad_high << 2 | pad_low >> 62) & 0xFFF, low ^ pad_low & _LOW_62


def _permute(aes: CipherContext, blocks: Words, walks: bool) -> Words:
    """Applies `aes` once; if it `walks`, again to each block whose bit 63 is set, until none is."""
    blocks = _ecb(aes, blocks)
    if walks:
        pending = np.flatnonzero(blocks[:, 0] >= _TOP_BIT)
        if len(pending):
            walked = _permute(aes, blocks.take(pending, axis=0), walks)
            blocks.view("V16").put(pending, walked.view("V16"))
    return blocks


def _f(keys: IdKeys, key: int, low: Words, high: Words | None = None) -> Words:
    return _ecb(keys.ciphers[key].encryptor(), _blocks(low, high))


def _blocks(low: Words, high: Words | None) -> Words:
    blocks = np.zeros((len(low), 2), "<u8")
    blocks[:, 0] = low
    if high is not None:
        blocks[:, 1] = high
    return blocks


def _ecb(aes: CipherContext, blocks: Words) -> Words:
    out = np.empty((len(blocks) + 1, 2), "<u8")  # `update_into` wants room for a block more.
    aes.update_into(blocks.view(np.uint8).ravel().data, out.view(np.uint8).ravel().data)
    return out[:-1]


def _join_uuids(high: Words, low: Words, version: int) -> Rows:
    """Returns the UUIDs that have these top 60 and bottom 62 free bits."""
    words = np.empty((len(high), 2), ">u8")
    words[:, 0] = high >> 12 << 16 | high & 0xFFF | version << 12
    words[:, 1] = low | _TOP_BIT
    return words.view(np.uint8)


def _split_uuids(rows: Rows, version: int) -> tuple[Words, Words, Flags]:
    """Undoes `_join_uuids`, and tells which rows have the version and the standard variant."""
    high, low = (words.astype(np.uint64) for words in rows.view(">u8").T)
    valid = (high & 0xF000 == version << 12) & (low >> 62 == 0b10)
    return high >> 16 << 12 | high & 0xFFF, low & _LOW_62, valid


def _unsigned(what: str, values: ArrayLike, bits: int) -> Words:
    refusal = InvalidValue(f"{what} must be a flat array of integers from 0 to 2**{bits} - 1")
    if isinstance(values, (list, tuple, range)):
        # Left to guess a type, NumPy rounds a mix of small and 64-bit integers to floats.
        if not all(isinstance(v, (int, np.integer)) and type(v) is not bool for v in values):
            raise refusal
        array = np.array(values, object)
    else:
        array = np.asarray(values)
        if array.ndim != 1 or array.dtype.kind not in "iu":
            raise refusal
    if len(array) and (int(array.min()) < 0 or int(array.max()) >> bits):
        raise refusal
    return array.astype(np.uint64, copy=False)


def _uuid_rows(uuids: ArrayLike) -> Rows:
    if not isinstance(uuids, np.ndarray) or uuids.dtype != np.uint8 or uuids.shape[1:] != (16,):
        raise InvalidValue("a batch of UUIDs must be an (n, 16) array of uint8")
    return np.ascontiguousarray(uuids)
