"""Implements CipherSweet's `fips` backend: AES-256-CTR, then HMAC-SHA384.

body = salt(32) ‖ nonce(16) ‖ mac(48) ‖ c
c    = AES-256-CTR(HKDF(field key, salt, "AES-256-CTR"), nonce, plaintext)
mac  = HMAC-SHA384(HKDF(field key, salt, "HMAC-SHA-384"), pack(prefix, salt, nonce, c) ‖ aad)
"""

import hmac

from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.ciphers.modes import CTR

from sqla_searchcrypt.crypto.backends.envelope import TextCipher
from sqla_searchcrypt.crypto.hierarchy import hkdf, pack


class FipsCipher(TextCipher):
    name = "fips"
    commits = True
    prefix = b"fips:"
    _random_size = 48
    overhead = 96

    def _seal_body(self, key: bytes, random: bytes, plaintext: bytes, aad: bytes) -> bytes:
        salt, nonce = random[:32], random[32:]
        ciphertext = _apply_keystream(key, salt, nonce, plaintext)
        return random + self._mac(key, salt, nonce, ciphertext, aad) + ciphertext

    def _open_body(self, key: bytes, body: bytes, aad: bytes) -> bytes | None:
        salt, nonce, mac, ciphertext = body[:32], body[32:48], body[48:96], body[96:]
        if not hmac.compare_digest(mac, self._mac(key, salt, nonce, ciphertext, aad)):
            return None
        return _apply_keystream(key, salt, nonce, ciphertext)

    def _mac(self, key: bytes, salt: bytes, nonce: bytes, ciphertext: bytes, aad: bytes) -> bytes:
        message = pack(self.prefix, salt, nonce, ciphertext) + aad
        return hmac.digest(hkdf(key, salt, b"HMAC-SHA-384"), message, "sha384")


def _apply_keystream(key: bytes, salt: bytes, nonce: bytes, data: bytes) -> bytes:
    return Cipher(AES(hkdf(key, salt, b"AES-256-CTR")), CTR(nonce)).encryptor().update(data)
