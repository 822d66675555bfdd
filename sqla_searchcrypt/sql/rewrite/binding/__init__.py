"""Writes of cells that are bound to their row.

Each must be encrypted for the values that its row will have once the statement has run. So every
kind of write either finds those values, or is refused.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.ir.syntax import innermost
from sqla_searchcrypt.sql.rewrite.binding.bound_cells import Assigned, BoundCell
from sqla_searchcrypt.sql.rewrite.binding.bound_updates import bind_updated
from sqla_searchcrypt.sql.rewrite.binding.bound_upserts import bind_upserted
from sqla_searchcrypt.sql.rewrite.binding.inserts import bind_inserted
from sqla_searchcrypt.sql.rewrite.writes import Assignments, Write
from sqla_searchcrypt.sql.runtime.pinned_owner import StoreCheck
from sqla_searchcrypt.sql.types.bound_columns import bound_fields, field_bound_to

_BY_DEFAULT = {"default": bind_inserted, "onupdate": bind_updated, None: bind_upserted}


def bind_to_row(
    write: Write, row: Assignments, assigned: Mapping[Field, Assigned], number: int
) -> None:
    for column, field in bound_fields(write.table).items():
        cell = BoundCell(write, row, number, column)
        if innermost(write.table) != cell.table:
            # A join's assignments have been refused by now, but not the execution's parameters.
            if field in assigned or any(field_bound_to(write.table.c.get(k)) for k in write.given):
                raise cell.refusal("be written outside its table", "use its Table")
            continue
        if field in assigned:
            if assigned[field] is None:
                continue
            cell.take(assigned[field])
        if field.owner and (field in assigned or any(map(cell.is_set, cell.bound))):
            write.ctx.plan.once((StoreCheck, field.owner.kind), partial(_check_store, cell))
        _BY_DEFAULT[write.default](cell)


def _check_store(cell: BoundCell) -> None:
    cell.plan.checks.append(StoreCheck(cell.field, cell.table, cell.dialect).run)
