"""Names what a statement does with each encrypted column, for `searchcrypt advise`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from sqlalchemy import BinaryExpression, ColumnClause, Over, ScalarSelect, SelectBase, Tuple
from sqlalchemy.sql import operators

from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.sql.evaluate import patterns
from sqla_searchcrypt.sql.ir.comparison import CONSTANTS
from sqla_searchcrypt.sql.ir.syntax import (
    call_in,
    directed,
    flattened,
    has_columns,
    unwrapped,
    without_distinct,
)
from sqla_searchcrypt.sql.types import comparators
from sqla_searchcrypt.sql.types.protected import CiphertextType

READ, TOTAL, EXPRESSION = "", "sum or avg", "an expression"
EQUAL, CASELESS, LIKE, RANGE, JOIN = "==", "== on lower()", "LIKE", "a range", "a join"
SORT, PAGE, EXTREME, GROUP = "ORDER BY", "ORDER BY with LIMIT", "min or max", "GROUP BY or DISTINCT"

_BLIND = "BlindIndex()"
_FOLDED = 'BlindIndex("folded", transform=transforms.casefold)'
_EXACT = "BlindIndex(bits=256)"
_SHARED = "BlindIndex(bits=256, shared=…)"
_BUCKETS = "RangeIndex(bucket=…)"
_ORDER = "RangeIndex()"
_TEXT = "TextIndex()"
LEAKS = {
    _BLIND: "which rows may be equal",
    _FOLDED: "which rows may be equal",
    _EXACT: "which rows are equal",
    _SHARED: "which rows are equal, across tables",
    _BUCKETS: "which bucket each row is in",
    _ORDER: "order, equality and much of each value",
    _TEXT: "which rows have parts in common, and so often the text",
}
"""For each index that can be advised, what it shows in a stolen dump."""

_EQUALITIES = (*comparators.EQUALITY, *comparators.MEMBERSHIP, *comparators.NULL_SAFE)
_RANGES = (*comparators.ORDERING, operators.between_op, operators.not_between_op)


class Use(NamedTuple):
    """An operation on an encrypted column."""

    column: Searchable
    operation: str

    @property
    def needs_scan(self) -> bool:
        """Whether the column's indexes may not be enough. In doubt they are not."""
        if self.operation == TOTAL:
            return False
        # An owned column's indexes serve only the statements that name one owner.
        is_unsure = self.operation in (LIKE, CASELESS, JOIN, EXPRESSION) or self.column.field.owner
        return bool(is_unsure or not self._index()[0])

    @property
    def missing_index(self) -> str:
        """Spells the least leaking index that would make it fast, unless the column has one."""
        present, index = self._index()
        return "" if present else index

    def _index(self) -> tuple[object, str]:
        column, codec = self.column, self.column.field.codec
        order = _ORDER if codec.range_bits else ""
        has_width = not codec.kind.startswith(("bool", "enum", "uuid", "time(tz)"))
        ranges = column.order or column.buckets, order and (_BUCKETS if has_width else order)
        is_shared = any(index.shared for index in column.readable)
        return {
            EQUAL: (column.equality, _BLIND * codec.indexable),
            CASELESS: (column.caseless, _FOLDED),
            GROUP: (column.grouping, _EXACT * codec.indexable),
            JOIN: (is_shared, _SHARED * codec.indexable),
            LIKE: (column.patterns, _TEXT),
            SORT: (column.order, order),
            **dict.fromkeys((RANGE, PAGE, EXTREME), ranges),
        }.get(self.operation, (None, ""))


def uses_in(element: Any, operation: str, totals: str = EXPRESSION) -> Iterator[Use]:
    """Yields the uses in an expression, outside its subqueries, given what its value is for.

    `totals` is the operation that a sum counts as, since only a sum that is returned needs nothing.
    """
    element = directed(element)[0]
    if column := _column(element):
        yield from [Use(column, operation)] if operation else []
    elif isinstance(element, Over):
        for keys, what in ((element.partition_by, GROUP), (element.order_by, SORT)):
            yield from (use for key in flattened(keys) for use in uses_in(key, what))
        yield from uses_in(element.element, EXPRESSION)
    elif not isinstance(element, (ColumnClause, ScalarSelect, SelectBase)):
        for part, what in _parts(element, operation, totals):
            yield from uses_in(part, what)


def _column(element: Any) -> Searchable | None:
    is_value = isinstance(element, (ColumnClause, ScalarSelect))
    return element.type.bound if is_value and isinstance(element.type, CiphertextType) else None


def _parts(element: Any, operation: str, totals: str) -> list[tuple[Any, str]]:
    """Lists the operands of an expression, each with what it is used for."""
    name, arguments = call_in(element)
    op = getattr(element, "operator", None)
    op = op.plain if isinstance(op, comparators.Redefined) else op
    children = list(element.get_children())
    if without_distinct(element) is not element:
        return [(without_distinct(element), GROUP)]
    if isinstance(element, BinaryExpression):
        left, right = element.left, element.right
        what = _comparison(op, left, right)
        return [(left, what), (right, what)]
    if op in (operators.and_, operators.or_, operators.inv, operators.is_true, operators.is_false):
        return [(child, EQUAL) for child in children]
    if name and hasattr(element, "clauses"):
        known = {"count": READ, "min": EXTREME, "max": EXTREME, "sum": totals, "avg": totals}
        if name in ("lower", "upper"):
            known[name] = {EQUAL: CASELESS, LIKE: LIKE}.get(operation, EXPRESSION)
        return [(argument, known.get(name, EXPRESSION)) for argument in arguments]
    return [(child, operation if isinstance(element, Tuple) else EXPRESSION) for child in children]


def _comparison(op: Any, left: Any, right: Any) -> str:
    if op in comparators.NULL_SAFE and CONSTANTS.get(type(right), True) is None:
        return READ
    if has_columns(left) and has_columns(right):
        is_join = op in _EQUALITIES and _column(unwrapped(left)) and _column(unwrapped(right))
        return JOIN if is_join else EXPRESSION
    if op in patterns.FORMS or op in patterns.NEGATED:
        return LIKE
    return EQUAL if op in _EQUALITIES else RANGE if op in _RANGES else EXPRESSION
