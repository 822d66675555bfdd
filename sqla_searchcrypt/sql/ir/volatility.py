"""Which SQL is sure to give the same answer when it is repeated. It is an allow-list."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

from sqlalchemy import (
    Alias,
    Cast,
    ClauseElement,
    Date,
    FromClause,
    Select,
    SelectBase,
    String,
    Subquery,
    Table,
)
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
from sqla_searchcrypt.sql.evaluate import aggregates
from sqla_searchcrypt.sql.ir.syntax import call_in, parts_of, unwrapped
from sqla_searchcrypt.sql.types.comparators import Redefined
from sqla_searchcrypt.sql.types.protected import CiphertextType


def _names(listed: str) -> frozenset[str]:
    return frozenset(listed.split())


_SCALARS = _names(
    "abs ceil char_length coalesce concat floor greatest ifnull least length lower ltrim mod"
    " nullif replace round rtrim substr substring trim upper date date_format date_part date_trunc"
    " datediff day month year concat_ws left right"
)
AGGREGATES = _names(
    "aggregate_strings array_agg avg bool_and bool_or count every group_concat json_agg"
    " json_arrayagg json_group_array jsonb_agg max min string_agg sum total grouping"
).union(aggregates.NAMES)
STABLE_FUNCTIONS = _SCALARS | _names(
    "current_setting current_user session_user current_schema current_database"
)
"""Functions of a row and of the session, which give a look-up and its statement the same value."""
_STEADY = STABLE_FUNCTIONS | {"count", "max", "min"}
CLOCKS = {"now", "current_date", "current_timestamp"}
"""Functions that are constant throughout one statement, but not from one statement to the next."""
_ROW_FUNCTIONS = _SCALARS | CLOCKS | {"random", "rand"}
_OTHER_CALLS = _names(
    "row_number rank dense_rank lag lead first_value last_value nth_value distinct strftime"
    " to_char datetime"
)
_DIVISIONS = (operators.truediv, operators.floordiv, operators.mod)
_CONSTANT = re.compile(r"\d+|\*|'[^'\\]*'")
_OR = re.compile(r"\bx?or\b|\|\|", re.IGNORECASE)
_RANDOM = r"rand|random\w*|\w*uuid\w*|newid|nextval|clock_timestamp|sysdate"
_RANDOM_CALL = re.compile(rf"\b({_RANDOM})\s*\(", re.IGNORECASE)


def _is_unknown(part: Any, functions: frozenset[str]) -> bool:
    if isinstance(part, ColumnClause):
        if part.is_literal:
            return not _CONSTANT.fullmatch(part.name)
        return part.table is None
    if not type(part).__module__.startswith(("sqlalchemy.", "sqla_searchcrypt.")):
        return True
    if isinstance(part, FunctionElement):
        name, arguments = call_in(part)
        # On SQLite, date() and date('now') read the clock.
        if name == "date" and not (arguments and getattr(arguments[0], "table", None) is not None):
            name = "current_date"
        return name not in functions
    if isinstance(part, BindParameter):
        return private.has_bind_expression(part.type)
    ops = getattr(part, "operator", None), getattr(part, "modifier", None)
    if any(isinstance(op, operators.custom_op) and not isinstance(op, Redefined) for op in ops):
        return True
    return isinstance(part, (TextClause, Over, WithinGroup))


def is_volatile(element: ClauseElement) -> bool:
    """Returns whether an expression could have another value in a second statement."""
    return any(_is_unknown(part, _STEADY) for part in parts_of(element))


def is_stable(part: ClauseElement) -> bool:
    """Returns whether one node of a row's condition is sure to act alike in a second statement."""
    return not _is_unknown(part, STABLE_FUNCTIONS)


def may_summarise(output: ClauseElement) -> bool:
    """Returns whether selecting an output could merge rows, multiply them or look at others."""
    return any(not is_stable(part) for part in parts_of(output))


def is_aggregate(element: Any) -> bool:
    """Returns whether an element is a known aggregate, with any FILTER but with no window."""
    name, arguments = call_in(element)
    is_scalar = name in ("min", "max") and len(arguments) > 1
    return name in AGGREGATES and not is_scalar and not isinstance(element, Over)


def aggregates_in(element: ClauseElement) -> list[Any]:
    """Lists the aggregates in an expression, except those that are computed over a window."""
    element = private.resolved(element)
    if is_aggregate(element):
        return [element]
    if isinstance(element, (ScalarSelect, SelectBase, ColumnClause)):
        return []
    children = list(element.get_children())
    if isinstance(element, Over):
        children = [*call_in(element)[1], *(c for c in children if c is not element.element)]
    return [found for child in children for found in aggregates_in(child)]


def windows_in(element: ClauseElement) -> list[Any]:
    return [part for part in parts_of(element) if isinstance(part, Over)]


def is_unsafe(element: ClauseElement, is_strict: bool) -> bool:
    """Returns whether computing an expression for a row that is then dropped could be noticed.

    It could fail there, have an effect, or be an aggregate that is not known as one.
    """
    for part in parts_of(element):
        is_known = isinstance(part, (Over, WithinGroup)) or call_in(part)[0] in _OTHER_CALLS
        if not is_known and _is_unknown(part, _ROW_FUNCTIONS | AGGREGATES):
            return True
        if isinstance(part, ScalarSelect) and part.element not in _exists_in(element):
            select = part.element
            is_one_row = isinstance(select, Select) and (
                private.has_row_limit(select) or any(map(aggregates_in, private.outputs_of(select)))
            )
            if not is_one_row:
                return True
        divides = getattr(part, "operator", None) in _DIVISIONS
        if is_strict and divides and not isinstance(part.right, BindParameter):
            return True
        if is_strict and isinstance(part, Cast) and not isinstance(part.type, (String, Date)):
            return True
    return False


def _exists_in(element: ClauseElement) -> set[Any]:
    """Returns the subqueries that may have any number of rows: those of EXISTS and IN."""
    found = set()
    for part in parts_of(element):
        op = getattr(part, "operator", None)
        if op in (operators.exists, operators.in_op, operators.not_in_op):
            inner = unwrapped(part.element if op is operators.exists else part.right)
            found.add(getattr(inner, "element", None))
    return found


def aggregated(elements: Iterable[ClauseElement]) -> Iterator[list[FromClause]]:
    """Yields, for each aggregate in some elements, the tables of the columns that it takes."""
    for part in (part for element in elements for part in parts_of(element)):
        if call_in(part)[0] in AGGREGATES:
            columns = (inner for inner in parts_of(part) if isinstance(inner, ColumnClause))
            yield [column.table for column in columns if column.table is not None]


def may_spill(condition: ClauseElement) -> bool:
    """Returns whether raw SQL has an OR, which with no parentheses takes in its neighbours."""
    if isinstance(condition, BinaryExpression):
        written = getattr(condition.operator, "opstring", "")
        return bool(_OR.search(written)) or any(map(may_spill, (condition.left, condition.right)))
    is_raw = isinstance(condition, TextClause) or getattr(condition, "is_literal", False)
    return is_raw and bool(_OR.search(str(condition)))


def compares(text: TextClause, column: ColumnClause[Any]) -> bool:
    """Returns whether a fragment of text plainly compares or sorts a column."""
    if not isinstance(column.type, CiphertextType) or re.search(r"\bselect\b", text.text, re.I):
        return False
    words = re.sub(r"""'[^']*'|["`]""", "", text.text)
    table, name = re.escape(getattr(column.table, "name", "")), re.escape(column.name)
    use = r"[<>=!,]|(not\s+)?(i?like|in|between)\b|(asc|desc)\b|$"
    return bool(re.search(rf"(?<![\w.:])({table}\.)?{name}\b\s*({use})", words, re.I))


def may_be_several(output: ClauseElement) -> bool:
    """Returns whether an output is text that could stand for more than one column."""
    is_raw = isinstance(output, TextClause) or getattr(output, "is_literal", False)
    return is_raw and any(mark in str(output) for mark in ",*")


def is_table(source: FromClause) -> bool:
    """Returns whether a source is a table or a plain alias of one."""
    while isinstance(source, Alias):
        source = source.element
    return isinstance(source, Table)


def is_known_source(source: FromClause) -> bool:
    return is_table(source) or isinstance(source, Subquery)


def is_random(select: ClauseElement) -> bool:
    """Returns whether some SQL may well give another answer each time that it is written."""
    return any(
        isinstance(part, TableSample)
        or (isinstance(part, TextClause) and _RANDOM_CALL.search(part.text))
        or (getattr(part, "is_literal", False) and _RANDOM_CALL.search(str(part)))
        or (isinstance(part, FunctionElement) and _RANDOM_CALL.search(f"{call_in(part)[0]}("))
        for part in visitors.iterate(select)
    )


def may_pick_differently(select: ClauseElement) -> bool:
    """Extends `is_random` for writes: it also holds for raw SQL, windows and unknown functions."""
    return is_random(select) or any(
        isinstance(part, (TextClause, Over))
        or (isinstance(part, FunctionElement) and call_in(part)[0] not in _STEADY | CLOCKS)
        or (isinstance(part, Select) and part is not select and private.has_row_limit(part))
        for part in visitors.iterate(select)
    )
