"""Recognises ciphertexts by their shape, with no key."""

from __future__ import annotations

import re
from typing import Any

_TEXT = re.compile(r"(brng|fips|nacl):[A-Za-z0-9_=-]{56,}")
_LEAST_GCM_SIZE = 75


def may_be_ciphertext(stored: Any) -> bool:
    """False proves that this package did not write the value. True proves nothing."""
    if isinstance(stored, (bytes, memoryview)):
        return len(stored) >= _LEAST_GCM_SIZE and bytes(stored[:1]) == b"\x01"
    return isinstance(stored, str) and _TEXT.fullmatch(stored) is not None
