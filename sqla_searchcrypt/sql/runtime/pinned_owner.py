"""The step of a plan that finds the ring of the one owner whose rows a statement's source has."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Column, Dialect, Table

from sqla_searchcrypt.dialects import database_of
from sqla_searchcrypt.errors import KeyUnavailable, SearchCryptError
from sqla_searchcrypt.fields.field import Field, located
from sqla_searchcrypt.fields.ownership import throwaway_ring
from sqla_searchcrypt.keys import Keyring
from sqla_searchcrypt.keys.active import configured_owners
from sqla_searchcrypt.keys.owners import ERASED, Erased
from sqla_searchcrypt.sql.runtime.bound_rows import BoundRows
from sqla_searchcrypt.sql.runtime.bound_values import checking, sending
from sqla_searchcrypt.sql.runtime.parameters import Input, Row
from sqla_searchcrypt.sql.runtime.plan import Execution, TooFewRows
from sqla_searchcrypt.sql.types.bound_columns import bound_fields, has_one_spelling, stored_type


@dataclass(frozen=True)
class PinNames:
    """Where a set of parameters gets the owner's ring, and the SQL to put around the terms."""

    ring: str
    before: str
    after: str


class StoreCheck:
    """The step before a write that refuses a key store in which no key should be made."""

    def __init__(self, field: Field, table: Table, dialect: Dialect) -> None:
        assert field.owner
        self.label, self.kind, self.rows = field.label, field.owner.kind, BoundRows(table, dialect)
        fields = bound_fields(table).values()
        self.cells = [f.column for f in fields if f.owner and f.owner.kind == self.kind]

    def run(self, rows: list[Row], execution: Execution) -> None:
        owners, connection = configured_owners(), execution.connection
        if owners is None or connection is None:
            return
        if owners.shares_file(connection.engine):
            raise KeyUnavailable(
                f"{self.label}: the key store is in the application's own SQLite file, where a new"
                " key would wait for this very transaction, and every backup would undo an erasure."
                " Give the store a file of its own."
            )
        has_values = owners.has_no_keys(self.kind) and self.rows.has_any(execution, {}, self.cells)
        # The store is asked again, since another process may have just made the first key and row.
        if has_values and owners.has_no_keys(self.kind):
            raise KeyUnavailable(
                f"{self.label}: the table has values, but the key store has no key for any"
                f" {self.kind}, so it is not the store that wrote them. Nothing was written. Check"
                " the store's URL, or restore the store from its backup."
            )


class PinnedOwner:
    """Finds the ring. Where there is none, it has SQL read the owner's terms and cells as NULL."""

    def __init__(
        self, field: Field, column: Column[Any], given: Input, names: PinNames, dialect: Dialect
    ) -> None:
        assert field.owner
        self.field, self.owner, self.given, self.names = field, field.owner, given, names
        self.send = sending(column, dialect, given.bind.type)
        self.check = checking(field.label, column, dialect, is_written=False)
        self.rows = BoundRows(column.table, dialect)
        fields = bound_fields(column.table).values()
        self.cells = [other.column for other in fields if other.owner == field.owner]
        type_ = stored_type(column.type, dialect)
        self.has_one_spelling = has_one_spelling(column.type, dialect) or (
            database_of(dialect).compares_exactly(type_)
        )
        self.store_check = StoreCheck(field, column.table, dialect)
        self.is_write = False

    def run(self, rows: list[Row], execution: Execution) -> None:
        ids = [self.check(self.send(self.given.value(row))) for row in rows]
        try:
            rings = {id_: self._ring(id_, execution) for id_ in set(ids) - {None}}
        except SearchCryptError as error:
            is_named = str(error).startswith(self.field.label)
            raise (error if is_named else located(error, self.field.label)) from None
        for row, id_ in zip(rows, ids, strict=True):
            ring = rings.get(id_, ERASED)
            row[self.names.ring] = throwaway_ring() if ring is ERASED else ring
            for name in (self.names.before, self.names.after):
                if name in row:
                    row[name] = int(ring is ERASED)

    def _ring(self, stored: Any, execution: Execution) -> Keyring | Erased:
        if not self.has_one_spelling:
            self.rows.check_spelling(execution, self.field.label, {self.owner.column: stored})
        (owner,) = self.owner.ids([stored])
        if ring := self.owner.rings([owner]).get(owner):
            return ring
        # An owner with no key has no values. If it has some, the store is wrong, and this raises.
        if self.rows.has_any(execution, {self.owner.column: stored}, self.cells):
            return self.owner.rings([owner])[owner]
        if self.is_write:
            # Another process may write the owner's first value at any moment.
            self.store_check.run([], execution)
            with suppress(KeyUnavailable):
                return self.owner.rings([owner], writing=True)[owner]
            return self.owner.rings([owner]).get(owner, ERASED)

        def still_has_no_key(result: Any) -> None:
            if owner in self.owner.rings([owner]):
                result.close()
                raise TooFewRows(self)

        execution.checks.append(still_has_no_key)
        return ERASED
