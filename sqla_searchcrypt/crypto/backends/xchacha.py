"""Builds XChaCha20's 24-byte nonce on top of `cryptography`, which offers only ChaCha20."""

import struct

from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20

_EIGHT_WORDS = struct.Struct("<8I")
_CONSTANTS = b"expand 32-byte k"


def hchacha20(key: bytes, nonce: bytes) -> bytes:
    """Returns the subkey for a 16-byte nonce.

    A ChaCha20 block is the permuted state plus the input state. HChaCha20 is the first and last
    rows of the permuted state alone, and the input of those rows is public: subtract it.
    """
    block = _chacha20(key, nonce, bytes(64))
    sums = _EIGHT_WORDS.unpack(block[:16] + block[48:])
    inputs = _EIGHT_WORDS.unpack(_CONSTANTS + nonce)
    words = [(total - word) & 0xFFFFFFFF for total, word in zip(sums, inputs, strict=True)]
    return _EIGHT_WORDS.pack(*words)


def xchacha20(key: bytes, nonce: bytes, data: bytes) -> bytes:
    """XORs `data` with the keystream from block 0. This authenticates nothing."""
    return _chacha20(hchacha20(key, nonce[:16]), bytes(8) + nonce[16:], data)


def _chacha20(key: bytes, counter_and_nonce: bytes, data: bytes) -> bytes:
    return Cipher(ChaCha20(key, counter_and_nonce), mode=None).encryptor().update(data)
