"""The kind of index that stores nothing: a permission to decide by decrypting."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

DEFAULT_ROWS = 250_000


@dataclass(frozen=True, eq=False)
class Scanning:
    """Answers every condition and narrows none. Where a term is needed, a rank stands in for it."""

    max_rows: int
    order: Callable[[Any], Any] | None

    size = 3
    """Bytes in a rank."""
    is_text = False
    MOST_ROWS = 2 ** (8 * size) - 2


ADVISED = Scanning(DEFAULT_ROWS, None)
"""Stands in for a column's missing `Scan()` while `searchcrypt advise` runs."""
