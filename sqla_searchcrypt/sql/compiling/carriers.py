"""Expressions whose value is an encrypted column's: the only ones that the compiler accepts.

A carrier can be written in SQL as its ciphertext or as the term of one of its column's indexes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from sqlalchemy import Column, Select, Table, cast, func, null
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import (
    Cast,
    ColumnClause,
    ColumnElement,
    FunctionFilter,
    Grouping,
    Label,
    Null,
    Over,
    TypeCoerce,
    UnaryExpression,
)
from sqlalchemy.sql.functions import Function
from sqlalchemy.sql.selectable import (
    AliasedReturnsRows,
    CompoundSelect,
    ScalarSelect,
    SelectStatementGrouping,
)

from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql import refusals
from sqla_searchcrypt.sql.building.bound_types import CiphertextType
from sqla_searchcrypt.sql.building.storage import wire_type
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling.flavours import Expression

if TYPE_CHECKING:
    from sqla_searchcrypt.sql.compiling.compilation import Rewriting

_EXTREMES = ("min", "max")
NAVIGATION = ("lag", "lead", "first_value", "last_value", "nth_value")


class Carrier(ABC):
    def __init__(self, type_: CiphertextType) -> None:
        self.type = type_
        self.searchable = type_.searchable
        self.field = self.searchable.field
        self.label = self.field.label
        self.is_text = type_.is_text

    @property
    def source(self) -> Column[Any]:
        """The table's column that the value was read from."""
        assert self.type.column is not None
        return self.type.column

    @abstractmethod
    def ciphertext(self, sql: Rewriting, grouped: Collection[Any] = ()) -> Expression:
        """`grouped` are the columns of which a row of the result stands for many ciphertexts."""

    @abstractmethod
    def term(self, sql: Rewriting, index: Terms) -> Expression: ...

    def presence(self, sql: Rewriting) -> Expression:
        """Something that is NULL just where the value is."""
        return self.ciphertext(sql, sql.grouped)


class ColumnCarrier(Carrier):
    def __init__(self, type_: CiphertextType, column: ColumnClause[Any]) -> None:
        super().__init__(type_)
        self.column = column
        self.identity = (column.table, column.name)

    def ciphertext(self, sql: Rewriting, grouped: Collection[Any] = ()) -> Expression:
        stored: Expression = private.raw_column(self.column.name, self.column.table)
        stored.is_literal = self.column.is_literal  # type: ignore[attr-defined]
        if self.identity in grouped:
            return sql.flavour.any_of_group(stored, self.is_text)
        return stored

    def term(self, sql: Rewriting, index: Terms) -> Expression:
        origin = _innermost(self.column.table)
        if origin is not None and origin == self.source.table:
            return private.raw_column(index.column, self.column.table)
        if not isinstance(origin, (Select, CompoundSelect)):
            raise refusals.operation(
                self.label, "a search or sort outside its table", "select from the table itself"
            )
        if index not in self.searchable.readable:
            raise refusals.operation(
                self.label,
                f"using {index.column} through a subquery",
                "do it inside the subquery, or on the table itself",
            )
        name = sql.export_name(self.column.name, self.searchable.readable.index(index))
        return private.raw_column(name, self.column.table)

    def presence(self, sql: Rewriting) -> Expression:
        # A correlated subquery sees the groups of the queries around it.
        grouped = any(self.identity in scope.grouped for scope in sql.scopes)
        if grouped and self.searchable.grouping:
            return self.term(sql, self.searchable.grouping)
        return self.ciphertext(sql)


class _Extreme(Carrier):
    """MIN or MAX. The ciphertext rides behind the term, so the answer is authenticated."""

    def __init__(self, whole: Any, name: str, inner: Carrier) -> None:
        super().__init__(inner.type)
        if self.searchable.order is None:
            raise refusals.operation(self.label, f"{name.upper()}()", refusals.NEEDS_RANGE)
        self.order = self.searchable.order
        self.whole, self.name, self.inner = whole, name, inner

    def _aggregate(self, argument: Expression) -> Expression:
        return _with_function(self.whole, Function(self.name, argument))

    def _behind_term(self, sql: Rewriting, value: Expression, is_text: bool) -> Expression:
        both = sql.flavour.sortable(self.inner.term(sql, self.order), value, is_text)
        return sql.flavour.ciphertext_of(self._aggregate(both), self.order.size, is_text)

    def ciphertext(self, sql: Rewriting, grouped: Collection[Any] = ()) -> Expression:
        # A window runs after grouping, and a plain aggregate before it.
        stored = self.inner.ciphertext(sql, grouped if isinstance(self.whole, Over) else ())
        return self._behind_term(sql, stored, self.is_text)

    def term(self, sql: Rewriting, index: Terms) -> Expression:
        term = self.inner.term(sql, index)
        if index is not self.order:
            return self._behind_term(sql, term, index.is_text)
        return sql.flavour.term_of(self._aggregate(sql.flavour.sortable_term(term)))


class _Navigation(Carrier):
    """A window function that returns another row's value."""

    def __init__(self, whole: Any, function: Function[Any], inner: Carrier) -> None:
        super().__init__(inner.type)
        self.whole, self.function, self.inner = whole, function, inner

    def _of(self, argument: Expression) -> Expression:
        offset = list(self.function.clauses)[1:]
        return _with_function(self.whole, getattr(func, self.function.name)(argument, *offset))

    def ciphertext(self, sql: Rewriting, grouped: Collection[Any] = ()) -> Expression:
        return self._of(self.inner.ciphertext(sql, grouped))

    def term(self, sql: Rewriting, index: Terms) -> Expression:
        return self._of(self.inner.term(sql, index))


class _Nothing(Carrier):
    """NULL with the column's type, as the ORM pads the UNION of concrete inheritance."""

    def ciphertext(self, sql: Rewriting, grouped: Collection[Any] = ()) -> Expression:
        return cast(null(), wire_type(self.is_text))

    def term(self, sql: Rewriting, index: Terms) -> Expression:
        return cast(null(), wire_type(index.is_text))


class SubqueryCarrier(Carrier):
    """A scalar subquery of one carrier."""

    def __init__(self, select: Select[Any], inner: Carrier) -> None:
        super().__init__(inner.type)
        self.select = select

    def ciphertext(self, sql: Rewriting, grouped: Collection[Any] = ()) -> Expression:
        return _Selecting(self.select, "ciphertext")

    def term(self, sql: Rewriting, index: Terms) -> Expression:
        return _Selecting(self.select, index)


class _Selecting(ColumnElement[Any]):
    """A scalar subquery, made to select its carrier's ciphertext or one of its terms."""

    inherit_cache = True

    def __init__(self, select: Select[Any], wanted: str | Terms) -> None:
        self.select, self.wanted = select, wanted


@compiles(_Selecting)
def _render(element: _Selecting, compiler: Any, **kw: Any) -> str:
    kw.pop("asfrom", None)
    return f"({compiler.process(element.select, searchcrypt_wanted=element.wanted, **kw)})"


def unwrapped(element: Any) -> Any:
    """The expression inside labels, parentheses and lambdas."""
    while True:
        element = private.resolved(element)
        if not isinstance(element, (Label, Grouping, private.LabelReference)):
            return element
        element = element.element


def arguments_of(function: Any) -> list[Any]:
    return list(getattr(function, "clauses", ()))  # next_value() has none


def without_distinct(element: Any) -> Any:
    """`x` for `distinct(x)` or `func.distinct(x)`."""
    inner = unwrapped(element)
    if isinstance(inner, UnaryExpression) and inner.operator is operators.distinct_op:
        return inner.element
    if isinstance(inner, Function) and inner.name.lower() == "distinct":
        return next(iter(arguments_of(inner)), element)
    return element


def output_carrier(element: Any) -> Carrier | None:
    """The carrier that an output of a SELECT amounts to."""
    return carrier_of(without_distinct(element))


def carrier_of(element: Any) -> Carrier | None:
    element = unwrapped(element)
    if isinstance(element, ColumnClause):
        type_ = ciphertext_type_of(element)
        return ColumnCarrier(type_, element) if type_ else None
    if isinstance(element, ScalarSelect):
        return _subquery_carrier(element)
    if isinstance(element, (Cast, TypeCoerce)) and isinstance(unwrapped(element.clause), Null):
        return _Nothing(element.type) if isinstance(element.type, CiphertextType) else None
    if isinstance(element, TypeCoerce):
        inner = carrier_of(element.clause)
        return inner if inner and getattr(element.type, "column", None) is inner.source else None
    if isinstance(element, (Function, Over, FunctionFilter)):
        return _function_carrier(element)
    return None


def ciphertext_type_of(column: ColumnClause[Any]) -> CiphertextType | None:
    if isinstance(column.type, CiphertextType):
        return column.type
    # lag() and its kin have no type, and so neither has the subquery column made from one.
    if private.has_no_type(column):
        inner = next(map(output_carrier, private.selected_as(column)), None)
        return inner.type if inner else None
    return None


def _subquery_carrier(scalar: ScalarSelect[Any]) -> Carrier | None:
    select = scalar.element
    if not isinstance(select, Select) or not may_carry(scalar):
        return None
    columns = list(select.selected_columns)
    inner = output_carrier(columns[0]) if len(columns) == 1 else None
    return inner and SubqueryCarrier(select, inner)


def _function_carrier(whole: Any) -> Carrier | None:
    function = whole
    while isinstance(function, (Over, FunctionFilter)):
        function = function.element if isinstance(function, Over) else function.func
    if not isinstance(function, Function) or function.packagenames or not may_carry(function):
        return None
    name, arguments = function.name.lower(), arguments_of(function)
    if name in _EXTREMES and len(arguments) == 1:
        inner = carrier_of(arguments[0])
        return inner and _Extreme(whole, name, inner)
    # A third argument is a default, which would have to be encrypted.
    if name in NAVIGATION and isinstance(whole, Over) and len(arguments) in (1, 2):
        inner = carrier_of(arguments[0])
        return inner and _Navigation(whole, function, inner)
    return None


def may_carry(element: Any) -> bool:
    return isinstance(element.type, CiphertextType) or private.has_no_type(element)


def _with_function(whole: Any, function: Expression) -> Expression:
    """`whole`, with another function inside its FILTER and OVER."""
    if isinstance(whole, Over):
        return private.edited(whole, element=_with_function(whole.element, function))
    if isinstance(whole, FunctionFilter):
        return private.edited(whole, func=function)
    return function


def _innermost(selectable: Any) -> Any:
    while isinstance(selectable, (AliasedReturnsRows, SelectStatementGrouping)):
        selectable = private.resolved(selectable.element)
    return selectable


def origins(element: Any) -> tuple[tuple[Any, ...], ...] | None:
    """For a column, each route through aliases and UNION branches to the table column behind it.

    A route ends with the table and the column's name. Anything computed has no origin.
    """
    column = unwrapped(element)
    if not isinstance(column, ColumnClause) or column.table is None:
        return None
    if isinstance(column.table, Table):
        return ((column.table, column.name),)
    routes: list[tuple[Any, ...]] = []
    for inner in private.selected_as(column):
        found = origins(inner)
        if found is None:
            return None
        routes += [(column.table, *route) for route in found]
    return tuple(routes) or None


def key_positions(carrier: Carrier, among: list[Any]) -> tuple[int, ...] | None:
    """Where in `among` the primary key of the carrier's own row is, if all of it is there.

    Rows with the same key have the same ciphertext, so they can be grouped by it as it is.
    """
    routes = origins(carrier.column) if isinstance(carrier, ColumnCarrier) else None
    key = carrier.source.table.primary_key
    if routes is None or not len(key):
        return None
    present = [origins(element) for element in among]
    wanted = [tuple((*route[:-1], part.name) for route in routes) for part in key]
    return tuple(map(present.index, wanted)) if all(w in present for w in wanted) else None
