"""Computes blind index terms: a keyed hash's first bits, padded to a byte with zero bits.

    backend               fast                      slow
    gcm, boring, modern   keyed BLAKE2b-256         Argon2id, salt = BLAKE2b-128(index key)
    fips                  PBKDF2-SHA384, 1 round    PBKDF2-SHA384, many rounds

PBKDF2 takes the value as its password and the index key as its salt. HMAC pads a password with
zero bytes, so under `fips` values that differ only in trailing zero bytes share a term, however
wide it is.
"""

import json
import os
from base64 import urlsafe_b64encode
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from hashlib import blake2b, pbkdf2_hmac

from sqla_searchcrypt.crypto.backends import BACKENDS
from sqla_searchcrypt.crypto.forking import delaying_forks
from sqla_searchcrypt.crypto.key_holder import KeyHolder, checked_key
from sqla_searchcrypt.errors import SchemaError

MAX_BITS = 256

Hash = Callable[[bytes], bytes]
Member = bytes | int | bool | float | None


@dataclass(frozen=True)
class Slow:
    """The costs of a slow index. They may be raised, never lowered.

    For example::

        BlindIndex(bits=12, slow=Slow(passes=6, memory_mib=64))
    """

    passes: int = 4
    """The number of Argon2id's passes over its memory."""
    memory_mib: int = 32
    """The memory that Argon2id uses on each core."""
    rounds: int = 50_000
    """The number of PBKDF2's rounds, for the `fips` backend."""

    def __post_init__(self) -> None:
        # The upper limits are those of Argon2 and OpenSSL.
        _check_cost("passes", self.passes, Slow.passes, 2**32 - 1)
        _check_cost("memory_mib", self.memory_mib, Slow.memory_mib, 2**22 - 1)
        _check_cost("rounds", self.rounds, Slow.rounds, 2**31 - 1)


class BlindHasher(KeyHolder):
    """The terms of one blind index: `bytes` for `gcm`, hex text for CipherSweet's backends."""

    def __init__(self, backend: str, key: bytes, bits: int, slow: Slow | None = None) -> None:
        _check_index(backend, bits)
        self._hash = _choose_hash(backend, checked_key(key), bits, slow)
        self._is_slow = slow is not None
        self._is_text = BACKENDS[backend].is_text
        self._size = (bits + 7) // 8
        self._spare_bits = -bits % 8

    def term(self, value: bytes) -> bytes | str:
        """Returns the term of a value that has already been transformed and encoded."""
        size, spare = self._size, self._spare_bits
        term = self._hash(value)[:size]
        if spare:
            # Only here can the hash be shorter than the term.
            term = (int.from_bytes(term.ljust(size, b"\0")) >> spare << spare).to_bytes(size)
        return term.hex() if self._is_text else term

    def terms(self, values: Sequence[bytes]) -> list[bytes | str]:
        """Gives the term of each value. A slow index uses every core and hashes no value twice."""
        if not self._is_slow or len(values) < 2:
            return list(map(self.term, values))
        distinct = dict.fromkeys(values)
        # Both slow hashes release the GIL. A pool that outlived the call would not survive fork.
        with ThreadPoolExecutor(_usable_cores()) as pool:
            terms = dict(zip(distinct, pool.map(self.term, distinct), strict=True))
        return [terms[value] for value in values]


def real_bits(backend: str, bits: int) -> int:
    """Counts the bits of a term that depend on the value: `fips` hashes to whole bytes only."""
    _check_index(backend, bits)
    return bits - bits % 8 if backend == "fips" and bits > 8 else bits


def compound_message(members: Sequence[tuple[str, Member]]) -> bytes:
    """Returns what a compound index hashes: its columns in JSON, as CipherSweet's PHP writes it.

    Integers, booleans and None stand as themselves, and bytes as hex(LE64(length)) ‖ padded
    URL-safe base64. A float is first printed as PHP prints it, to 14 digits, so close floats
    share a message; pass a float's encoded bytes where they must not.
    """
    message = json.dumps(
        {name: _json_member(value) for name, value in members}, separators=(",", ":")
    )
    return message.replace("/", "\\/").encode()  # Only a column's name can hold a slash.


def _json_member(value: Member) -> str | int | None:
    if isinstance(value, float):
        value = _php_float(value).encode()
    if isinstance(value, bytes):
        return len(value).to_bytes(8, "little").hex() + urlsafe_b64encode(value).decode()
    return value


def _php_float(value: float) -> str:
    """Spells a float as PHP's `(string) $value` does by default: `2.5`, `3`, `1.0E-7`, `INF`."""
    digits, _, exponent = f"{value:.14G}".partition("E")
    if not exponent:
        return digits
    return f"{digits if '.' in digits else digits + '.0'}E{int(exponent):+d}"


def _check_cost(name: str, cost: int, least: int, most: int) -> None:
    if type(cost) is not int or not least <= cost <= most:
        raise SchemaError(f"a slow index's {name} must be an integer from {least} to {most}")


def _check_index(backend: str, bits: int) -> None:
    if backend not in BACKENDS:
        raise SchemaError(f"the backend must be one of {', '.join(BACKENDS)}")
    if type(bits) is not int or not 1 <= bits <= MAX_BITS:
        raise SchemaError(f"a blind index's bits must be an integer from 1 to {MAX_BITS}")


def _choose_hash(backend: str, key: bytes, bits: int, slow: Slow | None) -> Hash:
    if backend == "fips":
        rounds, size = slow.rounds if slow else 1, bits // 8 or 48
        return lambda value: pbkdf2_hmac("sha384", value, key, rounds, size)
    if slow:
        return _argon2id(blake2b(key, digest_size=16).digest(), max(16, bits // 8), slow)
    return _keyed_blake2b(key)


def _keyed_blake2b(key: bytes) -> Hash:
    new_hasher = blake2b(key=key, digest_size=32).copy  # Quicker than keying one for each value.

    def keyed_blake2b(value: bytes) -> bytes:
        hasher = new_hasher()
        hasher.update(value)
        return hasher.digest()

    return keyed_blake2b


def _argon2id(salt: bytes, size: int, costs: Slow) -> Hash:
    with delaying_forks():
        from argon2.exceptions import HashingError
        from argon2.low_level import Type, hash_secret_raw

    def argon2id(value: bytes) -> bytes:
        try:
            return hash_secret_raw(
                value, salt, costs.passes, costs.memory_mib * 1024, 1, size, Type.ID, version=0x13
            )
        except HashingError as error:
            raise SchemaError(f"Argon2id cannot run with {costs}: {error}") from None

    return argon2id


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
