"""Splits an UPDATE or a DELETE that needs Python into a read under lock and a write by key.

update(t).where(t.c.wallet >= 5).values(wallet=t.c.wallet - 5)

SELECT id, wallet FROM t FOR UPDATE             Python tests and subtracts
UPDATE t SET wallet = :cell WHERE id = :id
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from sqlalchemy import (
    BindParameter,
    ColumnClause,
    FromClause,
    FunctionElement,
    ScalarSelect,
    Select,
    Text,
    TextClause,
    Values,
    cast,
    select,
    tuple_,
    type_coerce,
)
from sqlalchemy.sql import operators

from sqla_searchcrypt.dialects.base import number
from sqla_searchcrypt.sql.compat import private, write_state
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.compat.write_state import NewValue, Verbatim
from sqla_searchcrypt.sql.evaluate.declared import sql_type
from sqla_searchcrypt.sql.ir import analysis, volatility
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.syntax import innermost, operands, parts_of, unwrapped
from sqla_searchcrypt.sql.runtime.locked_writes import LockedRead
from sqla_searchcrypt.sql.runtime.parameters import Input
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.protected import IdType
from sqla_searchcrypt.sql_words import words_of


class RowValues:
    """Gathers the values that Python is to know or compute for each row of a write."""

    def __init__(self, ctx: Context, statement: Any) -> None:
        self.ctx, self.statement, self.table = ctx, statement, statement.table
        self.outputs: dict[str, Expression] = {}
        """By the name under which each set of the write's parameters gets the value."""

    def takes_plain(self, value: Expression) -> bool:
        """Returns whether a plain column's value is one of them, and not left to the write."""
        raise NotImplementedError

    def stored(self, column_name: str) -> str:
        """Reads a column that a cell is bound to, and returns the name of the value."""
        raise NotImplementedError

    def _add(self, output: Expression, is_sent: bool) -> str:
        self.ctx.require_python()
        self.outputs[name := self.ctx.plan.fresh_name()] = output
        if not is_sent:
            self.ctx.plan.unsent.add(name)
        return name

    def new_value(self, column: Any, value: Expression, is_sent: bool = True) -> str:
        """Computes a value for an encrypted column, and returns the name of the value."""
        label = column.type.searchable.field.label
        for bind in _parameters_in(value, label):
            self.ctx.withheld |= private.bind_keys(bind)
            self.ctx.plan.keep_secret([Input(bind)], label)
        return self._add(NewValue(value, column.type), is_sent)

    def plain_value(self, column: Any, value: Expression) -> Expression:
        """Reads a value for a plain column, and returns what the write is to assign."""
        ctx, type_ = self.ctx, value.type if isinstance(value.type, IdType) else Verbatim()
        if ctx.encrypted(value) or analysis.is_computed(ctx, value):
            raise refusals.operation(
                analysis.label_of(ctx, value),
                f"assigning it, or what is computed from it, to the plain column {column.name}",
                "encrypt that column too, or compute the value in Python and assign that",
            )
        if sql_type(ctx.dialect, value.type).kind in ("json", "jsonb", "interval"):
            value = cast(value, Text())  # A driver would not send back what it has read.
        if isinstance(type_, Verbatim) and not analysis.needs_python(ctx, value):
            value = type_coerce(value, type_)
        return ctx.plan.placeholder(type_, self._add(value, is_sent=True))


class Read(RowValues):
    """The SELECT that comes before a write. That of an INSERT locks nothing and has no key."""

    def __init__(self, ctx: Context, statement: Any) -> None:
        super().__init__(ctx, statement)
        key = (self._raw(column.name) for column in self.table.primary_key)
        self.key = [number(1)] if statement.is_insert else list(key)
        self.outputs |= {ctx.plan.fresh_name(): part for part in self.key}
        self.source: FromClause | None = None if statement.is_insert else self.table
        self._key_list: str | None = None

    @staticmethod
    def can_serve(state: Any) -> bool:
        """Returns whether a write can be run for one row at a time, or for a list of keys."""
        write = state.statement
        if write.is_update and "REPLACE" in private.prefixes(write):
            return False  # On SQLite one row can then take over the key of another that was read.
        has_key = write.is_insert or len(write.table.primary_key) > 0
        return volatility.is_table(write.table) and has_key and write_state.is_ordinary_write(state)

    @property
    def has_values(self) -> bool:
        """Whether it reads more than keys, so that each row needs a write of its own."""
        return len(self.outputs) > len(self.key)

    def _raw(self, name: str) -> Expression:
        return private.raw_column(name, self.table, Verbatim())

    def stored(self, column_name: str) -> str:
        """Reads a column as the driver gives it, and returns the name of the value."""
        return self._add(self._raw(column_name), is_sent=False)

    def takes_plain(self, value: Expression) -> bool:
        # In the write, a subquery would see a later moment, and the rows that were written before.
        return has_subquery(value) or self.ctx.is_concerned(value)

    def select(self) -> Select[Any]:
        """Returns the SELECT, with the write's own WHERE."""
        labels = (value.label(f"c{at}") for at, value in enumerate(self.outputs.values()))
        query = select(*labels) if self.source is None else select(*labels).select_from(self.source)
        if not self.statement.is_insert:
            query = query.with_for_update(of=self.table, key_share=self.statement.is_update)
        return write_state.reading_for(self.statement, query)

    def by_key(self) -> list[Expression]:
        """Returns the WHERE that takes the place of the write's own."""
        plan = self.ctx.plan
        if self.has_values:
            pairs = zip(self.key, self.outputs, strict=False)
            return [part == plan.placeholder(part.type, name) for part, name in pairs]
        key = self.key[0] if len(self.key) == 1 else tuple_(*self.key)
        listed = plan.placeholder(key.type, expanding=True)
        self._key_list = listed.key
        return [key.in_(listed)]

    def planned(self, query: Any) -> LockedRead:
        """Returns the plan's part for the compiled `select`, once `by_key` has been called."""
        return LockedRead(query, innermost(self.table), list(self.outputs), self._key_list)


def as_sql(bind: Expression) -> Expression:
    """Hides a parameter from the ORM, which then loads the column again as it does after SQL."""
    return Fragment("{}", bind)


def has_subquery(value: Any) -> bool:
    """Returns whether a value holds a subquery, which may be in raw SQL."""
    parts = list(parts_of(value))
    raw = [part.text for part in parts if isinstance(part, TextClause)]
    raw += [part.name for part in parts if isinstance(part, ColumnClause) and part.is_literal]
    is_in_raw = any(word.keyword == "SELECT" for sql in raw for word in words_of(sql))
    return is_in_raw or any(isinstance(part, ScalarSelect) for part in parts)


def _parameters_in(value: Any, label: str) -> Iterator[BindParameter[Any]]:
    """Yields the parameters that a value is made of, but not those of its conditions."""
    value = unwrapped(value)
    op = getattr(value, "operator", None)
    source = innermost(value.table) if isinstance(value, ColumnClause) else None
    if isinstance(source, Values):
        what = "a value from a VALUES list, which would be sent in the clear,"
        raise refusals.operation(label, what, "pass the rows as a list to execute()")
    if isinstance(value, BindParameter):
        yield value
    elif isinstance(source, FunctionElement):  # Such as unnest(), which makes rows of a parameter.
        yield from _parameters_in(source, label)
    elif op is None or not (op is operators.exists or operators.is_comparison(op)):
        for operand in operands(value):
            yield from _parameters_in(operand, label)
