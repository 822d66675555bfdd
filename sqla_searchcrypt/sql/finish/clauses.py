"""The clauses of one SELECT, with names resolved, in the form that the planner works on."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Join, Tuple, func
from sqlalchemy.sql.elements import ColumnClause, Label, TextClause
from sqlalchemy.sql.functions import FunctionElement

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.evaluate.expressions import Unsupported
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.conditions import spills
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.operands import named
from sqla_searchcrypt.sql.ir.syntax import (
    call_in,
    directed,
    flattened,
    has_columns,
    parts_of,
    unwrapped,
    without_distinct,
)

WITH_ROLLUP = "WITH ROLLUP"
_INTERVAL = re.compile(r"interval\s+('[\w +-]*'|-?\d+|:\w+)(\s+\w+)?", re.IGNORECASE)


@dataclass
class Clauses:
    """One SELECT. `order` has each key's value, and its DESC and NULLS FIRST."""

    select: Any
    outputs: Sequence[Any]
    where: Sequence[Any]
    inner_joins: Sequence[Join] = ()
    """The joins whose ON is as good as a part of WHERE."""
    group_by: Sequence[Any] = ()
    sets: Sequence[tuple[int, ...]] = ((),)
    having: Sequence[Any] = ()
    order: Sequence[tuple[Any, Sequence[Any]]] = ()
    is_distinct: bool = False
    distinct_on: Sequence[Any] = ()
    limit: Any = None
    offset: Any = None
    by_name: dict[str, Any] = field(default_factory=dict)
    """The outputs, by the names that the query around it knows."""

    @property
    def after_grouping(self) -> list[Any]:
        """The expressions that may hold aggregates."""
        return [*self.outputs, *self.having, *(key for key, _ in self.order), *self.distinct_on]

    @property
    def aggregates(self) -> list[Any]:
        return [found for part in self.after_grouping for found in volatility.aggregates_in(part)]

    @property
    def windows(self) -> list[Any]:
        return [found for part in self.after_grouping for found in volatility.windows_in(part)]

    @property
    def is_aggregated(self) -> bool:
        return bool(self.group_by or self.having or self.aggregates)


def clauses_of(ctx: Context) -> Clauses:
    """Reads the SELECT that is being rendered."""
    scope = ctx.scope
    select, froms = scope.statement, scope.froms
    first = unwrapped(scope.outputs[0]) if scope.outputs else None
    limit, offset = private.page_of(select) or (None, None)
    keys = [named(ctx, key) for key in scope.group_by]
    if ctx.database.has_with_rollup and keys and call_in(unwrapped(keys[-1]))[0] == "rollup":
        # It is written as `a, b WITH ROLLUP`, which takes in the keys before it too.
        keys = [func.rollup(*keys[:-1], *call_in(unwrapped(keys[-1]))[1])]
    keys, sets = _grouping_sets(keys, select)
    return Clauses(
        select,
        [without_distinct(output) for output in scope.outputs],
        private.where_of(select),
        [join for join, group in froms.joins.items() if group is froms.core],
        [named(ctx, key) for key in keys],
        sets,
        private.select_clauses(select)["having"],
        [(named(ctx, key), modifiers) for key, modifiers in map(directed, scope.order_by)],
        private.is_plain_distinct(select, ctx.database.has_distinct_on)
        or without_distinct(first) is not first,
        [named(ctx, key) for key in private.distinct_on(select) if ctx.database.has_distinct_on],
        limit,
        offset,
    )


def _grouping_sets(keys: list[Any], select: Any) -> tuple[list[Any], list[tuple[int, ...]]]:
    """Spreads each ROLLUP into its keys, and lists the positions of the keys in each set."""
    if private.suffixes(select) == WITH_ROLLUP:
        return keys, [tuple(range(count)) for count in range(len(keys), -1, -1)]
    flat: list[Any] = []
    sets: list[tuple[int, ...]] = [()]
    for key in keys:
        name, levels = call_in(unwrapped(key))
        prefixes: list[tuple[int, ...]] = [()]
        for level in map(unwrapped, levels if name == "rollup" else [key]):
            members = list(level.clauses) if isinstance(level, Tuple) else [level]
            prefixes.append((*prefixes[-1], *range(len(flat), len(flat) + len(members))))
            flat += members
        choices = prefixes[::-1] if name == "rollup" else prefixes[-1:]
        sets = [earlier + choice for earlier in sets for choice in choices]
    return flat, sets


def is_raw(element: Any) -> bool:
    """Returns whether an expression has raw SQL or a bare name in it, which may mean anything."""
    return any(
        isinstance(part, (TextClause, private.NameReference))
        or (isinstance(part, ColumnClause) and part.table is None and volatility.is_volatile(part))
        for part in parts_of(element)
        if not _is_interval(part)
    )


def _is_interval(part: Any) -> bool:
    """Returns whether some raw SQL is a constant interval, which SQLAlchemy cannot spell."""
    is_text = isinstance(part, TextClause) or getattr(part, "is_literal", False)
    return is_text and bool(_INTERVAL.fullmatch(str(part)))


def check_understood(clauses: Clauses) -> None:
    """Raises unless each clause is sure to mean what Python would take it to mean."""
    select = clauses.select
    has_words = private.prefixes(select) or private.suffixes(select) not in ("", WITH_ROLLUP)
    if has_words or private.has_extensions(select) or private.page_of(select) is None:
        raise Unsupported("a prefix, a suffix or FETCH WITH TIES")
    ons = ([join.onclause] for join in clauses.inner_joins)
    if any(map(spills, (clauses.where, clauses.having, *ons))):
        raise Unsupported("text() with OR")
    parts = (part for clause in clauses.where for part in parts_of(clause))
    raw = (part for part in parts if isinstance(part, (TextClause, ColumnClause)) and is_raw(part))
    words = {word for part in raw for word in re.findall(r"'[^']*'|(?<![\w.:])\w+", str(part))}
    if any(isinstance(output, Label) and output.name in words for output in clauses.outputs):
        raise Unsupported("an output's label in WHERE")  # SQLite allows it.
    keys = [*clauses.group_by, *clauses.distinct_on]
    for over in clauses.windows:
        keys += [*flattened(over.partition_by), *flattened(over.order_by)]
    calls = {call_in(unwrapped(key))[0] for key in clauses.group_by}
    if any(map(is_raw, keys)) or calls & {"cube", "grouping_sets", "grouping sets"}:
        raise Unsupported("a key in raw SQL, CUBE or GROUPING SETS")
    for key in (*clauses.group_by, *(key for key, _ in clauses.order)):
        # A constant may be taken for a position, and a random output would be drawn again.
        is_constant = not has_columns(key) and not any(
            isinstance(part, (FunctionElement, TextClause, ColumnClause)) for part in parts_of(key)
        )
        is_output = any(unwrapped(key) is unwrapped(output) for output in clauses.outputs)
        if is_constant or (is_output and volatility.is_random(key)):
            raise Unsupported("a constant or random key")
