"""VALUES and SET: keeps each ciphertext and its siblings in step.

values(email="a@b.c")              SET email = :ciphertext, email_bidx = :term
values(email=other.c.email)        SET email = other.email, email_bidx = other.email_bidx
values(pay=t.c.pay + 1)            SET pay = :ciphertext, after a read under lock
"""

from __future__ import annotations

from functools import partial
from itertools import takewhile
from operator import is_not
from typing import Any

from sqlalchemy import Table, null
from sqlalchemy.sql import visitors
from sqlalchemy.sql.elements import ColumnClause, Null

from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private, write_state
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn, share_a_row
from sqla_searchcrypt.sql.ir.comparison import as_bind
from sqla_searchcrypt.sql.ir.context import Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.operands import conversion
from sqla_searchcrypt.sql.ir.syntax import call_in, innermost, name_of, unwrapped
from sqla_searchcrypt.sql.rewrite.binding import bind_to_row
from sqla_searchcrypt.sql.rewrite.binding.bound_cells import Assigned, BoundCell
from sqla_searchcrypt.sql.rewrite.binding.bound_updates import read_for_terms
from sqla_searchcrypt.sql.rewrite.dual_writes import assign_encrypted_too, assign_plain_too
from sqla_searchcrypt.sql.rewrite.locked_reads import as_sql, has_subquery
from sqla_searchcrypt.sql.rewrite.writes import Assignments, PlaintextType, Write
from sqla_searchcrypt.sql.runtime.checks import checks_of
from sqla_searchcrypt.sql.runtime.parameters import Input
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.bound_columns import bound_fields
from sqla_searchcrypt.sql.types.protected import CiphertextType
from sqla_searchcrypt.sql.types.storage import written_type


class Assigning(Rule):
    def assign(self, write: Write, row: Assignments, number: int) -> None:
        _name_subquery_defaults(write, row)
        _check_order_of_assignment(write, row)
        siblings = [c for c in write.table.c if isinstance(c, private.SiblingColumn)]
        for sibling in siblings:
            if sibling.key in write.given:
                raise refusals.direct_write(sibling)
        named = [(sibling, row.pop(sibling)) for sibling in siblings if sibling in row]

        assign_encrypted_too(write, row, number)
        _read_plain_values(write, row)
        assigned: dict[Field, Assigned] = {}
        for column in filter(write.assigns, write.encrypted):
            searchable = column.type.searchable
            write.ctx.written.add(searchable.field)
            value = assigned[searchable.field] = _assign(write, row, column, number)
            if isinstance(value, str):
                write.encryption.encrypt(searchable.field, value)
            for index in searchable.indexes:
                _assign_sibling(write, row, index, [value], number)
        moved = _assign_moved_terms(write, row, assigned)
        _enforce_checks(write, assigned)
        for index in dict.fromkeys(i for c in write.encrypted for i in c.type.searchable.compounds):
            _assign_compound(write, row, index, assigned | moved, number)
        assign_plain_too(write, row, assigned, number)
        bind_to_row(write, row, assigned, number)
        for sibling, given in named:
            _check_agrees(sibling, given, row)


def _is_read(write: Write, column: Any, value: Any) -> bool:
    """Returns whether the read before the write is to compute a value."""
    if not (write.read and write.ctx.strategy) or as_bind(value) is not None:
        return False
    if isinstance(column.type, CiphertextType):
        return not isinstance(unwrapped(value), Null)
    return write.read.takes_plain(value) or (
        isinstance(value, ColumnClause) and write.default == "default"
    )


def _name_subquery_defaults(write: Write, row: Assignments) -> None:
    """Has the read run the subqueries of defaults, which would else see the rows written before."""
    has_many_rows = write.default == "onupdate" or private.from_select_names(write.statement)
    if not (write.read and write.ctx.strategy and write.default and has_many_rows):
        return
    for column in write.table.c:
        default = getattr(column, write.default, None)
        is_left_out = column not in row and column.key not in write.given
        if is_left_out and default and default.is_clause_element and has_subquery(default.arg):
            row[column] = default.arg
            write.listed.add(column)


def _read_plain_values(write: Write, row: Assignments) -> None:
    for column, given in row.items():
        value = private.as_expression(given)
        is_plain = isinstance(column, ColumnClause) and not isinstance(column.type, CiphertextType)
        if write.read and is_plain and _is_read(write, column, value):
            found = write.read.plain_value(column, value)
            row[column] = found if private.from_select_names(write.statement) else as_sql(found)


def _assign(write: Write, row: Assignments, column: Any, number: int) -> Assigned:
    ctx, label = write.ctx, column.type.searchable.field.label
    if column not in row:
        if write.own_names:
            raise refusals.operation(label, "its default inside a CTE", "give it a value")
        name = f"{column.key}_m{number}" if number else column.key
        write.expected.add(name)
        return name

    value = private.as_expression(row[column])
    if isinstance(unwrapped(value), Null):
        return None
    if (bind := as_bind(value)) is not None and not private.has_bind_expression(bind.type):
        anonymous = private.is_anonymous(bind)
        name = write.bind_name(column.key, number) if anonymous else ctx.plan.fresh_name()
        ctx.plan.keep_secret([Input(bind)], label)
        if not anonymous:
            # Other columns' defaults look for the value under the user's name for it.
            ctx.plan.use([Input(bind)])
        if convert := conversion(bind.type, ctx.dialect):
            write.encryption.conversions[name] = convert
        row[column] = private.edited(bind, type=PlaintextType(name, column.type))
        return name

    if write.read and _is_read(write, column, value):
        name = write.read.new_value(column, value)
        write.encryption.held.add(name)
        row[column] = as_sql(ctx.plan.placeholder(written_type(column.type.is_text), name))
        return name

    if call_in(value)[0] == "coalesce":
        # With a Python value first, SQLAlchemy gives the call that value's type.
        value = private.edited(value, type=column.type)
    expr = ctx.encrypted(value)
    if expr is None or expr.field is not column.type.searchable.field:
        hint = (
            "write to one table with a primary key, with no list in values(), or use Python values"
        )
        raise refusals.operation(label, "assigning the result of SQL or another column here", hint)
    expr.check_writable()
    row[column] = expr.ciphertext()
    return expr


def _enforce_checks(write: Write, assigned: dict[Field, Assigned]) -> None:
    for column in filter(checks_of, write.encrypted):
        field = column.type.searchable.field
        value = assigned.get(field)
        if isinstance(value, EncryptedExpr):
            # A table's own values have been checked, but a subquery may give others.
            source = innermost(value.table) if isinstance(value, EncryptedColumn) else None
            if not isinstance(source, Table):
                hint = "compute the value in Python and assign that"
                raise refusals.operation(field.label, "a value that its CHECK cannot see", hint)
        elif field in assigned or write.default == "default":
            write.encryption.check(column, value)


def _assign_sibling(
    write: Write, row: Assignments, index: Terms, values: list[Assigned], number: int
) -> None:
    sibling = write.table.c.get(index.column)
    if sibling is None:
        raise refusals.operation(index.label, "a write without its indexes", "use its Table")
    if exprs := [value for value in values if isinstance(value, EncryptedExpr)]:
        if index.is_compound and not (len(exprs) == len(values) and share_a_row(exprs)):
            raise refusals.partial_write(index)
        row[sibling] = exprs[0].stored_term(index)
    elif values == [None]:
        row[sibling] = null()
    else:
        name = write.bind_name(sibling.key, number)
        row[sibling] = write.ctx.plan.placeholder(written_type(index.is_text), name)
        write.encryption.index(index, [v if isinstance(v, str) else None for v in values], name)


def _assign_moved_terms(
    write: Write, row: Assignments, assigned: dict[Field, Assigned]
) -> dict[Field, Assigned]:
    """Renews the terms of the values whose row gets another owner, and returns those values."""
    moved: dict[Field, Assigned] = {}
    for column, field in bound_fields(write.table).items() if write.default == "onupdate" else ():
        cell, searchable = BoundCell(write, row, 0, column), column.type.searchable
        moves = any(
            field.owner and c.name == field.owner.column and cell.is_set(c) for c in cell.bound
        )
        has_terms = searchable.indexes or searchable.compounds
        if write.read and moves and has_terms and field not in assigned:
            moved[field] = read_for_terms(cell, write.read)
            for index in searchable.indexes:
                _assign_sibling(write, row, index, [moved[field]], 0)
    return moved


def _assign_compound(
    write: Write, row: Assignments, index: Terms, assigned: dict[Field, Assigned], number: int
) -> None:
    missing = [field for field in index.fields if field not in assigned]
    if write.default != "default":
        if len(missing) == len(index.fields):
            return
        if missing:
            assigned = assigned | _read_back(write, row, index, missing)
    _assign_sibling(write, row, index, [assigned.get(field) for field in index.fields], number)


def _read_back(
    write: Write, row: Assignments, index: Terms, missing: list[Field]
) -> dict[Field, Assigned]:
    """Has the members of a compound index that the write leaves alone read from the locked row."""
    if write.read is None:
        raise refusals.partial_write(index)
    columns = {column.type.searchable.field: column for column in write.encrypted}
    return {f: read_for_terms(BoundCell(write, row, 0, columns[f]), write.read) for f in missing}


def _check_order_of_assignment(write: Write, row: Assignments) -> None:
    """Refuses a value that depends on MySQL letting each assignment see the ones before it."""
    if write.default == "default" or not write.ctx.database.assigns_in_order:
        return
    order = write_state.in_order_of_assignment(write.statement, list(row))
    for target, given in row.items():
        value = private.as_expression(given)
        if isinstance(target, ColumnClause) and _is_read(write, target, value):
            # The read sees the row as it was.
            changed = list(filter(write.assigns, takewhile(partial(is_not, target), order)))
        else:
            # Siblings are assigned last, so a cell and its terms would disagree.
            changed = [c for c in write.encrypted if write.assigns(c) and c is not target]
        columns = (part for part in visitors.iterate(value) if isinstance(part, ColumnClause))
        own = {
            c.name
            for c in columns
            if c.table is not None and name_of(c.table) == name_of(write.table)
        }
        for column in (column for column in changed if column.name in own):
            secrets = [c for c in (column, target) if c in set(write.encrypted)] or write.encrypted
            raise refusals.operation(
                secrets[0].type.searchable.field.label if secrets else column.name,
                f"reading {column.name} in the SET clause that writes it",
                "assign it last with ordered_values(), or use two statements",
            )


def _check_agrees(sibling: Any, value: Any, row: Assignments) -> None:
    """Lets `set_=dict(statement.excluded)` through, which names the siblings as well."""
    ours, theirs = row.get(sibling), unwrapped(value)
    if not (
        isinstance(ours, ColumnClause)
        and isinstance(theirs, ColumnClause)
        and (ours.table, ours.name) == (theirs.table, theirs.name)
    ):
        raise refusals.direct_write(sibling)
