"""The envelope of CipherSweet's backends: a five-letter prefix, then padded URL-safe base64."""

from abc import abstractmethod
from base64 import urlsafe_b64decode, urlsafe_b64encode
from typing import ClassVar

from sqla_searchcrypt.crypto.backends.cipher import HANDLE_SIZE, Cipher
from sqla_searchcrypt.errors import DecryptionError, WrongKey


class TextCipher(Cipher):
    """A backend whose body starts with its random bytes and names no key."""

    is_text = True
    handle = slice(5, 21)
    prefix: ClassVar[bytes]

    def decrypt(self, stored: object, aad: bytes = b"") -> bytes:
        return self._try_keys(stored, aad)[1]

    def key_id(self, stored: object, aad: bytes = b"") -> int:
        return self._try_keys(stored, aad)[0]

    @abstractmethod
    def _seal_body(self, key: bytes, random: bytes, plaintext: bytes, aad: bytes) -> bytes:
        """Returns the bytes that go inside the envelope."""

    @abstractmethod
    def _open_body(self, key: bytes, body: bytes, aad: bytes) -> bytes | None:
        """Returns the plaintext, or None if `key` does not authenticate `body`."""

    def _seal(self, random: bytes, plaintext: bytes, aad: bytes) -> str:
        return self._wrap(self._seal_body(self._primary_key, random, plaintext, aad)).decode()

    def _handle_bytes(self, stored: object) -> bytes:
        return self._unwrap(stored)[:HANDLE_SIZE]

    def _try_keys(self, stored: object, aad: bytes) -> tuple[int, bytes]:
        body = self._unwrap(stored)
        for key_id, key in self._keys.items():
            plaintext = self._open_body(key, body, aad)
            if plaintext is not None:
                return key_id, plaintext
        raise WrongKey("the value was written for another column or key, or has been changed")

    def _wrap(self, body: bytes) -> bytes:
        return self.prefix + urlsafe_b64encode(body)

    def _unwrap(self, stored: object) -> bytes:
        if isinstance(stored, str):
            text = stored.encode("ascii", "replace")
        elif isinstance(stored, (bytes, memoryview, bytearray)):
            text = bytes(stored)
        else:
            raise DecryptionError(
                f"the value is {type(stored).__name__}, not a {self.name} ciphertext"
            )
        if not text.startswith(self.prefix):
            raise DecryptionError(f"the value is not a {self.name} ciphertext")
        try:
            body = urlsafe_b64decode(text[len(self.prefix) :])
        except ValueError:
            body = None
        # The decoder skips stray characters and spare bits. Encoding again shows them.
        if body is None or self._wrap(body) != text:
            raise DecryptionError("the value's base64 has been changed or cut short")
        if len(body) < self.overhead:
            raise DecryptionError(f"the value is too short to be a {self.name} ciphertext")
        return body
