"""`min` and `max`. The smallest term picks the row, and its ciphertext is what is returned.

func.min(income)      substr(min(income_ope || income), <size of a term> + 1)
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from sqlalchemy import ClauseElement
from sqlalchemy.sql.elements import Over
from sqlalchemy.sql.functions import Function

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.compiling import keys
from sqla_searchcrypt.sql.compiling.carriers import Carrier, Derived, may_carry
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule
from sqla_searchcrypt.sql.compiling.shapes import call_in, with_function


class Extremes(Rule):
    def carrier(self, sql: Compilation, element: ClauseElement) -> Carrier | None:
        name, arguments = call_in(element)
        if name not in ("min", "max") or len(arguments) != 1 or not may_carry(element):
            return None
        inner = sql.carrier(arguments[0])
        return inner and _Extreme(element, name, inner)


class _Extreme(Derived):
    def __init__(self, whole: ClauseElement, name: str, inner: Carrier) -> None:
        super().__init__(inner)
        self.order = keys.order_of(inner, f"{name.upper()}()")
        self.whole, self.name = whole, name

    def ciphertext(self) -> Expression:
        return self._picked(self.inner.ciphertext, self.is_text)

    def term(self, index: Terms | Scanning) -> Expression:
        if index is not self.order:
            return self._picked(partial(self.inner.term, index), index.is_text)
        flavour = self.sql.flavour
        return flavour.term_of(
            self._aggregate(lambda: flavour.sortable_term(self.inner.term(index)))
        )

    def _picked(self, value: Callable[[], Expression], is_text: bool) -> Expression:
        flavour = self.sql.flavour
        both = self._aggregate(
            lambda: flavour.sortable(self.inner.term(self.order), value(), is_text)
        )
        return flavour.ciphertext_of(both, self.order.size, is_text)

    def _aggregate(self, argument: Callable[[], Expression]) -> Expression:
        # A window runs after grouping.
        with self.sql.before_grouping(not isinstance(self.whole, Over)):
            return with_function(self.whole, Function(self.name, argument()))
