"""VALUES and SET: keeps each ciphertext and its siblings in step.

values(email="a@b.c")              SET email = :ciphertext, email_bidx = :term
values(email=other.c.email)        SET email = other.email, email_bidx = other.email_bidx
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import null
from sqlalchemy.sql import visitors
from sqlalchemy.sql.elements import ColumnClause, Null

from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir.columns import share_a_row
from sqla_searchcrypt.sql.ir.comparison import as_bind
from sqla_searchcrypt.sql.ir.context import Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.operands import conversion
from sqla_searchcrypt.sql.ir.syntax import call_in, unwrapped
from sqla_searchcrypt.sql.rewrite.binding import bind_to_row
from sqla_searchcrypt.sql.rewrite.binding.bound_cells import Assigned
from sqla_searchcrypt.sql.rewrite.writes import Assignments, PlaintextType, Write
from sqla_searchcrypt.sql.runtime.parameters import BindValues, Input, Value
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.storage import MYSQL, written_type


class Assigning(Rule):
    def assign(self, write: Write, row: Assignments, number: int) -> None:
        _check_order_of_assignment(write, row)
        siblings = [c for c in write.table.c if isinstance(c, private.SiblingColumn)]
        for sibling in siblings:
            if sibling.key in write.given:
                raise refusals.direct_write(sibling)
        named = [(sibling, row.pop(sibling)) for sibling in siblings if sibling in row]

        assigned: dict[Field, Assigned] = {}
        for column in filter(write.assigns, write.encrypted):
            searchable = column.type.searchable
            write.ctx.written.add(searchable.field)
            value = assigned[searchable.field] = _assign(write, row, column, number)
            if isinstance(value, str):
                write.encryption.encrypt(searchable.field, value)
            for index in searchable.indexes:
                _assign_sibling(write, row, index, [value], number)
        for index in dict.fromkeys(i for c in write.encrypted for i in c.type.searchable.compounds):
            _assign_compound(write, row, index, assigned, number)
        bind_to_row(write, row, assigned, number)
        for sibling, given in named:
            _check_agrees(sibling, given, row)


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

    if call_in(value)[0] == "coalesce":
        # With a Python value first, SQLAlchemy gives the call that value's type.
        value = private.edited(value, type=column.type)
    carrier = ctx.encrypted(value)
    if carrier is None or carrier.field is not column.type.searchable.field:
        what = "assigning the result of SQL or another column"
        raise refusals.operation(label, what, "compute the value in Python and assign that")
    carrier.check_writable()
    row[column] = carrier.ciphertext()
    return carrier


def _assign_sibling(
    write: Write, row: Assignments, index: Terms, values: list[Assigned], number: int
) -> None:
    sibling = write.table.c.get(index.column)
    if sibling is None:
        raise refusals.operation(index.label, "a write without its indexes", "use its Table")
    if carriers := [value for value in values if isinstance(value, EncryptedExpr)]:
        if index.is_compound and not (len(carriers) == len(values) and share_a_row(carriers)):
            raise refusals.partial_write(index)
        row[sibling] = carriers[0].stored_term(index)
    elif values == [None]:
        row[sibling] = null()
    else:
        name = write.bind_name(sibling.key, number)
        row[sibling] = write.ctx.plan.placeholder(written_type(index.is_text), name)
        write.encryption.index(index, [v if isinstance(v, str) else None for v in values], name)


def _assign_compound(
    write: Write, row: Assignments, index: Terms, assigned: dict[Field, Assigned], number: int
) -> None:
    missing = [field for field in index.fields if field not in assigned]
    if write.default != "default":
        if len(missing) == len(index.fields):
            return
        if missing:
            assigned = assigned | _read_back(write, index, missing)
    _assign_sibling(write, row, index, [assigned.get(field) for field in index.fields], number)


def _read_back(write: Write, index: Terms, missing: list[Field]) -> dict[Field, Assigned]:
    """A flush sets only what changed, so the other members are read from the locked row."""
    key = private.flushed_key(write.statement) if write.default == "onupdate" else None
    if key is None:
        raise refusals.partial_write(index)
    columns = [c for field in missing for c in write.encrypted if c.type.bound.field is field]
    sources = map(Input, key.values())
    values = BindValues([Value(s.bind.key, s.value, (s,)) for s in sources], "list")
    return dict(zip(missing, write.encryption.read_back(columns, list(key), values), strict=True))


def _check_order_of_assignment(write: Write, row: Assignments) -> None:
    """MySQL lets each assignment see the ones before it, and siblings are assigned last."""
    if write.default == "default" or write.ctx.dialect.name not in MYSQL:
        return
    assigned = [c for c in write.encrypted if c in row or c.key in write.given]
    for target, value in row.items():
        parts = visitors.iterate(private.as_expression(value))
        read = {part for part in parts if isinstance(part, ColumnClause)}
        for column in assigned:
            if column in read and column is not target:
                raise refusals.operation(
                    column.type.searchable.field.label,
                    "reading it in the SET clause that writes it",
                    "use two statements",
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
