"""Computes range terms: bytes that sort as their integers do (CLWW with a backward carry).

A signed value of n bits is offset by 2^(n-1). Its bits b[i] are taken from the top, and each is
fed to the hash as one byte, 0 or 1.

    prf[i] = byte 15 of BLAKE3(key, "clww-ore/ope/v1" ‖ 0x00 ‖ BE64(len salt) ‖ salt ‖ b[0..i))
    term   = prf + 128 * b, both read as n-byte big-endian integers, written in n + 1 bytes

Two values share prf up to their first differing bit. There the larger gains 128, and all later
bytes together can take back less than 2, so the order is exact. `reference_term` is the
definition; `range_kernel` gives the same bytes faster.
"""

from collections.abc import Callable, Sequence

from blake3 import blake3

from sqla_searchcrypt.crypto.kernels.loading import Loader
from sqla_searchcrypt.crypto.key_holder import KeyHolder, checked_key
from sqla_searchcrypt.errors import InvalidValue, SchemaError

KERNEL_WIDTHS = (8, 16, 32, 64)
WIDTHS = (*KERNEL_WIDTHS, 128)
BULK_SIZE = 1000
"""The fewest values for which a write waits for the kernel to load."""
# NULLs and the ORM break a bulk write into smaller batches. From this size on, they add up.
_BATCH_SIZE = 100

Kernel = Callable[[bytes, bytes, int, Sequence[int]], list[bytes]]

_DIGITS_TO_BYTES = bytes.maketrans(b"01", b"\0\1")
_BIT_BYTES = (b"\0", b"\1")


def _hash_prefix(salt: bytes) -> bytes:
    return b"clww-ore/ope/v1\0" + len(salt).to_bytes(8) + salt


_UNSALTED_PREFIX = _hash_prefix(b"")


def reference_term(key: bytes, bits: int, value: int, salt: bytes = b"") -> bytes:
    """Returns the term of a signed value that fits in `bits` bits."""
    unsigned = value + (1 << bits - 1)
    value_bits = f"{unsigned:0{bits}b}".encode().translate(_DIGITS_TO_BYTES)
    hasher = blake3(_hash_prefix(salt), key=key)
    prf = bytearray()
    for bit in value_bits:
        prf.append(hasher.digest()[15])
        hasher.update(_BIT_BYTES[bit])
    return (int.from_bytes(prf) + 128 * int.from_bytes(value_bits)).to_bytes(bits + 1)


class RangeHasher(KeyHolder):
    """The terms of one range index over signed integers of `bits` bits."""

    def __init__(self, key: bytes, bits: int) -> None:
        if type(bits) is not int or bits not in WIDTHS:
            raise SchemaError(f"a range index's bits must be one of {WIDTHS}")
        self._key = checked_key(key)
        self._bits = bits

    def term(self, value: int) -> bytes:
        """Returns the term of one value. This never waits for the kernel."""
        return self.terms((value,))[0]

    def terms(self, values: Sequence[int], *, may_wait: bool = True) -> list[bytes]:
        """Returns the term of each value. A bulk write loads the kernel, unless `may_wait` is
        false.
        """
        if not values:
            return []
        self._check(values)
        if self._bits in KERNEL_WIDTHS:
            if may_wait and len(values) >= _BATCH_SIZE:
                _loader.count_batch(len(values))
            if _loader.kernel:
                return _loader.kernel(self._key, _UNSALTED_PREFIX, self._bits, values)
        return [reference_term(self._key, self._bits, value) for value in values]

    def _check(self, values: Sequence[int]) -> None:
        for kind in set(map(type, values)):
            if kind is bool or not issubclass(kind, int):
                raise InvalidValue(f"a range index takes integers, not {kind.__name__}")
        limit = 1 << self._bits - 1
        if min(values) < -limit or max(values) >= limit:
            raise InvalidValue(f"the value does not fit in a signed {self._bits}-bit integer")


def warm_up() -> None:
    """Loads the kernel now, compiling it if no cache has it, so that no write has to wait.

    Where it cannot run, this logs a warning and terms keep coming from the reference.
    """
    _loader.load()


def kernel_loaded() -> bool:
    """Tells whether range terms come from the compiled kernel."""
    return _loader.kernel is not None


class _BulkLoader(Loader[Kernel]):
    """Loads the range kernel in the write that makes it worth the wait."""

    _batched = 0

    def count_batch(self, size: int) -> None:
        self._batched += size
        if self._batched >= BULK_SIZE and self.kernel is None:
            self.load()


def _import_checked_kernel() -> Kernel:
    """Imports the kernel, and trusts no compiler, CPU or cache file until its results are right."""
    from sqla_searchcrypt.crypto.range_kernel import kernel_terms

    key = bytes(range(32))
    for bits in KERNEL_WIDTHS:
        values = range(-(1 << bits - 1), 1 << bits - 1, (1 << bits) // 17)
        expected = [reference_term(key, bits, value) for value in values]
        if kernel_terms(key, _UNSALTED_PREFIX, bits, values) != expected:
            raise RuntimeError("the kernel disagrees with the reference")
    return kernel_terms


_loader = _BulkLoader("range terms", lambda: _import_checked_kernel())
