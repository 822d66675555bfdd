"""The text index: a Bloom filter of trigrams, which narrows LIKE."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from sqlalchemy import ColumnElement, Integer, and_

from sqla_searchcrypt.crypto.hierarchy import index_key
from sqla_searchcrypt.crypto.text_terms import TextHasher, trigrams
from sqla_searchcrypt.fields.field import Field, refill
from sqla_searchcrypt.indexes.byte_at import ByteAt
from sqla_searchcrypt.indexes.terms import Narrowing, Parameter, Spelling, Terms
from sqla_searchcrypt.keys import Keyring

Runs = Sequence[str]
"""The literal parts of a pattern. One that starts or ends with a wildcard has "" at that end."""

# A statement is compiled once for all patterns, so it tests a fixed number of the filter's bytes.
_PROBES = 12
_MOST_TRIGRAMS = 2 * _PROBES


@dataclass(eq=False, kw_only=True)
class TextTerms(Terms):
    """A text index. Equal texts have equal filters, so it narrows `==` too."""

    kind = "text"
    narrows_patterns = True

    name: str = "@text"
    field: Field
    bits: int

    @property
    def fields(self) -> tuple[Field, ...]:
        return (self.field,)

    @property
    def real_bits(self) -> int:
        return self.bits

    @property
    def wide(self) -> bool:
        return False

    @property
    def size(self) -> int:
        return (self.bits + 7) // 8

    @property
    def default_column(self) -> str:
        return f"{self.field.column}_text"

    def settings(self) -> list[Any]:
        return [self.name, self.bits]

    def spelling(self) -> Spelling:
        return Spelling("TextIndex", [], {"bits": self.bits} | self.placement())

    def narrows(self, runs: Runs) -> bool:
        """Tells whether the pattern has a trigram. If not, `narrow_pattern` leaves every row."""
        return any(trigrams(runs))

    def narrow_pattern(self, term: ColumnElement[Any], parameter: Parameter) -> Narrowing:
        """Narrows `column LIKE pattern`, under any case rule. The searched values are `Runs`."""
        tests = []
        for number in range(min(_PROBES, self.size)):
            position, mask = (
                parameter(partial(self._probe, number, part), Integer()) for part in (0, 1)
            )
            tests.append(ByteAt(term, position).bitwise_and(mask) == mask)
        bound = and_(*tests)
        return Narrowing(bound, bound)

    def filter_of(self, runs: Runs) -> bytes:
        """Bits that are set in the term of every text that matches."""
        return self._hasher(self._derive).terms([islice(trigrams(runs), _MOST_TRIGRAMS)])[0]

    def _probe(self, number: int, part: int, patterns: Sequence[Runs | None]) -> list[Any]:
        return [
            None if runs is None else self._located(self._probes, runs)[number][part]
            for runs in patterns
        ]

    def _probes(self, runs: Runs) -> list[tuple[int, int]]:
        """Lists each position in the pattern's filter with its byte, the most selective first."""
        return sorted(enumerate(self.filter_of(runs)), key=lambda probe: -probe[1].bit_count())

    def _for_search(self, values: Sequence[Any]) -> list[Any]:
        canonical = self.field.codec.canonical
        texts = [None if value is None else canonical(value) or b"" for value in values]
        present = [trigrams([text.decode()]) for text in texts if text is not None]
        return refill(texts, self._hasher(self._derive).terms(present) if present else [])

    def _for_rows(self, values: Sequence[Any]) -> list[Any]:
        return self._for_search(values)

    def _derive(self, ring: Keyring) -> TextHasher:
        key = index_key(ring.master(self.key_id), *self.field.key_name, self.name)
        return TextHasher(key, self.bits)
