"""Encrypted columns of tables and subqueries, and the expressions that pick among their cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqlalchemy import ClauseElement, CompoundSelect, FromClause, Select, Table, cast, null
from sqlalchemy.sql.dml import UpdateBase
from sqlalchemy.sql.elements import ColumnClause

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.pins import Pin
from sqla_searchcrypt.sql.ir.predicates import Rank
from sqla_searchcrypt.sql.ir.syntax import innermost, name_of, origins
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.protected import CiphertextType
from sqla_searchcrypt.sql.types.storage import wire_type


class EncryptedColumn(EncryptedExpr):
    """A column of a table, an alias or a subquery."""

    def __init__(
        self,
        ctx: Context,
        type_: CiphertextType,
        table: FromClause | None,
        name: str,
        inner: Sequence[EncryptedExpr] = (),
        searchable: Searchable | None = None,
        pin: Pin | None = None,
    ) -> None:
        super().__init__(type_, searchable, pin)
        self.ctx = ctx
        self.table, self.name, self.home, self.parts = table, name, self, inner
        self.column = private.raw_column(name, table)
        self.identity = (table is not None and name_of(table), name)
        self.is_repeatable = all(expr.is_repeatable for expr in inner)
        self.is_stored = (
            searchable is None
            and isinstance(innermost(table), (Table, Select, CompoundSelect))
            and all(expr.is_stored for expr in inner)
        )
        self.routes: tuple[tuple[Any, ...], ...] | None = None

    @classmethod
    def of(
        cls,
        ctx: Context,
        type_: CiphertextType,
        column: ColumnClause[Any],
        inner: Sequence[EncryptedExpr],
        searchable: Searchable | None = None,
    ) -> EncryptedColumn:
        pin = None
        if not (searchable or ctx.literal_binds or ctx.sees_own_writes) and type_.bound:
            pin = ctx.pins.of(column.table, type_.bound.field)
            is_selected = isinstance(innermost(column.table), (Select, CompoundSelect))
            if is_selected and len({part.pin for part in inner}) == 1:
                pin = inner[0].pin
        expr = cls(ctx, type_, column.table, column.name, inner, searchable, pin)
        expr.column.is_literal = column.is_literal
        expr.routes = origins(column)
        return expr

    @property
    def group(self) -> bool | None:
        """None unless it stands for a group's ciphertexts; then whether they have one value."""
        # A correlated subquery sees the groups of the queries around it.
        scopes = (scope for scope in self.ctx.scope.outwards() if scope.sees_groups)
        return next((s.grouped[self.identity] for s in scopes if self.identity in s.grouped), None)

    @property
    def cell(self) -> Expression:
        """What to select in order to decrypt it. A bound cell takes its row's values along."""
        if not self.field.binding:
            return self.column
        origin = innermost(self.table)
        if isinstance(origin, (Select, CompoundSelect, UpdateBase)):
            return self.column
        if origin is None or origin != self.source.table:
            raise refusals.unbound_read(self.label)
        return self.ctx.database.with_bound_values(self.column, self._bound(), self.is_text)

    def _bound(self) -> list[Expression]:
        return [private.raw_column(name, self.table) for name in self.field.row_columns]

    def ciphertext_parts(self) -> list[Expression]:
        is_joined = self.group is None and self.cell is not self.column
        return [self.column, *self._bound()] if is_joined else [self.ciphertext()]

    def ciphertext(self) -> Expression:
        if self.group is None:
            return self.cell
        return self.ctx.database.any_of_group(self.cell, self.is_text)

    def head(self) -> Expression:
        return self.column if self.group is None else self.ciphertext()

    def term(self, index: Terms | Scanning) -> Expression:
        if isinstance(index, Scanning):
            return Rank(self.ctx, self, scan=index)
        if not self.searchable.serves(index):
            raise refusals.needs_owner(self.searchable, f"the index in {index.column}")
        term = self.stored_term(index)
        if self.pin and innermost(self.table) == self.source.table:
            term = self.pin.unless_erased(term)
        if self.group is False or (self.group and (index.is_compound or self.pin)):
            return self.ctx.database.any_of_group(term, index.is_text)
        return term

    def stored_term(self, index: Terms) -> Expression:
        self.check_repeatable()
        origin = innermost(self.table)
        if origin is not None and origin == self.source.table:
            name = index.column
        elif not isinstance(origin, (Select, CompoundSelect)):
            raise refusals.operation(
                self.label, "a search or sort outside its table", "select from the table itself"
            )
        elif index not in self.exported:
            raise refusals.operation(
                self.label,
                f"using {index.column} through a subquery",
                "do it inside the subquery, or on the table itself",
            )
        else:
            name = self.ctx.export_name(self.name, self.exported.index(index))
        return private.raw_column(name, self.table)

    def presence(self) -> Expression:
        if self.group and self.searchable.grouping:
            return self.term(self.searchable.grouping)
        return self.unless_erased(self.head())

    def key_positions(self, among: Sequence[ClauseElement]) -> tuple[int, ...] | None:
        key = self.source.table.primary_key
        if self.routes is None or not len(key) or not self.is_stored:
            return None
        present = [origins(element) for element in among]
        wanted = [tuple((*route[:-1], part.name) for route in self.routes) for part in key]
        return tuple(map(present.index, wanted)) if all(w in present for w in wanted) else None


class Derived(EncryptedExpr):
    """Picks one of the values of `inner`."""

    def __init__(self, ctx: Context, inner: EncryptedExpr) -> None:
        super().__init__(inner.type, inner.searchable, inner.pin)
        self.ctx, self.inner, self.parts = ctx, inner, [inner]
        self.needs_ranks = inner.needs_ranks
        self.home = inner.home
        self.is_stored, self.is_repeatable = inner.is_stored, inner.is_repeatable


class Nothing(EncryptedExpr):
    """NULL in the place of an encrypted column, as in one branch of a UNION."""

    def ciphertext(self) -> Expression:
        return self._null(self.is_text)

    def term(self, index: Terms | Scanning) -> Expression:
        return self._null(index.is_text)

    def _null(self, is_text: bool) -> Expression:
        return cast(null(), wire_type(is_text))


def may_be_encrypted(element: ClauseElement) -> bool:
    """Returns whether an element's type leaves room for it to be an encrypted value."""
    is_typed_so = isinstance(getattr(element, "type", None), CiphertextType)
    return is_typed_so or private.has_no_type(element)


def share_a_row(exprs: Sequence[EncryptedExpr | None]) -> bool:
    """Returns whether some expressions are all columns of the same row of one table."""
    found = [c.routes if isinstance(c, EncryptedColumn) and c.is_stored else None for c in exprs]
    rows = {routes and tuple(route[:-1] for route in routes) for routes in found}
    tables = {c.identity[0] for c in exprs if isinstance(c, EncryptedColumn)}
    return len(rows) == len(tables) == 1 and None not in rows
