"""INSERT. Where the database makes the key, a flush finishes with an UPDATE.

session.add(Patient(ssn="…"))       INSERT INTO patient (ssn) VALUES (:for_no_row) RETURNING id
                                    UPDATE patient SET ssn = :for_this_id WHERE id = :id
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Column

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
    field, name, statement = cell.field, cell.name, cell.write.statement
    if cell.write.multi_values or cell.write.own_names:
        cell.allow_only_null("be inserted without a key", _GIVE_THE_KEY)
        return
    table, key = BoundRows(cell.table, cell.dialect), list(cell.table.primary_key)
    senders = [sending(column, cell.dialect) for column in key]
    for_no_row = cell.encrypt_for_no_row()

    def prepare(rows: list[Row], execution: Execution) -> None:
        if all(row[str(name)] is None for row in rows):
            return
        if not write_state.is_flush_that_learns_keys(statement, execution.options, len(rows)):
            raise cell.refusal("be inserted without a key", _GIVE_THE_KEY)
        if autocommits(execution.connected()):
            hint = "use a transaction, or make the keys in Python"
            raise cell.refusal("wait for a generated key under AUTOCOMMIT", hint)
        waiting = [
            (row[str(name)], row[for_no_row], [source and source(row) for source in sources])
            for row in rows
        ]

        def finish(inserted: Sequence[Sequence[Any]]) -> None:
            cells = []
            for (sealed, aad, values), found in zip(waiting, inserted, strict=True):
                stored = {c.name: send(v) for c, send, v in zip(key, senders, found, strict=True)}
                if sealed is not None:
                    final = [stored.get(c.name, v) for c, v in zip(cell.bound, values, strict=True)]
                    cells.append((stored, field.rebound(sealed, aad, cell.aad(final))))
            if cells:
                table.set_cells(execution, field.label, field.column, cells)

        execution.after_insert.append(finish)

    cell.plan.writes.append(prepare)
