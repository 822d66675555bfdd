"""The default backend: AES-256-GCM under a fresh key for each value, with a key commitment.

header = 0x01 ‖ BE16(key id)
okm    = BLAKE3(key=field key, header ‖ nonce), 64 bytes
stored = header ‖ nonce ‖ okm[32:] ‖ AES-256-GCM(key=okm[:32], iv=0, aad=header ‖ aad)
offset   0        3       27         59
"""

from collections.abc import Mapping
from hmac import compare_digest

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from sqla_searchcrypt.crypto.backends.base import Cipher
from sqla_searchcrypt.errors import DecryptionError, WrongKey

_VERSION = b"\x01"
_IV = bytes(12)  # Safe because each AES key encrypts one value only.
_EMPTY_SIZE = 75


class GcmCipher(Cipher):
    name = "gcm"
    is_text = False
    commits = True
    handle = slice(3, 15)
    _random_size = 24

    def __init__(self, keys: Mapping[int, bytes], primary: int) -> None:
        super().__init__(keys, primary)
        self._primary_header = _header(primary)
        self._keys_by_header = {_header(key_id): key for key_id, key in self._keys.items()}

    def decrypt(self, stored: object, aad: bytes = b"") -> bytes:
        # This runs for every cell that is loaded: offsets are literals, and a sound value
        # calls no other Python function.
        data = stored if type(stored) is bytes else _as_bytes(stored)
        header = data[:3]
        key = self._keys_by_header.get(header)
        if key is None or len(data) < _EMPTY_SIZE:
            raise _why_unreadable(data)
        okm = blake3(data[:27], key=key).digest(64)
        if not compare_digest(okm[32:], data[27:59]):
            raise WrongKey("the value was written for another column or key, or has been changed")
        try:
            return AESGCM(okm[:32]).decrypt(_IV, data[59:], header + aad)
        except InvalidTag:
            raise DecryptionError("the value has been changed or cut short") from None

    def key_id(self, stored: object, aad: bytes = b"") -> int:
        self.decrypt(stored, aad)
        return int.from_bytes(_as_bytes(stored)[1:3])

    def _seal(self, random: bytes, plaintext: bytes, aad: bytes) -> bytes:
        header = self._primary_header
        start = header + random
        okm = blake3(start, key=self._primary_key).digest(64)
        return start + okm[32:] + AESGCM(okm[:32]).encrypt(_IV, plaintext, header + aad)

    def _handle_bytes(self, stored: object) -> bytes:
        return _as_bytes(stored)[self.handle]


def _header(key_id: int) -> bytes:
    return _VERSION + key_id.to_bytes(2)


def _as_bytes(stored: object) -> bytes:
    if isinstance(stored, (memoryview, bytes, bytearray)):
        return bytes(stored)
    raise DecryptionError(f"the value is {type(stored).__name__}, not a binary gcm ciphertext")


def _why_unreadable(data: bytes) -> DecryptionError:
    if not data.startswith(_VERSION):
        return DecryptionError("the value is not a gcm ciphertext")
    if len(data) < _EMPTY_SIZE:
        return DecryptionError("the value is too short to be a gcm ciphertext")
    return WrongKey(f"the value needs key {int.from_bytes(data[1:3])}, which the key ring lacks")
