"""The base of expressions whose value is an encrypted column's, and which SQL can pass on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from sqlalchemy import ClauseElement, Column, FromClause

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.pins import Pin
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.protected import CiphertextType


class EncryptedExpr(ABC):
    """An expression, such as `max(pay)`, that SQL can write as its cell or as one of its terms."""

    element: Any = None
    """The application's expression that it stands for."""
    home: EncryptedExpr | None = None
    """The column of the statement's FROM that the cell comes from, if there is one."""
    table: FromClause | None = None
    name = ""
    """The table and the name of a column. Other expressions have neither."""
    parts: Sequence[EncryptedExpr] = ()
    """The expressions that it takes its value from."""
    is_stored = True
    """Whether the cell is always one that `source` holds."""
    is_repeatable = True
    """Whether its cell and its terms are sure to come from the same row."""
    is_choice = False
    """Whether it is a `coalesce`, whose constants SQL can have only by encrypting them."""
    needs_ranks = False
    """Whether SQL can pick its cell only with the help of a look-up."""

    def __init__(
        self, type_: CiphertextType, searchable: Searchable | None = None, pin: Pin | None = None
    ) -> None:
        self.type, self.pin = type_, pin
        searchable = searchable or type_.searchable
        self.searchable = searchable if pin else searchable.across_owners
        self.field = self.searchable.field
        self.label = self.field.label
        self.is_text = type_.is_text

    @property
    def source(self) -> Column[Any]:
        """The table's column that the value was read from."""
        assert self.type.column is not None
        return self.type.column

    @property
    def exported(self) -> Sequence[Terms]:
        """The indexes whose terms a subquery passes on. A compound goes with its first member."""
        compounds = self.searchable.compounds
        led = (index for index in compounds if index.fields[0] is self.field and not index.standby)
        return [*self.searchable.declared.readable, *led]

    @abstractmethod
    def ciphertext(self) -> Expression:
        """Returns the SQL for its cell."""

    @abstractmethod
    def term(self, index: Terms | Scanning) -> Expression:
        """Returns the SQL for its term, or under `Scan()` for the rank that a look-up gives it."""

    def presence(self) -> Expression:
        """Returns SQL that is NULL just where the value is."""
        return self.unless_erased(self.ciphertext())

    def unless_erased(self, sql: Expression) -> Expression:
        """Returns `sql`, as NULL where the value's owner has been erased."""
        if self.searchable.spans_owners:
            raise refusals.needs_owner(self.searchable, "a test for NULL in this place")
        return self.pin.unless_erased(sql) if self.pin else sql

    def ring_for(self, index: Terms) -> Callable[[Any], AbstractContextManager[None]] | None:
        """Returns what `Plan.converted` needs in order to compute terms to compare with its own."""
        if not (self.pin and index.owner):
            return None
        self.pin.use()
        return self.pin.ring

    def stored_term(self, index: Terms) -> Expression:
        """Returns the SQL for the term to store beside a copy of its cell."""
        return self.term(index)

    def head(self) -> Expression:
        """Returns SQL that starts as the cell does, which is enough for its handle."""
        return self.ciphertext()

    def ciphertext_parts(self) -> list[Expression]:
        """Lists what `ciphertext` is made of, since MySQL's HAVING sees only what is grouped."""
        return [self.ciphertext()]

    def key_positions(self, among: Sequence[ClauseElement]) -> tuple[int, ...] | None:
        """Returns where in `among` the primary key of its own row is, if all of that is there.

        Rows with the same key have the same cell, so they can be grouped by the cell as it is.
        """
        return None

    def check_repeatable(self) -> None:
        if not self.is_repeatable:
            raise self.unrepeatable()

    def check_writable(self) -> None:
        """Raises unless the cell can be stored beside its terms, which must be of the same row."""
        for part in self.parts:
            part.check_writable()

    def unrepeatable(self) -> Exception:
        what = "a subquery that may pick another row each time"
        return refusals.operation(self.label, what, "select the value first, and pass it as one")
