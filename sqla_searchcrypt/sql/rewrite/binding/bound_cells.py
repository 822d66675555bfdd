"""One bound column in one row of a write, and the ways to find the values that it is bound to."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import BindParameter, Column, Null, Table

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.ownership import OwnedAad, throwaway_ring
from sqla_searchcrypt.keys import Keyring
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.rewrite.writes import Assignments, Write
from sqla_searchcrypt.sql.runtime.bound_values import checking, sending
from sqla_searchcrypt.sql.runtime.parameters import Input, Row
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.types.bound_columns import columns_of

Assigned = str | EncryptedExpr | None
"""The name of the bind that holds a Python value, or a value that is copied, or NULL."""
Source = Callable[[Row], Any]
"""Gives a column's stored value, from one set of parameters."""


class BoundCell:
    def __init__(self, write: Write, row: Assignments, number: int, column: Any) -> None:
        self.write, self.row, self.number, self.column = write, row, number, column
        self.plan, self.dialect = write.ctx.plan, write.ctx.dialect
        self.field: Field = column.type.searchable.field
        self.table: Table = column.type.column.table
        self.bound = columns_of(self.field, self.table)
        self.name: str | None = None
        """Of the bind that holds the plaintext, if the write gives one."""
        self.copied: EncryptedColumn | None = None

    def take(self, assigned: Assigned) -> None:
        if isinstance(assigned, str):
            self.name = assigned
        elif isinstance(assigned, EncryptedColumn):
            self.copied, self.row[self.column] = assigned, assigned.column
        else:
            raise self.refusal("take a value that SQL picks", "assign it from Python")

    def refusal(self, what: str, hint: str) -> UnsupportedQuery:
        names = " and ".join(self.field.row_columns)
        verb = "is bound to" if self.field.bind_to else "takes its key from"
        return UnsupportedQuery(f"{self.field.label} {verb} {names}, so it cannot {what}; {hint}")

    def is_set(self, column: Column[Any]) -> bool:
        return self.write.table.c[column.key] in self.write.listed or column.key in self.write.given

    def expression_for(self, column: Column[Any]) -> Any:
        own = self.write.table.c[column.key]
        return private.as_expression(self.row[own]) if own in self.row else None

    def written(self, column: Column[Any]) -> Source:
        """The value that the write gives the column, or that its default in Python does."""
        value, number = self.expression_for(column), self.number
        if isinstance(value, Null):
            return self.source(column, lambda row: None)
        if self.write.own_names:
            raise self.refusal(f"be written inside a CTE with {column.name}", "use two statements")
        if value is None:
            name, type_ = f"{column.key}_m{number}" if number else column.key, None
        elif isinstance(value, BindParameter) and not private.has_bind_expression(value.type):
            if number and isinstance(self.row[self.write.table.c[column.key]], BindParameter):
                # After the first row of VALUES, SQLAlchemy names only the binds that it makes.
                return self.source(column, self.input(value), value.type)
            is_anonymous, type_ = private.is_anonymous(value), value.type
            name = self.write.bind_name(column.key, number) if is_anonymous else value.key
        else:
            raise self.refusal(
                f"be written while SQL computes {column.name}", "give a Python value"
            )
        return self.source(column, lambda row: row[name], type_)

    def input(self, bind: Any) -> Source:
        self.plan.use([source := Input(bind)])
        return source.value

    def source(
        self, column: Column[Any], get: Source, type_: Any = None, is_written: bool = True
    ) -> Source:
        send = sending(column, self.dialect, type_)
        check = checking(self.field.label, column, self.dialect, is_written=is_written)
        return lambda row: check(send(get(row)))

    def aad(self, stored: Sequence[Any]) -> bytes:
        assert self.field.binding
        return self.field.binding.aad(stored)

    def encrypt_with(self, aad_of: Callable[[Row], bytes], name: str | None = None) -> str:
        """Returns the name under which each row's associated data is kept until it is sent."""
        encryption = self.write.encryption
        target = encryption.aads[str(name or self.name)] = self.plan.fresh_name()
        self.plan.unsent.add(target)

        def fill(rows: list[Row], execution: Execution) -> None:
            for row in rows:
                row[target] = self.for_no_row() if encryption.is_idle(execution) else aad_of(row)

        self.plan.lookups.append(fill)
        return target

    def for_no_row(self, ring: Keyring | None = None) -> bytes:
        """Returns associated data that no row has, and for an owned cell a ring that none has."""
        aad = b"\xff" + os.urandom(16)
        return OwnedAad.of(aad, ring or throwaway_ring()) if self.field.owner else aad

    def allow_only_null(self, what: str, hint: str) -> None:
        """Only the execution shows whether a parameter is None."""
        name, message = str(self.name), str(self.refusal(what, hint))
        self.encrypt_with(lambda row: self.for_no_row())

        def check(rows: list[Row], execution: Execution) -> None:
            if any(row[name] is not None for row in rows):
                raise UnsupportedQuery(message)

        self.plan.writes.append(check)

    def encrypt_for(self, sources: Sequence[Source], name: str | None = None) -> None:
        """Gives the value in the bind `name`, by default the cell's own, its row's values."""
        self.encrypt_with(lambda row: self.aad([source(row) for source in sources]), name)
