"""UPDATE. Each bound value is set by the statement, pinned by its WHERE, or read from the row.

update(t).where(t.c.id == 7).values(ssn="…")        encrypted for the id 7
patient.owner_id = 8                                the cell is read under lock, and encrypted anew
"""

from __future__ import annotations

from operator import itemgetter
from typing import Any

from sqlalchemy import BinaryExpression, BindParameter, Column, ColumnClause, Null
from sqlalchemy.sql import operators

from sqla_searchcrypt.sql.compat import private, write_state
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.rewrite.binding.bound_cells import BoundCell, Source
from sqla_searchcrypt.sql.rewrite.locked_reads import Read, RowValues
from sqla_searchcrypt.sql.runtime.bound_rows import BoundRows
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.types.bound_columns import has_one_spelling
from sqla_searchcrypt.sql.types.storage import written_type


def bind_updated(cell: BoundCell) -> None:
    changed = [column for column in cell.bound if cell.is_set(column)]
    if cell.copied and (changed or cell.copied.table != cell.write.table):
        raise cell.refusal("be copied from another row, or to new values", "assign it from Python")
    if not (cell.name or changed):
        return
    new = {column.name: cell.written(column) for column in changed}
    others = [column for column in cell.bound if column.name not in new]
    # `id = 1 AND a OR b` also takes rows of other ids.
    is_open = any(map(volatility.may_spill, write_state.conjuncts(cell.write.statement)))
    pins = {c.name: pin for c in others if not is_open and (pin := _pin(cell, c))}
    are_exact = all(has_one_spelling(column.type, cell.dialect) for column in others)
    are_known = cell.name and len(pins) == len(others)
    if isinstance(cell.write.read, Read) and not (are_known and are_exact):
        _read_the_row(cell, cell.write.read, new)
    elif not cell.name:
        raise cell.refusal(
            "keep its value as that changes", "set it too, or update its table alone"
        )
    elif not are_known:
        hint = "set them, pin each with == in WHERE, or update its table alone"
        if is_open:
            hint = "write the OR in its WHERE with or_(), since text gets no parentheses"
        cell.allow_only_null("be set where those values are unknown", hint)
    else:
        if not are_exact:
            _check_spelling(cell, pins)
        cell.encrypt_for([(new | pins)[column.name] for column in cell.bound])


def read_for_terms(cell: BoundCell, read: RowValues) -> str:
    """Reads a value that the write leaves alone, of which it needs terms, and returns its name."""
    name = read.new_value(cell.column, cell.column, is_sent=False)
    if cell.field.owner:
        sources = [
            cell.written(column) if cell.is_set(column) else itemgetter(read.stored(column.name))
            for column in cell.bound
        ]
        cell.encrypt_for(sources, name)
    return name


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


def _read_the_row(cell: BoundCell, read: Read, new: dict[str, Source]) -> None:
    """Takes the bound values that the write leaves alone, and perhaps the cell, from the row."""
    field = cell.field
    old: dict[str, Source] = {name: itemgetter(read.stored(name)) for name in field.row_columns}
    sources = list((old | new).values())
    if cell.name:
        cell.encrypt_for(sources)
        return
    stored, target = read.stored(field.column), cell.plan.fresh_name()

    def encrypt_anew(rows: list[Row], execution: Execution) -> None:
        before, after = (
            [cell.aad([get(row) for get in each]) for row in rows]
            for each in (old.values(), sources)
        )
        cells = field.rebound_many([row[stored] for row in rows], before, after)
        for row, moved in zip(rows, cells, strict=True):
            row[target] = moved

    cell.plan.lookups.append(encrypt_anew)
    cell.row[cell.column] = cell.plan.placeholder(written_type(field.backend.is_text), target)
