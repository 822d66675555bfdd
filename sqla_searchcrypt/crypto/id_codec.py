"""Computes external ids, by a keyed permutation from a row's (id, nonce) to a UUID.

F(k, x) is AES-128 of x as 16 little-endian bytes, read back little-endian and cut to width.

    uuid8       a = id ^ F(k1, nonce), b = nonce ^ F(k2, a), for a 60-bit id and a 62-bit nonce;
                a ‖ b fills the 122 free bits of a version 8 UUID from the top
    uuid7       the same, for a UUIDv7's 48-bit time and its 74 other free bits
    aes         the UUID's bytes are AES-128(k0, LE64(id) ‖ LE64(nonce))
    cycle-walk  as aes for a 63-bit id, repeated until the top bit of byte 7 is 0

Where the row stores no nonce, aes and cycle-walk use 0, and uuid8 uses F(k0, id).
"""

from __future__ import annotations

import os
import time
from collections import deque
from hmac import compare_digest
from itertools import repeat
from typing import TYPE_CHECKING, Self
from uuid import UUID, SafeUUID

from sqla_searchcrypt.crypto.forking import delaying_forks
from sqla_searchcrypt.crypto.hierarchy import id_keys
from sqla_searchcrypt.crypto.id_keys import IdKeys
from sqla_searchcrypt.crypto.key_holder import KeyHolder
from sqla_searchcrypt.errors import InvalidValue, SchemaError

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray

    from sqla_searchcrypt.crypto.id_batches import Decoded

_WIDTHS = {"uuid8": (60, 62), "uuid7": (48, 74), "aes": (64, 64), "cycle-walk": (63, 64)}
SCHEMES = tuple(_WIDTHS)

# A UUID is 48 free bits, the version, 12 free bits, the variant, and 62 free bits.
_FIXED_BITS = 0xF << 76 | 0b11 << 62
_VERSION_7 = 7 << 76 | 0b10 << 62
_VERSION_8 = 8 << 76 | 0b10 << 62

_from_bytes = int.from_bytes


class IdCodec(KeyHolder):
    """Turns the ids of one column into UUIDs and back. Threads can share it.

    For example::

        codec = IdCodec.for_column(master_key, "invoice", "id")
        assert codec.decode(codec.encode(42)) == 42
    """

    def __init__(self, scheme: str, k0: bytes, k1: bytes, k2: bytes) -> None:
        """Takes a scheme's name and three keys of 16 bytes each."""
        if scheme not in SCHEMES:
            raise SchemaError(f"the id scheme must be one of {', '.join(SCHEMES)}")
        self.scheme = scheme
        self.id_bits, self.nonce_bits = _WIDTHS[scheme]
        self._id_mask = (1 << self.id_bits) - 1
        self._nonce_mask = (1 << self.nonce_bits) - 1
        self._is_feistel = scheme in ("uuid8", "uuid7")
        self._keys = IdKeys(k0, k1, k2)

    @classmethod
    def for_column(cls, master: bytes, table: str, column: str, scheme: str = "uuid8") -> Self:
        """Returns the codec of the column that owns the id, which its foreign keys use too."""
        return cls(scheme, *id_keys(master, table, column))

    def encode(self, id: int, nonce: int | None = None) -> UUID:
        """Returns the external id of a row. Give `nonce` only if the row stores one."""
        if type(id) is not int or not 0 <= id <= self._id_mask:
            _check_unsigned("an id", id, self.id_bits)
        if nonce is not None:
            _check_unsigned("a nonce", nonce, self.nonce_bits)
        if not self._is_feistel:
            return self._encode_block(id, nonce or 0)
        if nonce is None:
            nonce = self._implied_nonce(id)
        _, f1, f2, _ = self._keys.per_thread.functions
        a = id ^ _from_bytes(f1(nonce.to_bytes(16, "little")), "little") & self._id_mask
        b = nonce ^ _from_bytes(f2(a.to_bytes(16, "little")), "little") & self._nonce_mask
        return _uuid(_spread(a << self.nonce_bits | b) | _VERSION_8)

    def decode(self, external: UUID) -> int | None:
        """Returns the id of a row that stores no nonce, or None if this codec never issued
        `external`.
        """
        pair = self.decode_pair(external)
        if pair is None:
            return None
        id, nonce = pair
        expected = self._implied_nonce(id) if self._is_feistel else 0
        return id if compare_digest(nonce.to_bytes(8), expected.to_bytes(8)) else None

    def decode_pair(self, external: UUID) -> tuple[int, int] | None:
        """Returns the (id, nonce) behind `external`, or None if the scheme gives no UUID of that
        form.

        Any other UUID decodes to some pair, so look the row up by both halves. Under `aes` every
        UUID does, which lets rows keep external ids that they had before.
        """
        if not isinstance(external, UUID):
            raise InvalidValue(f"an external id is a UUID, not {type(external).__name__}")
        if not self._is_feistel:
            return self._decode_block(external.int.to_bytes(16))
        if external.int & _FIXED_BITS != _VERSION_8:
            return None
        free = _gather(external.int)
        a = free >> self.nonce_bits
        _, f1, f2, _ = self._keys.per_thread.functions
        nonce = (free ^ _from_bytes(f2(a.to_bytes(16, "little")), "little")) & self._nonce_mask
        id = a ^ _from_bytes(f1(nonce.to_bytes(16, "little")), "little") & self._id_mask
        return id, nonce

    def encode_uuid7(self, internal: UUID) -> UUID:
        """Returns the external id of a stored UUIDv7, with no trace of its time."""
        self._require_uuid7()
        if not isinstance(internal, UUID) or internal.int & _FIXED_BITS != _VERSION_7:
            raise InvalidValue("the uuid7 scheme encodes version 7 UUIDs only")
        free = _gather(internal.int)
        return self.encode(free >> self.nonce_bits, free & self._nonce_mask)

    def decode_uuid7(self, external: UUID) -> UUID | None:
        """Returns the UUIDv7 behind `external`, or None if that is not a version 8 UUID."""
        self._require_uuid7()
        pair = self.decode_pair(external)
        if pair is None:
            return None
        return _uuid(_spread(pair[0] << self.nonce_bits | pair[1]) | _VERSION_7)

    def encode_many(self, ids: ArrayLike, nonces: ArrayLike | None = None) -> NDArray[np.uint8]:
        """Encodes n integers to an (n, 16) array whose rows are the bytes of the UUIDs.

        Under `uuid7`, `ids` is such an array too, of the stored UUIDv7s.
        """
        with delaying_forks():
            from sqla_searchcrypt.crypto import id_batches

        return id_batches.encode(self.scheme, self.id_bits, self._keys, ids, nonces)

    def decode_many(self, externals: ArrayLike, *, stored_nonces: bool = False) -> Decoded:
        """Undoes `encode_many`, giving the arrays `(ids, nonces, valid)`.

        `valid` is false, and the rest is zero, where `decode` would give None; with
        `stored_nonces`, where `decode_pair` would.
        """
        with delaying_forks():
            from sqla_searchcrypt.crypto import id_batches

        return id_batches.decode(self.scheme, self._keys, externals, stored_nonces)

    def _implied_nonce(self, id: int) -> int:
        # A constant would not do: `a` would be the id XOR a constant.
        if self.scheme == "uuid7":
            raise SchemaError("a UUIDv7 carries its own nonce: use encode_uuid7 and decode_uuid7")
        f0 = self._keys.per_thread.functions[0]
        return _from_bytes(f0(id.to_bytes(16, "little")), "little") & self._nonce_mask

    def _encode_block(self, id: int, nonce: int) -> UUID:
        f0 = self._keys.per_thread.functions[0]
        block = f0((nonce << 64 | id).to_bytes(16, "little"))
        if self.scheme == "cycle-walk":
            while block[7] & 0x80:
                block = f0(block)
        return _uuid(_from_bytes(block))

    def _decode_block(self, block: bytes) -> tuple[int, int] | None:
        walks = self.scheme == "cycle-walk"
        if walks and block[7] & 0x80:
            return None
        undo_f0 = self._keys.per_thread.functions[3]
        block = undo_f0(block)
        while walks and block[7] & 0x80:
            block = undo_f0(block)
        both = _from_bytes(block, "little")
        return both & self._id_mask, both >> 64

    def _require_uuid7(self) -> None:
        if self.scheme != "uuid7":
            raise SchemaError(f"this needs the uuid7 scheme, not {self.scheme}")


def new_uuid7() -> UUID:
    """Returns a UUIDv7: the time in milliseconds, then 74 random bits.

    It has no counter, since the two rounds of `uuid7` rely on those bits being random.
    """
    milliseconds = time.time_ns() // 1_000_000
    random = _from_bytes(os.urandom(10)) & ~_FIXED_BITS
    return _uuid(milliseconds << 80 | random | _VERSION_7)


def uuids_of(rows: NDArray[np.uint8]) -> list[UUID]:
    """Gives the UUIDs in an (n, 16) array, made as `_uuid` does but with no Python call
    for each.
    """
    uuids: list[UUID] = list(map(object.__new__, repeat(UUID, len(rows))))
    deque(map(_set_int, uuids, map(_from_bytes, rows.view("V16").ravel().tolist())), 0)
    deque(map(_set_is_safe, uuids, repeat(_UNKNOWN_SAFETY)), 0)
    return uuids


def _check_unsigned(what: str, value: object, bits: int) -> None:
    if not isinstance(value, int) or isinstance(value, bool):
        raise InvalidValue(f"{what} must be an integer, not {type(value).__name__}")
    if not 0 <= value < 1 << bits:
        raise InvalidValue(f"{what} must be from 0 to 2**{bits} - 1")


def _spread(free: int) -> int:
    """Moves 122 bits apart, leaving zeros for the version and the variant."""
    return free >> 74 << 80 | (free >> 62 & 0xFFF) << 64 | free & 0x3FFF_FFFF_FFFF_FFFF


def _gather(uuid: int) -> int:
    """Undoes `_spread`."""
    return uuid >> 80 << 74 | (uuid >> 64 & 0xFFF) << 62 | uuid & 0x3FFF_FFFF_FFFF_FFFF


_set_int = vars(UUID)["int"].__set__
_set_is_safe = vars(UUID)["is_safe"].__set__
_UNKNOWN_SAFETY = SafeUUID.unknown


def _uuid(value: int) -> UUID:
    """Builds `UUID(int=value)` without the parsing of arguments, which costs more than the AES."""
    uuid = object.__new__(UUID)
    _set_int(uuid, value)
    _set_is_safe(uuid, _UNKNOWN_SAFETY)
    return uuid
