"""The range index: terms that sort as their values do."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement
from sqlalchemy.sql import operators

from sqla_searchcrypt.crypto.hierarchy import index_key
from sqla_searchcrypt.crypto.range_terms import RangeHasher
from sqla_searchcrypt.fields.field import Field, Stored, refill
from sqla_searchcrypt.indexes.bucketing import Width, width_of
from sqla_searchcrypt.indexes.terms import Narrowing, Parameter, Spelling, Terms
from sqla_searchcrypt.indexes.unsigned import UnsignedHasher
from sqla_searchcrypt.keys import Keyring


@dataclass(eq=False, kw_only=True)
class RangeTerms(Terms):
    kind = "range"
    sorts = True

    name: str = "@range"
    field: Field
    bits: int

    # Every term sorts between these two.
    BELOW = b""
    ABOVE = b"\xff"

    @property
    def fields(self) -> tuple[Field, ...]:
        return (self.field,)

    @property
    def size(self) -> int:
        return self.bits + 1

    @property
    def real_bits(self) -> int:
        return self.bits

    @property
    def default_column(self) -> str:
        return f"{self.field.column}_ope"

    def settings(self) -> list[Any]:
        return [self.name, self.size]

    def spelling(self) -> Spelling:
        return Spelling("RangeIndex", [], self.placement())

    def bucket_of(self, steps: int) -> Width | None:
        return width_of(self.field.codec, steps)

    def narrow(self, op: Any, term: ColumnElement[Any], parameter: Parameter) -> Narrowing:
        # A bound may fall between two storable values, as 2.5 does in an integer column.
        if op in (operators.lt, operators.ge):
            return Narrowing(op(term, parameter(self.ceilings)), None)
        if op in (operators.le, operators.gt):
            return Narrowing(op(term, parameter(self.floors)), None)
        return super().narrow(op, term, parameter)

    def for_raw_sql(self, value: Any) -> Stored | None:
        # It may be used as a bound, so a value that has no term of its own is refused.
        return self.for_rows([value])[0]

    def floors(self, values: Sequence[Any]) -> list[Stored | None]:
        """Returns, for each bound, the term of the greatest storable value that is not above it."""
        return self._located(lambda bounds: self._at_ranks(bounds, min), values)

    def ceilings(self, values: Sequence[Any]) -> list[Stored | None]:
        """Returns, for each bound, the term of the least storable value that is not below it."""
        return self._located(lambda bounds: self._at_ranks(bounds, max), values)

    def _for_search(self, values: Sequence[Any]) -> list[Any]:
        no_rank = 1 << self.bits
        return self._at_ranks(values, lambda floor, ceiling: floor if floor == ceiling else no_rank)

    def _at_ranks(self, values: Sequence[Any], pick: Callable[[int, int], int]) -> list[Any]:
        bounds = self.field.codec.bounds
        return self._at([None if value is None else pick(*bounds(value)) for value in values])

    def _at(self, places: list[int | None]) -> list[Any]:
        ranks = [rank for rank in places if rank is not None]
        limit = 1 << (self.bits - 1)
        end = 2 * limit if self.field.codec.unsigned else limit
        inside = [rank for rank in ranks if -limit <= rank < end]
        terms = iter(self._hasher(self._derive).terms(inside, may_wait=False))
        found = [
            self.BELOW if rank < -limit else self.ABOVE if rank >= end else next(terms)
            for rank in ranks
        ]
        return refill(places, found)

    def _for_rows(self, values: Sequence[Any]) -> list[Any]:
        rank = self.field.codec.rank
        ranks = [rank(value) for value in values if value is not None]
        return refill(list(values), self._hasher(self._derive).terms(ranks) if ranks else [])

    def _derive(self, ring: Keyring) -> RangeHasher:
        key = index_key(ring.master(self.key_id), *self.field.key_name, self.name)
        return (UnsignedHasher if self.field.codec.unsigned else RangeHasher)(key, self.bits)
