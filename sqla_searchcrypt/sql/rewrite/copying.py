"""INSERT from SELECT. The database copies a column to itself, and Python computes any other.

insert(t).from_select(["name"], select(t.c.name))
INSERT INTO t (name, name_bidx) SELECT name, name__term0 FROM (SELECT …)
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import select, true

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir import ids
from sqla_searchcrypt.sql.ir.columns import share_a_row
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.rewrite.locked_reads import Read, as_sql
from sqla_searchcrypt.sql.rewrite.writes import Write
from sqla_searchcrypt.sql.runtime.checks import checks_of
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.protected import CiphertextType
from sqla_searchcrypt.sql.types.stages import plain_column


class Copying(Rule):
    def insert_from_select(self, ctx: Context, insert: Any) -> Any:
        named = [insert.table.c[name] for name in private.from_select_names(insert)]
        for pair in zip(named, private.outputs_of(insert.select), strict=False):
            ids.require_alike(pair, "INSERT from SELECT with anything but its own ids")
        encrypted = [c for c in insert.table.c if isinstance(c.type, CiphertextType)]
        for column in named:
            if isinstance(column, private.SiblingColumn):
                raise refusals.direct_write(column)
        for column in set(encrypted) - set(named):
            defaulted = column.default is not None and insert.include_insert_from_select_defaults
            if defaulted or column.type.searchable.compounds or checks_of(column):
                raise _refusal(column.type.searchable.field, "leaving it out of INSERT from SELECT")
        if set(encrypted).isdisjoint(named):
            return None

        rows = insert.select.subquery()
        values: dict[str, Expression] = {}
        exprs: dict[Field, EncryptedExpr] = {}
        for column, value in zip(named, rows.c, strict=True):
            values[column.key] = value
            if isinstance(column.type, CiphertextType):
                expr = _copied(ctx, column, value)
                exprs[expr.field], values[column.key] = expr, expr.ciphertext()
        for expr in exprs.values():
            for index in (*expr.searchable.indexes, *expr.searchable.compounds):
                members = [exprs[field] for field in index.fields]
                if index.is_compound and not share_a_row(members):
                    raise refusals.partial_write(index)
                values[index.column] = members[0].term(index)
        # SQLite needs a WHERE before any ON CONFLICT.
        copied = select(*values.values()).select_from(rows).where(true())
        return private.from_select(insert, list(values), copied)


def _copied(ctx: Context, column: Any, value: Expression) -> EncryptedExpr:
    """Returns a selected value whose cell the database can copy into `column` as it is."""
    field, expr = column.type.searchable.field, ctx.encrypted(value)
    if expr is None or expr.field is not field:
        raise _refusal(field, "INSERT from SELECT of another column")
    if field.binding:
        raise _refusal(field, "INSERT from SELECT of a value that is bound to its row")
    if plain_column(column) is not None:
        raise _refusal(field, 'INSERT from SELECT under Staged("read")')
    if checks_of(column):  # An outer join or coalesce() may give it other values.
        raise _refusal(field, "INSERT from SELECT that its CHECK cannot see")
    expr.check_writable()
    return expr


def computed(write: Write, read: Read) -> Any:
    """Returns an INSERT that takes one row of parameters for each row of the SELECT."""
    insert = write.statement
    read.source = rows = insert.select.subquery()
    (row,) = write.rewritten([dict(zip(private.from_select_names(insert), rows.c, strict=True))])
    values = (as_sql(value).label(None) for value in row.values())
    return private.from_select(insert, [c.key for c in row], select(*values).where(*read.by_key()))


def _refusal(field: Field, what: str) -> UnsupportedQuery:
    return refusals.operation(field.label, what, "load the rows and insert them")
