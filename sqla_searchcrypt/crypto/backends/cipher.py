"""The interface of a backend, and the one place where its random bytes are drawn."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

from sqla_searchcrypt.crypto.kernels.plaintexts import Plaintexts
from sqla_searchcrypt.crypto.key_holder import KeyHolder, checked_key
from sqla_searchcrypt.errors import KeyUnavailable

HANDLE_SIZE = 12
MAX_KEY_ID = 0xFFFF


class Cipher(KeyHolder, ABC):
    """Encrypts under the primary key of one column, and decrypts under any of its keys.

    It keeps no cipher context and no random bytes between calls, so threads and forked
    processes can share it.
    """

    name: ClassVar[str]
    is_text: ClassVar[bool]
    """Whether values are stored as `str` rather than `bytes`."""
    commits: ClassVar[bool]
    """Whether a ciphertext can open under one key only."""
    handle: ClassVar[slice]
    """The place of a stored value's first 12 random bytes, by which a query names its row."""
    overhead: ClassVar[int]
    """The bytes that a cell has beyond its plaintext, before any base64."""
    _random_size: ClassVar[int]

    def __init__(self, keys: Mapping[int, bytes], primary: int) -> None:
        """Takes the column's field keys, by key id."""
        if not all(isinstance(key_id, int) and 0 <= key_id <= MAX_KEY_ID for key_id in keys):
            raise KeyUnavailable(f"a key id must be an integer from 0 to {MAX_KEY_ID}")
        if primary not in keys:
            raise KeyUnavailable("the primary key is not in the key ring")
        self._primary_key = checked_key(keys[primary])
        # The primary comes first, for the backends that try keys in turn.
        self._keys = {key_id: checked_key(keys[key_id]) for key_id in (primary, *keys)}

    def encrypt(self, plaintext: bytes, aad: bytes = b"") -> bytes | str:
        """Encrypts a value under the primary key. The result opens only with the same `aad`."""
        return self._seal(os.urandom(self._random_size), plaintext, aad)

    def encrypt_many(
        self, plaintexts: Sequence[bytes], aads: Sequence[bytes] | None = None
    ) -> list[bytes | str]:
        """Encrypts each plaintext, asking the system for random bytes only once."""
        seal, size = self._seal, self._random_size
        random = os.urandom(size * len(plaintexts))
        return [
            seal(random[start : start + size], plaintext, aad)
            for start, plaintext, aad in zip(
                range(0, len(random), size),
                plaintexts,
                aads or [b""] * len(plaintexts),
                strict=True,
            )
        ]

    def reencrypt(self, stored: object, aad: bytes = b"") -> bytes | str:
        """Encrypts a stored value again, under the primary key and with the same handle.

        Keeping the handle lets a running query still find the row. The other random bytes are
        fresh, or whoever holds the old key could plant rows that share a nonce under the new one.
        """
        return self.reseal(stored, self.decrypt(stored, aad), aad)

    def reseal(self, stored: object, plaintext: bytes, aad: bytes = b"") -> bytes | str:
        """Does what `reencrypt` does, for a caller that has just decrypted `stored` to
        `plaintext`.
        """
        random = self._handle_bytes(stored) + os.urandom(self._random_size - HANDLE_SIZE)
        return self._seal(random, plaintext, aad)

    def key_id_of_sound(self, stored: object, aad: bytes = b"") -> int:
        """Gives the `key_id` of a value that is known to decrypt without opening it if possible."""
        return self.key_id(stored, aad)

    def open_batch(
        self, cells: Sequence[object], aads: Sequence[bytes] | None = None
    ) -> Plaintexts | None:
        """Returns all the plaintexts at once, or None, in which case `decrypt` must open each."""
        return None

    @abstractmethod
    def decrypt(self, stored: object, aad: bytes = b"") -> bytes:
        """Returns the plaintext of a value as a database driver returns it.

        Raises `WrongKey` if it is well formed but no key fits, and `DecryptionError` for any
        other fault.
        """

    @abstractmethod
    def key_id(self, stored: object, aad: bytes = b"") -> int:
        """Returns the id of the key that opens `stored`. Raises as `decrypt` does."""

    @abstractmethod
    def _seal(self, random: bytes, plaintext: bytes, aad: bytes) -> bytes | str:
        """Gives the stored form of `plaintext` under the primary key, given unused random bytes."""

    @abstractmethod
    def _handle_bytes(self, stored: object) -> bytes:
        """Returns the first 12 of the random bytes that `stored` was sealed with."""
