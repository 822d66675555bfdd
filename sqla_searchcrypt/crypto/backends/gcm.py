"""The default backend: AES-256-GCM under a fresh key for each value, with a key commitment.

header = 0x01 ‖ BE16(key id)
okm    = BLAKE3(key=field key, header ‖ nonce), 64 bytes
stored = header ‖ nonce ‖ okm[32:] ‖ AES-256-GCM(key=okm[:32], iv=0, aad=header ‖ aad)
offset   0        3       27         59
"""

import struct
from collections.abc import Mapping, Sequence
from hmac import compare_digest

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from sqla_searchcrypt.crypto.backends.cipher import Cipher
from sqla_searchcrypt.crypto.kernels.loading import loader
from sqla_searchcrypt.crypto.kernels.plaintexts import Plaintexts
from sqla_searchcrypt.errors import DecryptionError, WrongKey

_VERSION = b"\x01"
_IV = bytes(12)  # Safe because each AES key encrypts one value only.
_EMPTY_SIZE = 75

_split_start = struct.Struct("3s24s32s").unpack_from
_split_okm = struct.Struct("32s32s").unpack


class GcmCipher(Cipher):
    name = "gcm"
    is_text = False
    commits = True
    handle = slice(3, 15)
    overhead = _EMPTY_SIZE
    _random_size = 24

    def __init__(self, keys: Mapping[int, bytes], primary: int) -> None:
        super().__init__(keys, primary)
        # Copying a hasher that has its key and header is quicker than making one.
        self._new_hashers = {
            header_of(key_id): blake3(header_of(key_id), key=key).copy
            for key_id, key in self._keys.items()
        }
        self._primary_header = header_of(primary)
        self._key_table = b"".join(header_of(n) + b"\0" + key for n, key in self._keys.items())

    def open_batch(
        self, cells: Sequence[object], aads: Sequence[bytes] | None = None
    ) -> Plaintexts | None:
        if loader.kernel is None:
            loader.count(len(cells))
            return None
        return loader.kernel.open(self._key_table, cells, aads)

    def decrypt(self, stored: object, aad: bytes = b"") -> bytes:
        # This runs for every cell that is loaded, so sound bytes call no other Python function.
        data = stored if type(stored) is bytes else _as_bytes(stored)
        try:
            header, nonce, commitment = _split_start(data)
            hasher = self._new_hashers[header]()
        except (struct.error, KeyError):
            raise _why_unreadable(data) from None
        key, expected = _split_okm(hasher.update(nonce).digest(64))
        if not compare_digest(commitment, expected):
            raise _why_unreadable(data, key_is_known=True)
        try:
            return AESGCM(key).decrypt(_IV, data[59:], header + aad)
        except InvalidTag:
            raise DecryptionError("the value has been changed or cut short") from None

    def key_id(self, stored: object, aad: bytes = b"") -> int:
        self.decrypt(stored, aad)
        return self.key_id_of_sound(stored)

    def key_id_of_sound(self, stored: object, aad: bytes = b"") -> int:
        return int.from_bytes(_as_bytes(stored)[1:3])

    def _seal(self, random: bytes, plaintext: bytes, aad: bytes) -> bytes:
        header = self._primary_header
        key, commitment = _split_okm(self._new_hashers[header]().update(random).digest(64))
        sealed = AESGCM(key).encrypt(_IV, plaintext, header + aad)
        return b"".join((header, random, commitment, sealed))

    def _handle_bytes(self, stored: object) -> bytes:
        return _as_bytes(stored)[self.handle]


def header_of(key_id: int) -> bytes:
    """Returns the bytes with which each `gcm` cell under this key starts."""
    return _VERSION + key_id.to_bytes(2)


def _as_bytes(stored: object) -> bytes:
    if isinstance(stored, (memoryview, bytes, bytearray)):
        return bytes(stored)
    raise DecryptionError(f"the value is {type(stored).__name__}, not a binary gcm ciphertext")


def _why_unreadable(data: bytes, *, key_is_known: bool = False) -> DecryptionError:
    if not data.startswith(_VERSION):
        return DecryptionError("the value is not a gcm ciphertext")
    if len(data) < _EMPTY_SIZE:
        return DecryptionError("the value is too short to be a gcm ciphertext")
    if key_is_known:
        return WrongKey("the value was written for another column or key, or has been changed")
    return WrongKey(f"the value needs key {int.from_bytes(data[1:3])}, which the key ring lacks")
