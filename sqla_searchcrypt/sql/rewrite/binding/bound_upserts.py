"""Upserts. The row that is there keeps its cell and its bound values, or takes the proposed ones.

on_conflict_do_update(["id"], set_={"ssn": excluded.ssn})       right, if ssn is bound to id
"""

from __future__ import annotations

from operator import itemgetter
from typing import Any

from sqlalchemy import (
    Alias,
    Column,
    ColumnClause,
    Index,
    PrimaryKeyConstraint,
    Table,
    UniqueConstraint,
)

from sqla_searchcrypt.sql.compat import private, write_state
from sqla_searchcrypt.sql.ir.syntax import innermost
from sqla_searchcrypt.sql.rewrite.binding.bound_cells import BoundCell, Source
from sqla_searchcrypt.sql.rewrite.binding.inserts import PROPOSED
from sqla_searchcrypt.sql.rewrite.conflicts import Conflict
from sqla_searchcrypt.sql.types.bound_columns import bound_fields, has_one_spelling

_WAY_OUT = "set it and each of those columns to the proposed row's, from `excluded` or `inserted`"


def bind_upserted(cell: BoundCell) -> None:
    if cell.name and isinstance(conflict := cell.write.read, Conflict):
        given = ((column, cell.expression_for(column)) for column in cell.bound)
        values = [column if value is None else value for column, value in given]
        if all(
            isinstance(value, Column) and value.name == c.name
            for c, value in zip(cell.bound, values, strict=True)
        ):
            raw = (private.raw_column(value.name, value.table) for value in values)
            cell.encrypt_for([itemgetter(conflict.text_of(column)) for column in raw])
            return
    targets = write_state.conflict_targets(cell.write.statement)
    in_every_key = set.intersection(*(_names_in(target, cell.table) for target in targets))
    by_terms = _owner_by_terms(cell, in_every_key)
    stays, is_proposed = True, True
    for column in cell.bound:
        value = cell.expression_for(column)
        are_equal = column.name in in_every_key and has_one_spelling(column.type, cell.dialect)
        are_equal = are_equal or column.name == by_terms
        is_named = isinstance(value, ColumnClause) and value.name == column.name
        keeps = value is None or (is_named and value.table == cell.table)
        takes = is_named and _is_proposed_row(value.table, cell.table)
        stays &= keeps or (takes and are_equal)
        is_proposed &= takes or (keeps and are_equal)

    if cell.name:
        sources: list[Source] | None = cell.plan.once((PROPOSED, cell.field), lambda: None)
        is_right = bool(sources) and is_proposed and not cell.write.ctx.compiler.for_executemany
        cell.encrypt_for(sources or [])
    elif cell.copied and cell.copied.table != cell.table:
        is_right = is_proposed and _is_proposed_row(cell.copied.table, cell.table)
    else:
        is_right = stays
    if not is_right:
        raise cell.refusal("follow this upsert", _WAY_OUT)


def _owner_by_terms(cell: BoundCell, names: set[str]) -> str | None:
    """Returns the owner's column if the rows conflict on an owned index, and so have one ring."""
    owner = cell.field.owner
    if owner is None or owner.column in cell.field.bind_to:
        return None
    for column, field in bound_fields(cell.table).items():
        index = column.type.searchable.uniqueness
        if field.column in names and index and index.owner == owner:
            return owner.column
    return None


def _is_proposed_row(alias: Any, table: Table) -> bool:
    is_named = isinstance(alias, Alias) and alias.name in ("excluded", "inserted")
    return is_named and bool(innermost(alias) == table)


def _names_in(target: list[Any] | str | None, table: Table) -> set[str]:
    """The columns in which the two rows agree. With no target, any unique key can conflict."""
    if isinstance(target, list):
        return {key if isinstance(key, str) else key.name for key in target if _is_column(key)}
    keys: list[Any] = [index for index in table.indexes if index.unique]
    keys += (
        c for c in table.constraints if isinstance(c, (PrimaryKeyConstraint, UniqueConstraint))
    )
    keys = [key for key in keys if target and key.name == target] or keys
    parts = [list(key.expressions if isinstance(key, Index) else key.columns) for key in keys]
    return set.intersection(*(_names_in(listed, table) for listed in parts))


def _is_column(key: Any) -> bool:
    return isinstance(key, (str, Column))
