"""UPDATE. Each bound value is set by the statement, pinned by its WHERE, or read from the row.

update(t).where(t.c.id == 7).values(ssn="…")        encrypted for the id 7
patient.owner_id = 8                                the flush reads the cell, and encrypts it anew
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import BinaryExpression, BindParameter, Column, ColumnClause, Null
from sqlalchemy.sql import operators

from sqla_searchcrypt.sql.compat import private, write_state
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.rewrite.binding.bound_cells import BoundCell, Source
from sqla_searchcrypt.sql.runtime.bound_rows import BoundRows
from sqla_searchcrypt.sql.runtime.bound_values import sending
from sqla_searchcrypt.sql.runtime.parameters import Input, Row
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.types.bound_columns import has_one_spelling
from sqla_searchcrypt.sql.types.storage import written_type


def bind_updated(cell: BoundCell) -> None:
    changed = [column for column in cell.bound if cell.is_set(column)]
    if cell.copied and (changed or cell.copied.table != cell.write.table):
        raise cell.refusal("be copied from another row, or to new values", "assign it from Python")
    if not (cell.name or changed):
        return
    if cell.field.owner and not cell.name and cell.column.type.searchable.indexes:
        raise cell.refusal("keep its value as that changes", "set it too")
    new = {column.name: cell.written(column) for column in changed}
    others = [column for column in cell.bound if column.name not in new]
    # `id = 1 AND a OR b` also takes rows of other ids.
    is_open = any(map(volatility.may_spill, write_state.conjuncts(cell.write.statement)))
    pins = {c.name: pin for c in others if not is_open and (pin := _pin(cell, c))}
    are_exact = all(has_one_spelling(column.type, cell.dialect) for column in others)
    are_known = cell.name and len(pins) == len(others)
    key = None if is_open else write_state.key_given_by_the_orm(cell.write.statement, cell.table)
    if key and not (are_known and are_exact):
        _read_the_row(cell, key, new)
    elif not cell.name:
        raise cell.refusal("keep its value as that changes", "set it too, or use the ORM's objects")
    elif not are_known:
        hint = "set them, pin each with == in WHERE, or use the ORM's objects"
        if is_open:
            hint = "write the OR in its WHERE with or_(), since text gets no parentheses"
        cell.allow_only_null("be set where those values are unknown", hint)
    else:
        if not are_exact:
            _check_spelling(cell, pins)
        cell.encrypt_for([(new | pins)[column.name] for column in cell.bound])


def _pin(cell: BoundCell, column: Column[Any]) -> Source | None:
    """The value that WHERE requires of the column in every row."""
    for test in write_state.conjuncts(cell.write.statement):
        if not isinstance(test, BinaryExpression):
            continue
        for side, value in ((test.left, test.right), (test.right, test.left)):
            is_ours = isinstance(side, ColumnClause) and side.table == cell.write.table
            if not is_ours or side.name != column.name:
                continue
            if test.operator is operators.is_ and isinstance(value, Null):
                return lambda row: None
            is_plain = isinstance(value, BindParameter) and not private.has_bind_expression(
                value.type
            )
            if test.operator is operators.eq and is_plain:
                return cell.source(column, cell.input(value), value.type, is_written=False)
    return None


def _check_spelling(cell: BoundCell, pins: dict[str, Source]) -> None:
    table = BoundRows(cell.table, cell.dialect)

    def check(rows: list[Row], execution: Execution) -> None:
        for row in rows:
            pinned = {name: pin(row) for name, pin in pins.items()}
            table.check_spelling(execution, cell.field.label, pinned)

    cell.plan.lookups.append(check)


def _read_the_row(cell: BoundCell, key: dict[Any, Any], new: dict[str, Source]) -> None:
    """A flush sets only what has changed, so the rest comes from the locked row."""
    field, plan, table = cell.field, cell.plan, BoundRows(cell.table, cell.dialect)
    parts = [(c.name, sending(c, cell.dialect), Input(key[c])) for c in cell.table.primary_key]
    plan.use(given for _, _, given in parts)
    names = [*field.row_columns, *([] if cell.name else [field.column])]
    # It holds the associated data for a new value, or else the old cell, encrypted anew.
    target = plan.fresh_name()

    def read(rows: list[Row], execution: Execution) -> None:
        for row in rows:
            picked = {name: send(given.value(row)) for name, send, given in parts}
            if (old := table.lock(execution, picked, names)) is None:
                # A row that appears before the UPDATE must not get a cell made for no row.
                old = dict.fromkeys(names)
                row.update({given.name: None for _, _, given in parts})
            aad = cell.aad(
                [new[name](row) if name in new else old[name] for name in field.row_columns]
            )
            if cell.name:
                row[target] = aad
            else:
                old_aad = cell.aad([old[name] for name in field.row_columns])
                row[target] = field.rebound(old[field.column], old_aad, aad)

    plan.lookups.append(read)
    if cell.name:
        plan.unsent.add(target)
        cell.write.encryption.aads[cell.name] = target
    else:
        cell.row[cell.column] = plan.placeholder(written_type(field.backend.is_text), target)
