"""The tree of an expression that Python computes, and the rows that it is computed on."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from decimal import Decimal
from typing import Any

from sqla_searchcrypt.crypto.forking import delaying_forks
from sqla_searchcrypt.sql.evaluate.errors import without_values
from sqla_searchcrypt.sql.evaluate.sql_types import SqlType, derived

Values = Sequence[Any]
"""One value for each row of a batch, with None for NULL."""


class Unsupported(Exception):
    """The evaluator cannot give the database's answer for the operation that `what` names."""

    def __init__(self, what: object) -> None:
        self.what = what


class ClientExpr:
    """A node of an expression tree. It computes a whole column of values at a time."""

    def __init__(self, type_: SqlType, *children: ClientExpr) -> None:
        self.type, self.children = type_, children

    def compute(self, batch: Batch) -> Values:
        """Returns the node's value in each row. It reads a child's values as `batch[child]`."""
        raise NotImplementedError

    def walk(self) -> Iterator[ClientExpr]:
        """Yields this node and every node below it."""
        yield self
        for child in self.children:
            yield from child.walk()


class Call(ClientExpr):
    """A function of one row's values. A `strict` one is NULL wherever an argument is."""

    def __init__(
        self,
        type_: SqlType,
        function: Callable[..., Any],
        *arguments: ClientExpr,
        strict: bool = True,
    ) -> None:
        super().__init__(type_, *arguments)
        self.function, self.strict = function, strict

    def compute(self, batch: Batch) -> Values:
        columns = [batch[child] for child in self.children]
        return without_values(mapped, self.function, columns, self.strict)


def mapped(function: Callable[..., Any], columns: Sequence[Values], strict: bool = True) -> Values:
    """Applies a function to each row. If `strict`, a row that holds a NULL gives NULL."""
    if not strict:
        return list(map(function, *columns))
    if len(columns) == 1:
        return [None if value is None else function(value) for value in columns[0]]
    rows = zip(*columns, strict=True)
    if len(columns) == 2:
        return [None if a is None or b is None else function(a, b) for a, b in rows]
    return [None if None in row else function(*row) for row in rows]


class Operation(ClientExpr):
    """A function of whole columns that is chosen by their types, anew in each execution.

    `choose` takes the arguments' types, and returns the result's type and the function.
    """

    def __init__(
        self, choose: Callable[..., tuple[SqlType, Callable[..., Values]]], *arguments: ClientExpr
    ) -> None:
        type_ = derived(lambda *types: choose(*types)[0], *(each.type for each in arguments))
        super().__init__(type_, *arguments)
        self.choose = choose

    def compute(self, batch: Batch) -> Values:
        types = [child.type.given(batch.parameters) for child in self.children]
        _, function = without_values(self.choose, *types)
        return without_values(function, *(batch[child] for child in self.children))


class SqliteCall(ClientExpr):
    """SQL such as `round(?, ?)`, which the SQLite library of this process computes in memory.

    It serves functions whose last digits differ between SQLite's versions.
    """

    def __init__(self, type_: SqlType, sql: str, *arguments: ClientExpr) -> None:
        super().__init__(type_, *arguments)
        self.sql = f"SELECT {sql}"

    def compute(self, batch: Batch) -> Values:
        return without_values(self._run, [batch[child] for child in self.children])

    def _run(self, columns: list[Values]) -> Values:
        with delaying_forks():
            import sqlite3

        columns = [[float(v) if type(v) is Decimal else v for v in values] for values in columns]
        with closing(sqlite3.connect(":memory:")) as memory:
            rows = zip(*columns, strict=True)
            return [memory.execute(self.sql, row).fetchone()[0] for row in rows]


class Constant(ClientExpr):
    """A value that is the same in every row, which `get` takes from the statement's parameters."""

    def __init__(self, type_: SqlType, get: Callable[[Any], Any]) -> None:
        super().__init__(type_)
        self.get = get

    def compute(self, batch: Batch) -> Values:
        return [without_values(self.get, batch.parameters)] * batch.size


class Literal(Constant):
    """A constant that is written in the SQL, so that its value is known before any execution."""

    def __init__(self, type_: SqlType, value: Any) -> None:
        super().__init__(type_, lambda parameters: value)
        self.value = value


class Batch:
    """Some rows, held as columns. It remembers each column that has been computed on it."""

    def __init__(self, size: int, columns: Mapping[ClientExpr, Values], parameters: Any) -> None:
        self.size, self.columns, self.parameters = size, dict(columns), parameters

    def __getitem__(self, expression: ClientExpr) -> Values:
        if expression not in self.columns:
            self.columns[expression] = expression.compute(self)
        return self.columns[expression]

    def take(self, positions: Sequence[int]) -> Batch:
        """Returns the rows at `positions`, in that order."""
        columns = {node: [values[at] for at in positions] for node, values in self.columns.items()}
        return Batch(len(positions), columns, self.parameters)

    @classmethod
    def concatenated(cls, batches: Sequence[Batch]) -> Batch:
        """Returns the rows of all `batches`, with the columns that every one of them has."""
        first = batches[0]
        shared = (node for node in first.columns if all(node in b.columns for b in batches))
        columns = {node: [v for batch in batches for v in batch.columns[node]] for node in shared}
        return cls(sum(batch.size for batch in batches), columns, first.parameters)
