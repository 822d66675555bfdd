"""`min` and `max`. The smallest term picks the row, and its ciphertext is what is returned.

func.min(income)      substr(min(income_ope || income), <size of a term> + 1)

Under Scan() or buckets, a rank stands in for the term.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import date
from functools import partial

from sqlalchemy import ClauseElement
from sqlalchemy.sql.elements import Over
from sqlalchemy.sql.functions import Function

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat.elements import Expression, NeedsUtf8
from sqla_searchcrypt.sql.ir.columns import Derived, EncryptedColumn, may_be_encrypted
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.predicates import Rank
from sqla_searchcrypt.sql.ir.syntax import call_in, with_function


class Extremes(Rule):
    def encrypted(self, ctx: Context, element: ClauseElement) -> EncryptedExpr | None:
        name, arguments = call_in(element)
        if name not in ("min", "max") or len(arguments) != 1 or not may_be_encrypted(element):
            return None
        if (inner := ctx.encrypted(arguments[0])) is None:
            return None
        searchable = inner.searchable
        order = searchable.within_buckets or searchable.order or searchable.scan
        return _Extreme(ctx, element, inner, order) if order else None


class _Extreme(Derived):
    def __init__(
        self, ctx: Context, whole: ClauseElement, inner: EncryptedExpr, order: Terms | Scanning
    ) -> None:
        super().__init__(ctx, inner)
        self.whole, self.order = whole, order
        self.needs_ranks |= isinstance(order, Scanning)

    def _place(self) -> Expression:
        """Returns the term or the rank by which the row is picked."""
        if isinstance(self.order, Scanning) and isinstance(self.inner, EncryptedColumn):
            return Rank(self.ctx, self.inner, scan=self.order, compares=True)
        return self.inner.term(self.order)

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
        return database.term_of(self._aggregate(lambda: database.sortable_term(self._place())))

    def _picked(self, value: Callable[[], Expression], is_text: bool) -> Expression:
        database = self.ctx.database
        both = self._aggregate(lambda: database.sortable(self._place(), value(), is_text))
        return database.ciphertext_of(both, self.order.size, is_text)

    def _aggregate(self, argument: Callable[[], Expression]) -> Expression:
        # A window runs after grouping.
        with self.ctx.before_grouping(not isinstance(self.whole, Over)):
            return with_function(self.whole, Function(call_in(self.whole)[0], argument()))
