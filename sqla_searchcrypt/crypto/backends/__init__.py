"""Encrypts one column's values, with authentication and randomness, in four formats."""

from sqla_searchcrypt.crypto.backends.boring import BoringCipher
from sqla_searchcrypt.crypto.backends.cipher import Cipher
from sqla_searchcrypt.crypto.backends.fips import FipsCipher
from sqla_searchcrypt.crypto.backends.gcm import GcmCipher
from sqla_searchcrypt.crypto.backends.modern import ModernCipher

__all__ = ["BACKENDS", "Cipher"]

BACKENDS: dict[str, type[Cipher]] = {
    "gcm": GcmCipher,
    "boring": BoringCipher,
    "fips": FipsCipher,
    "modern": ModernCipher,
}
