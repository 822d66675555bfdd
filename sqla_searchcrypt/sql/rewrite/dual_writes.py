"""Writes a staged value to both its plain and its encrypted column.

values(email="a@b.c")              SET email = :plaintext, email_encrypted = :ciphertext
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sqlalchemy import ColumnClause, bindparam, null
from sqlalchemy.sql.elements import Null

from sqla_searchcrypt.fields.codecs.choosing import layers
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn
from sqla_searchcrypt.sql.ir.comparison import as_bind
from sqla_searchcrypt.sql.ir.syntax import innermost, unwrapped
from sqla_searchcrypt.sql.rewrite.binding.bound_cells import Assigned
from sqla_searchcrypt.sql.rewrite.locked_reads import as_sql
from sqla_searchcrypt.sql.rewrite.writes import Assignments, Write
from sqla_searchcrypt.sql.runtime.parameters import Input, Row
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.stages import plain_column


def assign_encrypted_too(write: Write, row: Assignments, number: int) -> None:
    """Gives each hidden encrypted column the value that the row gives its plain one.

    Where the value cannot be known before the write, a trigger deals with it.
    """
    for column in write.encrypted:
        plain = plain_column(column)
        if plain is None or isinstance(plain, private.SiblingColumn) or not write.assigns(plain):
            continue
        value = private.as_expression(row[plain]) if plain in row else None
        bind = None if value is None else as_bind(value)
        source = unwrapped(value)
        if value is None or (bind is not None and _is_as_given(bind, plain)):
            row[column] = _copy_of(write, plain, bind, column, number)
        elif isinstance(source, Null):
            row[column] = null()
        elif _is_inserted_value(write, source, plain):
            row[column] = source.table.c[column.key]
        elif write.read:
            # The read before the write computes it, and both columns get the result.
            row[column], row[plain] = value, null()
        elif write.multi_values:
            row[column] = null()  # Every row must have it.
        else:
            continue
        write.listed.add(column)


def _is_as_given(bind: Any, plain: Any) -> bool:
    """Tells whether the bind's own type leaves the value as the column's type would get it."""
    is_converted = len(layers(bind.type)) > 1 and type(bind.type) is not type(plain.type)
    return not is_converted and not private.has_bind_expression(bind.type)


def _is_inserted_value(write: Write, source: Any, plain: Any) -> bool:
    """Tells whether an upsert assigns the column from `excluded`, `inserted` or itself."""
    is_same = isinstance(source, ColumnClause) and source.name == plain.name
    return write.default is None and is_same and innermost(source.table) == innermost(write.table)


def _copy_of(write: Write, plain: Any, bind: Any, column: Any, number: int) -> Any:
    """Returns a bind that gets the plain column's value at each execution."""
    plan, given = write.ctx.plan, None
    if bind is None:
        if write.own_names:
            label = column.type.searchable.field.label
            raise refusals.operation(label, "its default inside a CTE", "give it a value")
        name = f"{plain.key}_m{number}" if number else plain.key
    elif private.is_anonymous(bind) and not write.own_names:
        name = write.bind_name(plain.key, number)
    else:
        plan.use([given := Input(bind)])
    target = bindparam(None, None, type_=column.type)

    def copy(rows: list[Row], execution: Execution) -> None:
        for row in rows:
            row[write.cell_names[column, number]] = given.value(row) if given else row[name]

    plan.checks.insert(0, copy)
    return target


def assign_plain_too(
    write: Write, row: Assignments, assigned: Mapping[Field, Assigned], number: int
) -> None:
    """Gives each hidden plain column the value that the row gives its encrypted one."""
    for column in write.encrypted:
        plain, field = plain_column(column), column.type.searchable.field
        if plain is None or field not in assigned:
            continue
        value = assigned[field]
        if isinstance(value, str) and value in write.encryption.held:
            row[plain] = as_sql(_computed(write, value, field, plain))
        elif not isinstance(plain, private.SiblingColumn):
            write.cell_names[column, number] = value
        elif value is None:
            row[plain] = null()
        elif isinstance(value, str):
            row[plain] = _plaintext_of(write, value, plain, number)
        elif isinstance(value, EncryptedColumn) and innermost(value.table) == column.table:
            row[plain] = private.raw_column(plain.name, value.table)
        else:
            what = 'this assignment under Staged("read")'
            raise refusals.operation(field.label, what, "compute the value in Python")


def _computed(write: Write, cell: str, field: Field, plain: Any) -> Any:
    """Returns a bind that gets a computed value, which is past any TypeDecorator already."""
    plan, dialect = write.ctx.plan, write.ctx.dialect
    target = plan.placeholder(layers(plain.type)[-1])

    def copy(rows: list[Row], execution: Execution) -> None:
        for row in rows:
            row[target.key] = field.conversion.copied(row[cell], dialect)

    plan.writes.insert(0, copy)
    return target


def _plaintext_of(write: Write, cell: str, plain: Any, number: int) -> Any:
    """Returns a bind that gets the value of the bind `cell` before that is encrypted."""
    name, convert = write.bind_name(plain.key, number), write.encryption.conversions.get(cell)

    def copy(rows: list[Row], execution: Execution) -> None:
        for row in rows:
            row[name] = convert(row[cell]) if convert else row[cell]

    write.ctx.plan.writes.insert(0, copy)
    return write.ctx.plan.placeholder(plain.type, name)
