"""The coarse range index: terms that sort as buckets of values do."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement
from sqlalchemy.sql import operators

from sqla_searchcrypt.fields.field import refill
from sqla_searchcrypt.indexes.bucketing import Bucketing, Width
from sqla_searchcrypt.indexes.ranges import RangeTerms
from sqla_searchcrypt.indexes.terms import Narrowing, Parameter, Spelling

# Given the ranks at or below and at or above a bound: the rank nearest to it that matches.
_NEAREST_MATCH: dict[Any, Callable[[int, int], int]] = {
    operators.ge: lambda floor, ceiling: ceiling,
    operators.gt: lambda floor, ceiling: floor + 1,
    operators.le: lambda floor, ceiling: floor,
    operators.lt: lambda floor, ceiling: ceiling - 1,
}


@dataclass(eq=False, kw_only=True)
class BucketTerms(RangeTerms):
    """A bucketed range index. Its `name` has the width so that two widths' terms do not line up."""

    bucket: Width
    bucketing: Bucketing

    @property
    def wide(self) -> bool:
        return False

    def spelling(self) -> Spelling:
        return Spelling("RangeIndex", [], {"bucket": self.bucket} | self.placement())

    def bucket_of(self, steps: int) -> Width:
        return self.bucket * steps

    def narrow(self, op: Any, term: ColumnElement[Any], parameter: Parameter) -> Narrowing:
        """Narrows `age > 30` to `age_ope >= :edge`, which is unsure only where `age_ope =
        :edge`.
        """
        if op not in _NEAREST_MATCH:
            return super().narrow(op, term, parameter)
        upwards = op in (operators.ge, operators.gt)

        def edges(bounds: Sequence[Any]) -> list[Any]:
            return self._at_ranks(bounds, _NEAREST_MATCH[op])

        def cut_edges(bounds: Sequence[Any]) -> list[Any]:
            """Returns the term of the bucket that each bound cuts, or no row's term if it cuts
            none.
            """
            return [
                self.BELOW if bound is not None and is_between(bound) else edge
                for bound, edge in zip(bounds, edges(bounds), strict=True)
            ]

        def is_between(bound: Any) -> bool:
            inside = _NEAREST_MATCH[op](*self.field.codec.bounds(bound))
            return self.bucketing.bucket(inside) != self.bucketing.bucket(
                inside + (-1 if upwards else 1)
            )

        edge = parameter(lambda bounds: self._located(edges, bounds))
        cut = parameter(lambda bounds: self._located(cut_edges, bounds))
        return Narrowing(term >= edge if upwards else term <= edge, term == cut)

    def _for_search(self, values: Sequence[Any]) -> list[Any]:
        return self._at_ranks(values, min)

    def _at(self, places: list[int | None]) -> list[Any]:
        return super()._at(
            [None if rank is None else self.bucketing.bucket(rank) for rank in places]
        )

    def _for_rows(self, values: Sequence[Any]) -> list[Any]:
        rank, bucket = self.field.codec.rank, self.bucketing.bucket
        buckets = [bucket(rank(value)) for value in values if value is not None]
        return refill(list(values), self._hasher(self._derive).terms(buckets) if buckets else [])
