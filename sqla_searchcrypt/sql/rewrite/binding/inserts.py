"""INSERT. Where the database makes the key, a flush finishes with an UPDATE.

session.add(Patient(ssn="…"))       INSERT INTO patient (ssn) VALUES (:for_no_row) RETURNING id
                                    UPDATE patient SET ssn = :for_this_id WHERE id = :id
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy import JSON, Column

from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.ownership import owners_in, throwaway_ring
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.keys.active import forget_derived
from sqla_searchcrypt.sql.compat import write_state
from sqla_searchcrypt.sql.rewrite.binding.bound_cells import BoundCell, Source
from sqla_searchcrypt.sql.runtime.bound_rows import BoundRows
from sqla_searchcrypt.sql.runtime.bound_values import sending
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.runtime.transactions import autocommits

PROPOSED = "proposed row"
"""With a field, names the sources of the one row of VALUES, for an upsert clause."""
_GIVE_THE_KEY = "give each row its key, or add objects to a Session"


def bind_inserted(cell: BoundCell) -> None:
    if cell.copied:
        raise cell.refusal("be copied from another row", "assign it from Python")
    if cell.name:
        sources = [_source(cell, column) for column in cell.bound]
        if all(sources):
            known = list(filter(None, sources))
            cell.encrypt_for(known)
            if not cell.write.multi_values:
                cell.plan.once((PROPOSED, cell.field), lambda: known)
        else:
            _bind_once_the_key_is_known(cell, sources)


def _source(cell: BoundCell, column: Column[Any]) -> Source | None:
    """None for a key that the database makes."""
    default = column.default
    if cell.is_set(column) or (default and not (default.is_sequence or default.is_clause_element)):
        return cell.written(column)
    if column.primary_key:
        return None
    if default is not None or column.server_default is not None:
        raise cell.refusal(f"be inserted while SQL computes {column.name}", "give a Python value")
    return cell.source(column, lambda row: None)


def _bind_once_the_key_is_known(cell: BoundCell, sources: list[Source | None]) -> None:
    if cell.write.multi_values or cell.write.own_names:
        cell.allow_only_null("be inserted without a key", _GIVE_THE_KEY)
    else:
        cell.plan.once(_SecondWrite, lambda: _SecondWrite(cell)).add(cell, sources)


class _SecondWrite:
    """The UPDATE that follows an INSERT, with the cells and terms that waited for the new keys."""

    def __init__(self, first: BoundCell) -> None:
        self.first, self.table = first, BoundRows(first.table, first.dialect)
        self.senders = {c.name: sending(c, first.dialect) for c in first.table.primary_key}
        self.cells: list[tuple[BoundCell, list[Source | None], str]] = []
        """Each cell, its row's values that are known, and the name of its first associated data."""
        first.plan.lookups.append(self.check)
        first.plan.writes.append(self.keep)

    def add(self, cell: BoundCell, sources: list[Source | None]) -> None:
        target = cell.write.encryption.aads[str(cell.name)] = cell.plan.fresh_name()
        cell.plan.unsent.add(target)
        self.cells.append((cell, sources, target))

    def check(self, rows: list[Row], execution: Execution) -> None:
        ring = throwaway_ring() if any(cell.field.owner for cell, _, _ in self.cells) else None
        for cell, _, target in self.cells:
            for row in rows:
                row[target] = cell.for_no_row(ring)
            if all(row[str(cell.name)] is None for row in rows):
                continue
            statement = cell.write.statement
            if not write_state.is_flush_that_learns_keys(statement, execution.options, len(rows)):
                raise cell.refusal("be inserted without a key", _GIVE_THE_KEY)
            if autocommits(execution.connected()):
                hint = "use a transaction, or make the keys in Python"
                raise cell.refusal("wait for a generated key under AUTOCOMMIT", hint)

    def keep(self, rows: list[Row], execution: Execution) -> None:
        if any(row[str(cell.name)] is not None for cell, _, _ in self.cells for row in rows):
            execution.after_insert.append(partial(self.finish, list(map(dict, rows)), execution))

    def finish(self, rows: list[Row], execution: Execution, inserted: Sequence[Any]) -> None:
        keys = [
            {name: send(v) for (name, send), v in zip(self.senders.items(), found, strict=True)}
            for found in inserted
        ]
        columns: dict[str, list[Any]] = {}
        values: dict[Field, list[Any]] = {}
        indexes: dict[Terms, list[bytes]] = {}
        for cell, sources, target in self.cells:
            field, searchable = cell.field, cell.column.type.searchable
            named = list(zip(field.row_columns, sources, strict=True))
            sealed, before = [row[str(cell.name)] for row in rows], [row[target] for row in rows]
            after = [
                cell.aad([source(row) if source else key[name] for name, source in named])
                for row, key in zip(rows, keys, strict=True)
            ]
            columns[field.column] = field.rebound_many(sealed, before, after)
            if owned := [i for i in (*searchable.indexes, *searchable.compounds) if i.owner]:
                opened = zip(field.decrypt_many(sealed, before), sealed, strict=True)
                values[field] = [JSON.NULL if v is None and stored else v for v, stored in opened]
                indexes |= dict.fromkeys(owned, after)
            for owner in set(owners_in(before)) if field.owner else ():
                forget_derived(owner)
        for index, aads in indexes.items():
            members = [values.get(field, [None] * len(rows)) for field in index.fields]
            columns[index.column] = index.for_rows(index.values_of(members), aads)
        changes = [{name: own[n] for name, own in columns.items()} for n in range(len(rows))]
        pairs = zip(keys, changes, strict=True)
        pending = [pair for pair in pairs if any(value is not None for value in pair[1].values())]
        self.table.set_cells(execution, self.first.field.label, pending)
