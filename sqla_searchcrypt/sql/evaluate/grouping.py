"""GROUP BY in Python: folds batches of rows into one row for each group."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from sqla_searchcrypt.sql.evaluate.aggregates import Aggregate
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr, Values
from sqla_searchcrypt.sql.evaluate.sorting import SortKey, key_tuples, sorted_positions
from sqla_searchcrypt.sql.evaluate.sql_types import INTEGER, OPAQUE


class AggregateCall(ClientExpr):
    """An aggregate with its FILTER and its ORDER BY. `Grouping` or a window gives its values."""

    def __init__(
        self, function: Aggregate, where: ClientExpr | None = None, order: Sequence[SortKey] = ()
    ) -> None:
        extras = [*([where] if where else []), *(key.values for key in order)]
        super().__init__(function.type, *function.children, *extras)
        self.function, self.where, self.order = function, where, order

    def arguments(self, batch: Batch) -> list[Values]:
        """Returns the columns that the function folds."""
        return [batch[child] for child in self.function.children] or [range(batch.size)]

    def passing(self, batch: Batch) -> Sequence[int]:
        """Returns the positions of the rows that pass the FILTER."""
        if self.where is None:
            return range(batch.size)
        return [at for at, passes in enumerate(batch[self.where]) if passes]


class Extreme(Aggregate):
    """`min` or `max` by a sort key, which returns that row's value, such as its cell, untouched."""

    def __init__(self, values: ClientExpr, key: ClientExpr, is_max: bool) -> None:
        super().__init__(values.type, values, key)
        self.pick = max if is_max else min

    def start(self) -> Any:
        return None

    def add(self, state: Any, *columns: Values) -> Any:
        values, keys = columns
        present = [at for at, key in enumerate(keys) if key is not None]
        if not present:
            return state
        at = self.pick(present, key=keys.__getitem__)
        if state is None or self.pick(state[0], keys[at]) is not state[0]:
            return keys[at], values[at]
        return state

    def result(self, state: Any) -> Any:
        return state and state[1]


class Collect(Aggregate):
    """Lists the values of a group's rows."""

    def __init__(self, values: ClientExpr) -> None:
        super().__init__(OPAQUE, values)

    def start(self) -> list[Any]:
        return []

    def add(self, state: list[Any], *columns: Values) -> list[Any]:
        state += columns[0]
        return state

    def result(self, state: list[Any]) -> list[Any]:
        return state


class CountRows(Aggregate):
    """`count(*)`. Where the database has merged alike rows, its one argument says how many."""

    def __init__(self, *weights: ClientExpr) -> None:
        super().__init__(INTEGER, *weights)

    def start(self) -> int:
        return 0

    def add(self, state: int, *columns: Values) -> int:
        return state + (sum(columns[0]) if self.children else len(columns[0]))

    def result(self, state: int) -> int:
        return state


class CountDistinct(Aggregate):
    """`count(DISTINCT …)`, given keys that are equal just where the values are."""

    def __init__(self, keys: ClientExpr) -> None:
        super().__init__(INTEGER, keys)

    def start(self) -> set[Any]:
        return set()

    def add(self, state: set[Any], *columns: Values) -> set[Any]:
        state.update(columns[0])
        return state

    def result(self, state: set[Any]) -> int:
        return len(state) - (None in state)


@dataclass(eq=False)
class Grouping:
    """Groups rows by `keys`. The other columns of a group are those of its first row."""

    keys: Sequence[ClientExpr]
    sets: Sequence[tuple[int, ...]]
    """The positions in `keys` of each grouping set. There is one, except under ROLLUP."""
    aggregates: list[AggregateCall] = field(default_factory=list)
    current_set: ClientExpr = field(default_factory=lambda: ClientExpr(OPAQUE))
    """The column that holds each group's grouping set."""

    def run(self, batches: Iterable[Batch], nulls: Batch) -> Batch:
        """Returns one row for each group. `nulls` is the row that stands for a group of no rows."""
        states = [_GroupStates(self, positions) for positions in self.sets]
        for batch in batches:
            for state in states:
                state.add(batch)
        return Batch.concatenated([state.result(nulls) for state in states])


class _GroupStates:
    """The groups of one grouping set, while rows are being added."""

    def __init__(self, grouping: Grouping, positions: tuple[int, ...]) -> None:
        self.grouping, self.positions = grouping, positions
        self.keys = [grouping.keys[at] for at in positions]
        self.numbers: dict[Any, int] = {}
        self.first_rows: list[Batch] = []
        self.states: dict[AggregateCall, list[Any]] = {call: [] for call in grouping.aggregates}
        self.unsorted: list[Batch] = []
        self.number = ClientExpr(INTEGER)

    def add(self, batch: Batch) -> None:
        known, new = self.numbers, []
        keys = key_tuples(batch, self.keys)
        for at, key in enumerate(keys if self.keys else keys[:1]):
            if key not in known:
                known[key] = len(known)
                new.append(at)
        if new:
            self.first_rows.append(batch.take(new))
        batch.columns[self.number] = [known[key] for key in keys] if self.keys else [0] * len(keys)
        every_row = self._by_group(batch)
        for call, states in self.states.items():
            states += [call.function.start() for _ in new]
            if not call.order:
                self._fold(call, batch, every_row)
        if any(call.order for call in self.states):
            self.unsorted.append(batch)

    def _by_group(self, batch: Batch) -> dict[int, Sequence[int]]:
        if not self.keys:
            return {0: range(batch.size)} if batch.size else {}
        rows = defaultdict(list)
        for at, number in enumerate(batch[self.number]):
            rows[number].append(at)
        return dict(rows)

    def _fold(self, call: AggregateCall, batch: Batch, rows: dict[int, Sequence[int]]) -> None:
        if call.where:
            batch = batch.take(call.passing(batch))
            rows = self._by_group(batch)
        columns, states, add = call.arguments(batch), self.states[call], call.function.add
        for number, positions in rows.items():
            is_all = len(positions) == batch.size
            own = columns if is_all else [[values[at] for at in positions] for values in columns]
            states[number] = add(states[number], *own)

    def result(self, nulls: Batch) -> Batch:
        for call in self.states:
            if call.order and self.unsorted:
                rows = Batch.concatenated(self.unsorted)
                rows = rows.take(sorted_positions(rows, call.order))
                self._fold(call, rows, self._by_group(rows))
        groups = Batch.concatenated(self.first_rows or [nulls.take([] if self.keys else [0])])
        for call, states in self.states.items():
            states = states or [call.function.start()] * groups.size
            groups.columns[call] = list(map(call.function.result, states))
        groups.columns[self.grouping.current_set] = [self.positions] * groups.size
        return groups
