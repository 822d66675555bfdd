"""Sorts the rows of a batch, and finds those that can be among the first."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import Any, NamedTuple

from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr


class SortKey(NamedTuple):
    """One key of an ORDER BY, whose values Python's operators order rightly."""

    values: ClientExpr
    descending: bool = False
    nulls_first: bool = False


def sorted_positions(batch: Batch, keys: Sequence[SortKey]) -> list[int]:
    """Returns the positions of a batch's rows in order. Rows that tie stay as they were."""
    positions = list(range(batch.size))
    for key in reversed(keys):
        values = batch[key.values]
        nulls = [at for at in positions if values[at] is None]
        others = [at for at in positions if values[at] is not None] if nulls else positions
        others.sort(key=values.__getitem__, reverse=key.descending)
        positions = nulls + others if key.nulls_first else others + nulls
    return positions


def first_rows(batch: Batch, keys: Sequence[SortKey], count: int) -> Batch:
    """Returns the first `count` rows in order, without sorting those that come far too late."""
    key = keys[0]
    values = batch[key.values]
    present = [value for value in values if value is not None]
    if len(present) > count > 0:
        null = key.nulls_first
        if key.descending:
            last = heapq.nlargest(count, present)[-1]
            kept = [at for at, v in enumerate(values) if (null if v is None else v >= last)]
        else:
            last = heapq.nsmallest(count, present)[-1]
            kept = [at for at, v in enumerate(values) if (null if v is None else v <= last)]
        batch = batch.take(kept)
    return batch.take(sorted_positions(batch, keys)[:count])


def key_tuples(batch: Batch, keys: Sequence[ClientExpr]) -> Sequence[tuple[Any, ...]]:
    """Returns, for each row, a tuple of its values of `keys`."""
    return list(zip(*(batch[key] for key in keys), strict=True)) if keys else [()] * batch.size
