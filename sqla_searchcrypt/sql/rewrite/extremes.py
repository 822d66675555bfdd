"""`min` and `max`. The smallest term picks the row, and its ciphertext is what is returned.

func.min(income)      substr(min(income_ope || income), <size of a term> + 1)

Under Scan() or buckets, a rank stands in for the term. Where a SELECT gives nothing else, only the
rows of the first or last bucket need one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from datetime import date
from functools import partial

from sqlalchemy import ClauseElement
from sqlalchemy.sql.elements import Over
from sqlalchemy.sql.functions import Function

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat.elements import Expression, NeedsUtf8
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import (
    Derived,
    EncryptedColumn,
    EncryptedExpr,
    may_be_encrypted,
)
from sqla_searchcrypt.sql.ir.rule import Rule
from sqla_searchcrypt.sql.ir.scope import Scope
from sqla_searchcrypt.sql.ir.syntax import call_in, unwrapped, with_function
from sqla_searchcrypt.sql.rewrite import keys


class Extremes(Rule):
    def encrypted(self, ctx: Context, element: ClauseElement) -> EncryptedExpr | None:
        name, arguments = call_in(element)
        if name not in ("min", "max") or len(arguments) != 1 or not may_be_encrypted(element):
            return None
        inner = ctx.encrypted(arguments[0])
        return inner and _Extreme(element, name, inner)

    def select(self, ctx: Context, scope: Scope) -> None:
        if scope.order_by or not scope.has_plain_clauses:
            return
        names, columns = set(), {}
        for output in map(unwrapped, scope.outputs):
            name, arguments = call_in(output) if isinstance(output, Function) else ("", [])
            is_extreme = name in ("min", "max") and len(arguments) == 1
            column = ctx.encrypted(arguments[0]) if is_extreme else None
            if not isinstance(column, EncryptedColumn) or not column.searchable.buckets:
                return
            names.add(name)
            columns[column.identity] = column, column.searchable.buckets
        if len(columns) == 1:
            ((column, buckets),) = columns.values()
            term = ctx.record(column.term(buckets))
            scope.extremes = [(term, name == "max") for name in sorted(names)]
            scope.summarises = False


class _Extreme(Derived):
    def __init__(self, whole: ClauseElement, name: str, inner: EncryptedExpr) -> None:
        super().__init__(inner)
        self.order = inner.searchable.within_buckets or keys.order_of(inner, f"{name.upper()}()")
        self.whole, self.name = whole, name
        codec, is_mysql = inner.field.codec, inner.ctx.database.name == "mysql"
        if isinstance(self.order, Scanning) and codec.kind == "enum" and is_mysql:
            # MariaDB and MySQL sort an enum as declared, but take its extremes as text.
            self.order = replace(self.order, order=self.order.order or codec.canonical)

    def ciphertext(self) -> Expression:
        # In UTF-16, SQLite drops an odd last byte of the term joined with the cell.
        codec = self.inner.field.codec
        has_odd_size = codec.python_type in (int, float, date) and not codec.unsigned
        picked = self._picked(self.inner.ciphertext, self.is_text)
        is_whole = has_odd_size and self.order.size % 2 and not self.is_text
        return picked if is_whole else NeedsUtf8(picked)

    def term(self, index: Terms | Scanning) -> Expression:
        is_rank = isinstance(index, Scanning) and isinstance(self.order, Scanning)
        if index is not self.order and not is_rank:
            return NeedsUtf8(self._picked(partial(self.inner.term, index), index.is_text))
        database = self.ctx.database
        return database.term_of(
            self._aggregate(lambda: database.sortable_term(self.inner.term(self.order)))
        )

    def _picked(self, value: Callable[[], Expression], is_text: bool) -> Expression:
        database = self.ctx.database
        both = self._aggregate(
            lambda: database.sortable(self.inner.term(self.order), value(), is_text)
        )
        return database.ciphertext_of(both, self.order.size, is_text)

    def _aggregate(self, argument: Callable[[], Expression]) -> Expression:
        # A window runs after grouping.
        with self.ctx.before_grouping(not isinstance(self.whole, Over)):
            return with_function(self.whole, Function(self.name, argument()))
