"""AND, OR, NOT, IN, BETWEEN, CASE and the functions that choose one of their arguments."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sqlalchemy.sql import operators

from sqla_searchcrypt.sql.evaluate import comparisons
from sqla_searchcrypt.sql.evaluate.comparisons import compare, keys, order_of, truth
from sqla_searchcrypt.sql.evaluate.decimals import as_decimal, as_float, rounded
from sqla_searchcrypt.sql.evaluate.errors import without_values
from sqla_searchcrypt.sql.evaluate.expressions import (
    Batch,
    Call,
    ClientExpr,
    Literal,
    Unsupported,
    Values,
    mapped,
)
from sqla_searchcrypt.sql.evaluate.functions import ANY, MYSQL, Site, define
from sqla_searchcrypt.sql.evaluate.numbers import widest
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, NULL, NUMBERS, SqlType, derived
from sqla_searchcrypt.sql.evaluate.time_zones import aligned
from sqla_searchcrypt.sql.evaluate.values import Convert, unchanged


def _values_at(batch: Batch, node: ClientExpr, rows: Sequence[int]) -> Values:
    """Computes a node on some rows only, since it may fail on the others."""
    if len(rows) == batch.size:
        return batch[node]
    if node in batch.columns:
        values = batch[node]
        return [values[row] for row in rows]
    return batch.take(rows)[node] if rows else []


class Junction(ClientExpr):
    """AND, where False decides, or OR, where True does. Its children give truth values."""

    def __init__(self, decides: bool, *children: ClientExpr) -> None:
        super().__init__(BOOLEAN, *children)
        self.decides = decides

    def compute(self, batch: Batch) -> Values:
        decides = self.decides
        result: list[bool | None] = [not decides] * batch.size
        rows: Sequence[int] = range(batch.size)
        for child in self.children:
            for row, value in zip(rows, _values_at(batch, child, rows), strict=True):
                if value is None or value is decides:
                    result[row] = value
            rows = [row for row in rows if result[row] is not decides]
        return result


class Choice(ClientExpr):
    """The value of the first branch whose condition holds.

    A branch without a condition is taken where its value is not NULL.
    """

    def __init__(
        self, database: str, branches: Sequence[tuple[ClientExpr | None, ClientExpr]]
    ) -> None:
        type_, values = unified(database, [value for _, value in branches])
        self.branches = [(test, value) for (test, _), value in zip(branches, values, strict=True)]
        super().__init__(type_, *(part for pair in self.branches for part in pair if part))

    def compute(self, batch: Batch) -> Values:
        result: list[Any] = [None] * batch.size
        rows: Sequence[int] = range(batch.size)
        for test, value in self.branches:
            taken = rows
            if test is not None:
                verdicts = list(zip(rows, _values_at(batch, test, rows), strict=True))
                taken = [row for row, holds in verdicts if holds]
                rows = [row for row, holds in verdicts if not holds]
            for row, found in zip(taken, _values_at(batch, value, taken), strict=True):
                result[row] = found
            if test is None:
                rows = [row for row in rows if result[row] is None]
        return result


def unified(database: str, values: Sequence[ClientExpr]) -> tuple[SqlType, list[ClientExpr]]:
    """Returns the type that can hold each of `values`, and the values converted to it."""
    type_ = derived(partial(_common_type, database), *(value.type for value in values))
    return type_, [v if database == "sqlite" else _Converted(type_, v) for v in values]


def _common_type(database: str, *all_types: SqlType) -> SqlType:
    types = [type_ for type_ in all_types if type_.kind != "null"] or [NULL]
    kinds = {type_.kind for type_ in types}
    if kinds.issubset(NUMBERS):
        return _common_number(database, types)
    if database != "postgresql" and kinds <= {"text", "enum"}:
        # On SQLite a column's collation does not pass through a function.
        return SqlType("text", collated=database != "sqlite" and all(t.collated for t in types))
    if database == "sqlite" and len(kinds) > 1 and kinds.issubset(comparisons.STORED_BY_SQLITE):
        return SqlType("text")
    if database == "postgresql" and len(kinds) > 1:
        types = [t for t in types if not (t.kind == "text" and t.literal)] or types
        kinds = (
            {t.kind for t in types}
            if types[0].kind in ("enum", "date", "timestamp", "uuid")
            else kinds
        )
    if kinds == {"date", "timestamp"}:
        return SqlType("timestamp")
    if len(kinds) > 1:
        raise Unsupported(f"mixing {' and '.join(sorted(kinds))}")
    return SqlType(types[0].kind, all(t.collated for t in types), declared=types[0].declared)


def _common_number(database: str, types: Sequence[SqlType]) -> SqlType:
    if all(type_.kind == "boolean" for type_ in types):
        return BOOLEAN
    kind = widest(*types)
    if database == "sqlite":
        return SqlType(
            kind, exact=kind == "decimal" and all(t.exact or t.kind != kind for t in types)
        )

    signs = {type_.unsigned for type_ in types}
    if len(signs) > 1 and any(type_.unsigned and type_.bits == 64 for type_ in types):
        kind = "decimal"
    scales = [type_.scale for type_ in types if type_.scale is not None]
    return SqlType(
        kind,
        bits=max(type_.bits for type_ in types),
        unsigned=signs == {True},
        digits=max(type_.digits for type_ in types),
        scale=max(scales) if database in MYSQL and len(scales) == len(types) else None,
        unrounded=any(type_.unrounded for type_ in types) and len(scales) == len(types),
    )


class _Converted(ClientExpr):
    """A value that is converted implicitly to a wider type."""

    def compute(self, batch: Batch) -> Values:
        (child,) = self.children
        source, target = child.type.given(batch.parameters), self.type.given(batch.parameters)
        convert = _conversion(source, target)
        return (
            batch[child]
            if convert is unchanged
            else without_values(mapped, convert, [batch[child]])
        )


def _conversion(source: SqlType, target: SqlType) -> Convert:
    scale = target.scale
    if target.kind == "decimal" and scale not in (None, source.scale) and not target.unrounded:
        return lambda number: rounded(number, scale or 0)
    if source.kind == "text" and target.kind != "text":
        return partial(comparisons.parsed, target.kind)
    conversions: dict[str, Convert] = {
        "integer": int,
        "decimal": as_decimal,
        "float": as_float,
        "timestamp": comparisons.at_midnight,
    }
    return unchanged if source.kind == target.kind else conversions.get(target.kind, unchanged)


def negation(value: ClientExpr) -> ClientExpr:
    """Returns NOT of a truth value."""
    return Call(BOOLEAN, operator.not_, value)


def between(database: str, value: ClientExpr, low: ClientExpr, high: ClientExpr) -> ClientExpr:
    """Returns `value BETWEEN low AND high`."""
    above, below = (
        compare(database, operators.ge, value, low, rounds=False),
        compare(database, operators.le, value, high, rounds=False),
    )
    return Junction(False, above, below)


class InList(ClientExpr):
    """`value IN (...)`, where `members` gives the list's types and values from the parameters."""

    def __init__(
        self, database: str, value: ClientExpr, members: Callable[[Any], list[tuple[SqlType, Any]]]
    ) -> None:
        super().__init__(BOOLEAN, value)
        self.database, self.members = database, members

    def compute(self, batch: Batch) -> Values:
        (child,) = self.children
        members = without_values(self.members, batch.parameters)
        return without_values(self._test, child.type.given(batch.parameters), batch[child], members)

    def _test(self, type_: SqlType, values: Values, members: list[tuple[SqlType, Any]]) -> Values:
        if not members:
            return [False] * len(values)
        otherwise = None if any(value is None for _, value in members) else False
        present = [pair for pair in members if pair[1] is not None]
        kinds = {member_type.kind: member_type for member_type, _ in present}
        key, member_key = keys(
            self.database, type_, kinds.get("float") or next(iter(kinds.values()), NULL)
        )
        wanted = {member_key(value) for _, value in present}
        return mapped(lambda value: key(value) in wanted or otherwise, [values])


def alternatives(site: Site, values: Sequence[ClientExpr]) -> Sequence[ClientExpr]:
    """Converts values of which one is chosen to instants, as PostgreSQL does if any is one."""
    return aligned(site, *values) if site.database == "postgresql" else values


@define("coalesce", ANY, ..., any_number=True)
@define("ifnull", ANY, ANY, on=("sqlite", *MYSQL), any_number=True)
def _coalesce(site: Site, *values: ClientExpr) -> ClientExpr:
    return Choice(site.database, [(None, value) for value in alternatives(site, values)])


@define("if", ANY, ANY, ANY, on=MYSQL, any_number=True)
@define("iif", ANY, ANY, ANY, on=["sqlite"], any_number=True)
def _if(site: Site, test: ClientExpr, then: ClientExpr, otherwise: ClientExpr) -> ClientExpr:
    return Choice(site.database, [(truth(site.database, test), then), (None, otherwise)])


@define("nullif", ANY, ANY, any_number=True)
def _nullif(site: Site, value: ClientExpr, other: ClientExpr) -> ClientExpr:
    database, types = site.database, (value.type, other.type)
    if database == "postgresql" and all(type_.kind in NUMBERS for type_ in types):
        # The result has the type in which the two are compared, unless both are integers.
        value = value if widest(*types) == "integer" else unified(database, [value, other])[1][0]
    # SQLite applies no affinity to a function's arguments.
    left, right = (
        Choice(database, [(None, v)]) if database == "sqlite" else v for v in (value, other)
    )
    is_equal = compare(database, operators.eq, left, right)
    return Choice(database, [(is_equal, Literal(NULL, None)), (None, value)])


def extreme_key(database: str, type_: SqlType) -> Convert:
    """Returns the key by which the least or the greatest value is chosen."""
    if type_.collated:
        raise Unsupported("comparing text that follows a collation")
    # MySQL sorts an enum as it is declared, but compares its labels.
    return unchanged if type_.kind == "enum" and database in MYSQL else order_of(database, type_)


def _extreme(pick: Callable[..., Any], site: Site, *arguments: ClientExpr) -> ClientExpr:
    type_, values = unified(site.database, alternatives(site, arguments))
    if site.database == "sqlite" and any(t.type.collated and not t.type.literal for t in arguments):
        raise Unsupported("comparing text that follows a collation")
    key = extreme_key(site.database, type_)
    # Of equal values, SQLite's min() takes the last.
    step = -1 if site.database == "sqlite" and pick is min else 1

    def choose(*row: Any) -> Any:
        return pick((value for value in row[::step] if value is not None), key=key, default=None)

    return Call(type_, choose, *values, strict=site.database != "postgresql")


for _pick, _name in ((min, "least"), (max, "greatest")):
    define(_name, ANY, ..., on=("postgresql", *MYSQL), any_number=True)(partial(_extreme, _pick))
    define(_pick.__name__, ANY, ANY, ..., on=["sqlite"])(partial(_extreme, _pick))
