"""Implements CipherSweet's deprecated `modern` backend, whose cells commit to no key.

body = nonce(24) ‖ c ‖ tag(16), under the field key, with associated data nonce ‖ aad
"""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from sqla_searchcrypt.crypto.backends.envelope import TextCipher
from sqla_searchcrypt.crypto.backends.xchacha import hchacha20


class ModernCipher(TextCipher):
    name = "modern"
    commits = False
    prefix = b"nacl:"
    _random_size = 24
    overhead = 40

    def _seal_body(self, key: bytes, random: bytes, plaintext: bytes, aad: bytes) -> bytes:
        aead, short_nonce = _shorten_nonce(key, random)
        return random + aead.encrypt(short_nonce, plaintext, random + aad)

    def _open_body(self, key: bytes, body: bytes, aad: bytes) -> bytes | None:
        nonce = body[:24]
        aead, short_nonce = _shorten_nonce(key, nonce)
        try:
            return aead.decrypt(short_nonce, body[24:], nonce + aad)
        except InvalidTag:
            return None


def _shorten_nonce(key: bytes, nonce: bytes) -> tuple[ChaCha20Poly1305, bytes]:
    return ChaCha20Poly1305(hchacha20(key, nonce[:16])), bytes(4) + nonce[16:]
