"""Implements CipherSweet's `boring` backend: XChaCha20, then a BLAKE2b MAC.

    body = nonce(24) ‖ mac(32) ‖ c
    c    = XChaCha20(B2(field key, "message-encryption"), nonce, plaintext)
    mac  = B2(B2(field key, "message-integrity"), prefix ‖ nonce ‖ len(aad) ‖ aad ‖ len(c) ‖ c)

B2 is keyed BLAKE2b-256, and both lengths are decimal ASCII.
"""

from hashlib import blake2b
from hmac import compare_digest

from sqla_searchcrypt.crypto.backends.envelope import TextCipher
from sqla_searchcrypt.crypto.backends.xchacha import xchacha20


class BoringCipher(TextCipher):
    name = "boring"
    commits = True
    prefix = b"brng:"
    _random_size = 24
    overhead = 56

    def _seal_body(self, key: bytes, random: bytes, plaintext: bytes, aad: bytes) -> bytes:
        ciphertext = _apply_keystream(key, random, plaintext)
        return random + self._mac(key, random, ciphertext, aad) + ciphertext

    def _open_body(self, key: bytes, body: bytes, aad: bytes) -> bytes | None:
        nonce, mac, ciphertext = body[:24], body[24:56], body[56:]
        if not compare_digest(mac, self._mac(key, nonce, ciphertext, aad)):
            return None
        return _apply_keystream(key, nonce, ciphertext)

    def _mac(self, key: bytes, nonce: bytes, ciphertext: bytes, aad: bytes) -> bytes:
        framed = b"%d%b%d%b" % (len(aad), aad, len(ciphertext), ciphertext)
        return _blake2b(_blake2b(key, b"message-integrity"), self.prefix + nonce + framed)


def _apply_keystream(key: bytes, nonce: bytes, data: bytes) -> bytes:
    return xchacha20(_blake2b(key, b"message-encryption"), nonce, data)


def _blake2b(key: bytes, message: bytes) -> bytes:
    return blake2b(message, key=key, digest_size=32).digest()
