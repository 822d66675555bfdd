"""Comparisons of an encrypted column with Python values, which must agree with its indexes.

They work on values as the column's codec decodes them, so that an index, its transform and `Scan()`
all give the same answer.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import total_ordering
from typing import Any

from sqlalchemy.sql import operators

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.callbacks import guarded
from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr, Values
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN

Test = Callable[..., Sequence[bool | None]]
"""Takes a column of values for each searched column, and returns the verdict on each row."""
Key = Callable[[Any], Any]

UNSURE = 2
"""What SQL selects, beside 0, 1 and NULL, for a row that an index cannot decide."""


class Search(ClientExpr):
    """Applies the test that `make_test` makes from the statement's parameters."""

    def __init__(self, make_test: Callable[[Any], Test], *columns: ClientExpr) -> None:
        super().__init__(BOOLEAN, *columns)
        self.make_test = make_test

    def prepare(self, parameters: Any) -> Test:
        """Returns the test, which is made once for each execution. A wrong value raises here."""
        if self not in parameters:
            parameters[self] = self.make_test(parameters)
        test: Test = parameters[self]
        return test

    def compute(self, batch: Batch) -> Values:
        return self.prepare(batch.parameters)(*(batch[column] for column in self.children))


class Recheck(ClientExpr):
    """Takes an index's verdict on each row, and tests only the rows where that is `UNSURE`."""

    def __init__(self, by_index: ClientExpr, test: ClientExpr) -> None:
        super().__init__(BOOLEAN, by_index, test)

    def compute(self, batch: Batch) -> Values:
        by_index, test = self.children
        verdicts = [None if found is None else found == 1 for found in batch[by_index]]
        if unsure := [at for at, found in enumerate(batch[by_index]) if found == UNSURE]:
            for at, verdict in zip(unsure, batch.take(unsure)[test], strict=True):
                verdicts[at] = verdict
        return verdicts


def equal_to(values: Sequence[Any], codec: Codec, op: Any, key: Key | None) -> Test:
    """Returns the test for `==`, IN or IS. An index with a transform gives its own `key`."""
    of_stored = key or (None if codec.compares_as_is else codec.comparable)
    wanted = {(key or codec.comparable)(value) for value in values if value is not None} - {None}
    has_null, is_null_safe = any(v is None for v in values), op is operators.is_not_distinct_from
    otherwise = None if has_null and not is_null_safe else False
    for_null = has_null if is_null_safe else None if values else False

    def test(found: Iterable[Any]) -> list[bool | None]:
        return [
            for_null if v is None else (of_stored(v) if of_stored else v) in wanted or otherwise
            for v in found
        ]

    return test


def ordered_against(bound: Any, codec: Codec, op: Any, key: Key | None) -> Test:
    """Returns the test for `<` and its kin. `key` is the column's `sort_key`."""
    if bound is None:
        return lambda found: [None] * len(found)
    if key is None:
        bound = codec.comparable(bound)
        return lambda found: [None if v is None else op(v, bound) for v in found]
    bound = key(codec.comparable(bound) if codec.compares_as_is else codec.native(bound))
    return lambda found: [None if v is None else op(key(v), bound) for v in found]


def sort_key(codec: Codec, natural: Key | None, order: Key | None) -> Key | None:
    """Returns a key that is equal just for equal values, or None if the values sort as they are.

    `natural` is the database's order where that is not Python's, and `order` that of a `Scan()`.
    """
    natural = natural or (None if codec.compares_as_is else codec.comparable)
    if order is None:
        return natural
    return lambda value: (_safe(guarded(order, value)), natural(value) if natural else value)


def _safe(key: Any) -> Any:
    """Makes the application's sort key hashable, and keeps values out of its errors."""
    if isinstance(key, (list, tuple)):
        return tuple(map(_safe, key))
    return key if type(key) in (str, bytes, int, float, bool) else _GuardedKey(key)


@total_ordering
class _GuardedKey:
    def __init__(self, key: Any) -> None:
        self.key = key

    def __lt__(self, other: Any) -> bool:
        return bool(guarded(operator.lt, self.key, getattr(other, "key", other)))

    def __eq__(self, other: Any) -> bool:
        return bool(guarded(operator.eq, self.key, getattr(other, "key", other)))

    def __hash__(self) -> int:
        return 0  # The value itself stands beside it.


def enum_key(codec: Codec, labels: Sequence[str] | None) -> Key:
    """Returns a key that sorts an enum in the order of `labels`, or with None as text."""
    places = {label.encode(): place for place, label in enumerate(labels or ())}

    def key(value: Any) -> Any:
        label = codec.canonical(value)
        if label is None:
            raise InvalidValue("the text is not among the labels of the column's enum")
        return label if labels is None else places[label]

    return key
