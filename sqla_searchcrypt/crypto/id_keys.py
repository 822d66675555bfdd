"""The three AES-128 keys of an id column, as ECB functions that no two threads share."""

import threading
from collections.abc import Callable

from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.ciphers.modes import ECB

from sqla_searchcrypt.crypto.key_holder import KeyHolder, checked_key

Blocks = Callable[[bytes], bytes]


class _PerThread(threading.local):
    """Holds one thread's cipher contexts: `threading.local` runs `__init__` again in each
    thread.
    """

    def __init__(self, ciphers: tuple[Cipher[ECB], ...]) -> None:
        f0, f1, f2 = (cipher.encryptor().update for cipher in ciphers)
        undo_f0 = ciphers[0].decryptor().update
        self.functions: tuple[Blocks, Blocks, Blocks, Blocks] = (f0, f1, f2, undo_f0)


class IdKeys(KeyHolder):
    """The AES keys of an id column. Each block is a separate id so ECB is the bare block cipher."""

    def __init__(self, k0: bytes, k1: bytes, k2: bytes) -> None:
        self.ciphers = tuple(Cipher(AES(checked_key(key, 16)), ECB()) for key in (k0, k1, k2))
        self.per_thread = _PerThread(self.ciphers)
