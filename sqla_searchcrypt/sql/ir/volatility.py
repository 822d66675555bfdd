"""Which SQL is sure to give the same answer when it is repeated. It is an allow-list."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

from sqlalchemy import Alias, ClauseElement, FromClause, Select, SelectBase, Subquery, Table
from sqlalchemy.sql import operators, visitors
from sqlalchemy.sql.elements import (
    BinaryExpression,
    BindParameter,
    ColumnClause,
    Over,
    TextClause,
    WithinGroup,
)
from sqlalchemy.sql.functions import FunctionElement
from sqlalchemy.sql.selectable import ScalarSelect, TableSample

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir.syntax import call_in
from sqla_searchcrypt.sql.types.comparators import Redefined
from sqla_searchcrypt.sql.types.protected import CiphertextType


def _names(listed: str) -> frozenset[str]:
    return frozenset(listed.split())


_SCALARS = _names(
    "abs ceil char_length coalesce concat floor greatest ifnull least length lower ltrim mod"
    " nullif replace round rtrim substr substring trim upper"
)
AGGREGATES = _names(
    "aggregate_strings array_agg avg bool_and bool_or count every group_concat json_agg"
    " json_arrayagg json_group_array jsonb_agg max min string_agg sum total"
)
_STEADY = _SCALARS | {"count", "max", "min"}
_CLOCKS = {"now", "current_date", "current_timestamp"}
"""The same throughout one statement, but not in the look-up before it."""
_CONSTANT = re.compile(r"\d+|\*|'[^'\\]*'")
_OR = re.compile(r"\bx?or\b|\|\|", re.IGNORECASE)
_VOLATILE = re.compile(r"rand|uuid|newid|nextval|clock_timestamp|sysdate", re.IGNORECASE)


def _parts(element: ClauseElement) -> Iterator[Any]:
    """Not those of subqueries, which are looked at as the ORM completes them."""
    element = private.resolved(element)
    yield element
    if not isinstance(element, (ScalarSelect, SelectBase, ColumnClause)):
        for child in element.get_children():
            yield from _parts(child)


def _is_doubtful(part: Any, functions: frozenset[str]) -> bool:
    if isinstance(part, ColumnClause):
        if part.is_literal:
            return not _CONSTANT.fullmatch(part.name)
        return part.table is None
    if not type(part).__module__.startswith(("sqlalchemy.", "sqla_searchcrypt.")):
        return True
    if isinstance(part, FunctionElement):
        return call_in(part)[0] not in functions
    if isinstance(part, BindParameter):
        return private.has_bind_expression(part.type)
    ops = getattr(part, "operator", None), getattr(part, "modifier", None)
    if any(isinstance(op, operators.custom_op) and not isinstance(op, Redefined) for op in ops):
        return True
    return isinstance(part, (TextClause, Over, WithinGroup))


def is_volatile_part(element: ClauseElement) -> bool:
    return any(_is_doubtful(part, _STEADY) for part in _parts(element))


def may_summarise(output: ClauseElement) -> bool:
    """Whether selecting it could merge rows, multiply them or look at others."""
    return any(_is_doubtful(part, _SCALARS) for part in _parts(output))


def aggregated(elements: Iterable[ClauseElement]) -> Iterator[list[FromClause]]:
    """For each aggregate in them, the tables of the columns that it takes."""
    for part in (part for element in elements for part in _parts(element)):
        if call_in(part)[0] in AGGREGATES:
            columns = (inner for inner in _parts(part) if isinstance(inner, ColumnClause))
            yield [column.table for column in columns if column.table is not None]


def may_spill(condition: ClauseElement) -> bool:
    """SQLAlchemy puts no parentheses around text, so an OR in it takes in its neighbours."""
    if isinstance(condition, BinaryExpression):
        written = getattr(condition.operator, "opstring", "")
        return bool(_OR.search(written)) or any(map(may_spill, (condition.left, condition.right)))
    is_raw = isinstance(condition, TextClause) or getattr(condition, "is_literal", False)
    return is_raw and bool(_OR.search(str(condition)))


def compares(text: TextClause, column: ColumnClause[Any]) -> bool:
    """Whether a fragment of text plainly compares or sorts the column."""
    if not isinstance(column.type, CiphertextType) or re.search(r"\bselect\b", text.text, re.I):
        return False
    words = re.sub(r"""'[^']*'|["`]""", "", text.text)
    table, name = re.escape(getattr(column.table, "name", "")), re.escape(column.name)
    use = r"[<>=!,]|(not\s+)?(i?like|in|between)\b|(asc|desc)\b|$"
    return bool(re.search(rf"(?<![\w.:])({table}\.)?{name}\b\s*({use})", words, re.I))


def may_be_several(output: ClauseElement) -> bool:
    """Whether an output is text that could stand for more than one column."""
    is_raw = isinstance(output, TextClause) or getattr(output, "is_literal", False)
    return is_raw and any(mark in str(output) for mark in ",*")


def is_table(source: FromClause) -> bool:
    """A table or a plain alias of one."""
    while isinstance(source, Alias):
        source = source.element
    return isinstance(source, Table)


def is_known_source(source: FromClause) -> bool:
    return is_table(source) or isinstance(source, Subquery)


def is_volatile(select: ClauseElement) -> bool:
    """Whether a subquery may well pick another row each time that it is written."""
    return any(
        isinstance(part, TableSample)
        or (isinstance(part, TextClause) and _VOLATILE.search(part.text))
        or (getattr(part, "is_literal", False) and _VOLATILE.search(str(part)))
        or (isinstance(part, FunctionElement) and _VOLATILE.search(call_in(part)[0]))
        for part in visitors.iterate(select)
    )


def may_pick_differently(select: ClauseElement) -> bool:
    """The same, where doubt is enough. Only the outermost LIMIT has its ties broken."""
    return is_volatile(select) or any(
        isinstance(part, (TextClause, Over))
        or (isinstance(part, FunctionElement) and call_in(part)[0] not in _STEADY | _CLOCKS)
        or (isinstance(part, Select) and part is not select and private.has_row_limit(part))
        for part in visitors.iterate(select)
    )
