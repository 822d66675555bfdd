"""Wraps an owner's key as a `gcm` cell under the process's ring; docs/formats.md has the bytes."""

from sqla_searchcrypt.crypto.backends.gcm import GcmCipher
from sqla_searchcrypt.crypto.hierarchy import field_key, pack
from sqla_searchcrypt.errors import DecryptionError
from sqla_searchcrypt.keys.keyring import Keyring
from sqla_searchcrypt.keys.parsing import KEY_BYTES

TOMBSTONE = b""
"""What is wrapped in the place of an erased key, so that damage never passes for an erasure."""


class Wrapper:
    """Wraps under a ring's primary key, and unwraps under any of its keys."""

    def __init__(self, ring: Keyring) -> None:
        self.ring = ring
        keys = {key_id: field_key(ring.master(key_id), "@owners", "key") for key_id in ring.ids}
        self._cipher = GcmCipher(keys, ring.primary)

    def wrap(self, kind: bytes, owner: bytes, key: bytes) -> bytes | str:
        return self._cipher.encrypt(key, pack(kind, owner))

    def unwrap(self, kind: bytes, owner: bytes, cell: object) -> bytes:
        """Returns the key or `TOMBSTONE`, or raises `DecryptionError`."""
        key = self._cipher.decrypt(cell, pack(kind, owner))
        if key != TOMBSTONE and len(key) != KEY_BYTES:
            raise DecryptionError("the value is not a key")
        return key

    def master_key_id(self, sound_cell: object) -> int:
        return self._cipher.key_id_of_sound(sound_cell)
