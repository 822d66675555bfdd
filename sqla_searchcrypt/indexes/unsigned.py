"""Computes range terms for unsigned integers, which agree with those of the signed type."""

from __future__ import annotations

from collections.abc import Sequence

from sqla_searchcrypt.crypto.range_terms import RangeHasher


class UnsignedHasher(RangeHasher):
    """A value with its top bit set gets the term of the negative number with the same bits.

    A term's first byte is a carry, 0 or 1. Adding 2 to it puts these terms after all the others.
    """

    def terms(self, values: Sequence[int], *, may_wait: bool = True) -> list[bytes]:
        half = 1 << self._bits - 1
        signed = [value - 2 * half if value >= half else value for value in values]
        return [
            bytes([term[0] + 2]) + term[1:] if value >= half else term
            for value, term in zip(values, super().terms(signed, may_wait=may_wait), strict=True)
        ]
