"""What blind and compound indexes share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any

from sqla_searchcrypt.crypto.blind_terms import BlindHasher, Slow, real_bits
from sqla_searchcrypt.crypto.hierarchy import index_key
from sqla_searchcrypt.fields.field import refill
from sqla_searchcrypt.indexes.terms import Spelling, Terms, shown
from sqla_searchcrypt.keys import Keyring

FULL_WIDTH = 256
# From this width on a coincidence is as unlikely as guessing an AES key, so none is looked for.
EXACT_WIDTH = 128


@dataclass(eq=False, kw_only=True)
class HashedTerms(Terms):
    """A keyed hash of a message, cut to `bits`."""

    kind = "blind"

    bits: int
    slow: Slow | None = None

    @property
    def real_bits(self) -> int:
        return real_bits(self.fields[0].backend.name, self.bits)

    @property
    def wide(self) -> bool:
        return self.real_bits >= EXACT_WIDTH

    @property
    def size(self) -> int:
        return (self.bits + 7) // 8

    @property
    def is_text(self) -> bool:
        return self.fields[0].backend.is_text

    @property
    @abstractmethod
    def key_path(self) -> tuple[str, str, str]:
        """Returns the table, column and index name from which this index's key is derived."""

    @abstractmethod
    def message(self, value: Any) -> bytes | None:
        """Returns what is hashed for `value`, or None if no stored value can equal it."""

    @property
    def equality_key(self) -> Callable[[Any], object]:
        return self.message

    def settings(self) -> list[Any]:
        slow = self.slow and [self.slow.passes, self.slow.memory_mib, self.slow.rounds]
        return [self.name, self.bits, slow]

    def _keywords(self) -> dict[str, Any]:
        # The width is spelled even where it is a default or the planner's, as those may change.
        keywords: dict[str, Any] = {"unique": True} if self.unique else {"bits": self.bits}
        if self.slow:
            costs = shown(**{n: (cost, getattr(Slow, n)) for n, cost in vars(self.slow).items()})
            keywords["slow"] = Spelling("Slow", [], costs) if costs else True
        return keywords | self.placement()

    def decoys(self, terms: Sequence[Any], count: int) -> list[Any]:
        """Returns terms of no text, which cannot be told from `terms` without the key.

        The same terms get the same decoys, or a repeated search would show which are real.
        """
        seed = sha256(b"".join(t.encode() if self.is_text else t for t in sorted(terms))).digest()
        # No UTF-8 starts with this byte.
        return self._fast._hash([b"\xff" + seed + n.to_bytes(4) for n in range(count)])

    @cached_property
    def _fast(self) -> HashedTerms:
        return replace(self, slow=None) if self.slow else self

    def _for_rows(self, values: Sequence[Any]) -> list[Any]:
        return self._hash([None if value is None else self.message(value) for value in values])

    def _for_search(self, values: Sequence[Any]) -> list[Any]:
        if len(values) == 1 and values[0] is not None and (message := self.message(values[0])):
            return [self._hasher(self._derive).term(message)]  # the usual search, made short
        nothing = "" if self.is_text else b""
        return [
            nothing if term is None and value is not None else term
            for value, term in zip(values, self._for_rows(values), strict=True)
        ]

    def _hash(self, messages: list[bytes | None]) -> list[Any]:
        present = [message for message in messages if message is not None]
        return refill(messages, self._hasher(self._derive).terms(present) if present else [])

    def _derive(self, ring: Keyring) -> BlindHasher:
        key = index_key(ring.master(self.key_id), *self.key_path)
        return BlindHasher(self.fields[0].backend.name, key, self.bits, self.slow)
