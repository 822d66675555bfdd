"""Window functions in Python. Each is computed on one batch that holds all the rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr, Values
from sqla_searchcrypt.sql.evaluate.grouping import AggregateCall
from sqla_searchcrypt.sql.evaluate.sorting import SortKey, key_tuples, sorted_positions
from sqla_searchcrypt.sql.evaluate.sql_types import SqlType

Offset = Callable[[Any], int]
"""Gives a distance from the current row, negative before it, from the statement's parameters."""


class Frame(NamedTuple):
    """The rows that a window function sees. An end that is None is unbounded."""

    start: Offset | None
    end: Offset | None
    by_peers: bool
    """True for RANGE, where the current row stands for all the rows that tie with it."""


class Partition(NamedTuple):
    """The rows of one partition in order, and for each its range of peers and its frame."""

    rows: Batch
    peers: Sequence[range]
    frames: Sequence[range]


class Window(ClientExpr):
    """Applies `function` to each partition. `arguments` are the nodes that the function reads."""

    def __init__(
        self,
        type_: SqlType,
        function: Callable[[Partition], Values],
        arguments: Sequence[ClientExpr],
        partition_by: Sequence[ClientExpr],
        order: Sequence[SortKey],
        frame: Frame,
    ) -> None:
        super().__init__(type_, *arguments, *partition_by, *(key.values for key in order))
        self.function, self.partition_by = function, partition_by
        self.order, self.frame = order, frame

    def compute(self, batch: Batch) -> Values:
        partitions, keys = defaultdict(list), key_tuples(batch, self.partition_by)
        for at in sorted_positions(batch, self.order):
            partitions[keys[at]].append(at)
        results: list[Any] = [None] * batch.size
        for positions in partitions.values():
            rows = batch.take(positions)
            peers = list(self._peers(rows))
            values = self.function(Partition(rows, peers, self._frames(rows, peers)))
            for at, value in zip(positions, values, strict=True):
                results[at] = value
        return results

    def _peers(self, rows: Batch) -> Iterator[range]:
        start = 0
        for _, tied in groupby(key_tuples(rows, [key.values for key in self.order])):
            peers = range(start, start := start + len(list(tied)))
            yield from [peers] * len(peers)

    def _frames(self, rows: Batch, peers: Sequence[range]) -> list[range]:
        start, end, by_peers = self.frame
        before, after = (edge(rows.parameters) if edge else 0 for edge in (start, end))
        current = peers if by_peers else [range(at, at + 1) for at in range(rows.size)]
        return [
            range(
                max(row.start + before, 0) if start else 0,
                min(row.stop + after, rows.size) if end else rows.size,
            )
            for row in current
        ]


def _dense_ranks(partition: Partition) -> list[int]:
    ranks = {peers: rank for rank, peers in enumerate(dict.fromkeys(partition.peers), 1)}
    return [ranks[peers] for peers in partition.peers]


RANKINGS: dict[str, Callable[[Partition], Values]] = {
    "row_number": lambda partition: range(1, partition.rows.size + 1),
    "rank": lambda partition: [peers.start + 1 for peers in partition.peers],
    "dense_rank": _dense_ranks,
}


def navigating(name: str, values: ClientExpr, offset: Offset) -> Callable[[Partition], Values]:
    """Returns `lag` or one of its kin, which gives each row another row's value."""

    def navigate(partition: Partition) -> Values:
        column, count = partition.rows[values], offset(partition.rows.parameters)
        if type(count) is not int or count < (name == "nth_value"):
            raise InvalidValue(f"the second argument of {name}() must be a positive int")
        if name in ("lag", "lead"):
            step = count if name == "lead" else -count
            picked = [range(max(at + step, 0), at + step + 1) for at in range(len(column))]
        else:
            part = slice(-1, None) if name == "last_value" else slice(count - 1, count)
            picked = [frame[part] for frame in partition.frames]
        return [column[at[0]] if at and at[0] < len(column) else None for at in picked]

    return navigate


def aggregating(call: AggregateCall) -> Callable[[Partition], Values]:
    """Returns an aggregate over each row's frame. A frame that only grows is not folded again."""

    def aggregate(partition: Partition) -> Values:
        function, passing = call.function, call.passing(partition.rows)
        columns = call.arguments(partition.rows.take(passing))
        places = {at: place for place, at in enumerate(passing)}
        state, folded, results = function.start(), range(0), []
        for frame in partition.frames:
            if frame.start != folded.start or frame.stop < folded.stop:
                state, folded = function.start(), range(frame.start, frame.start)
            new = [places[at] for at in range(max(folded.stop, 0), frame.stop) if at in places]
            if new:
                state = function.add(state, *([values[at] for at in new] for values in columns))
            folded = range(frame.start, max(frame.start, frame.stop))
            results.append(function.result(state))
        return results

    return aggregate
