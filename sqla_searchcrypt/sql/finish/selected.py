"""The SQL behind each leaf, and the SQL that packs rows of leaves into one text."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import ClauseElement, String, cast, func, literal_column

from sqla_searchcrypt.dialects.base import Handled
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.evaluate.builder import Builder
from sqla_searchcrypt.sql.evaluate.expressions import Unsupported
from sqla_searchcrypt.sql.evaluate.leaves import Leaf
from sqla_searchcrypt.sql.evaluate.sql_types import INTEGER, OPAQUE, SqlType
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.scope import RenderedSQL
from sqla_searchcrypt.sql.runtime.fetching import Fetch

Spell = Callable[[Expression], Expression]


class Selected(Leaf):
    """A leaf with its SQL. `as_hex` spells that for a packed value, where it can be packed."""

    column: EncryptedExpr | None = None
    """For a cell, the expression that it is the cell of."""
    is_packed = False
    """Whether it is a packed value itself."""
    is_monotone = False
    """Whether fewer rows in its subquery can only remove rows from the result."""
    is_window = False
    is_volatile = False

    def __init__(
        self,
        ctx: Context,
        element: ClauseElement,
        type_: SqlType = OPAQUE,
        as_hex: Spell | None = None,
        parse: Callable[[bytes], Any] | None = None,
    ) -> None:
        super().__init__(type_, parse)
        self.element, self.as_hex = element, as_hex
        self.sees_groups = ctx.scope.sees_groups

    def render(self, ctx: Context, kw: dict[str, Any]) -> RenderedSQL:
        ctx.scope.admits_monotone = self.is_monotone
        with ctx.seeing_groups(self.sees_groups):
            rendered = ctx.record(self.element, **kw)
        ctx.scope.admits_monotone = False
        return rendered

    def token(self, ctx: Context, value: Expression) -> Expression:
        """Returns the SQL for its part of a packed value, given the SQL of its value."""
        if self.is_packed:
            return func.coalesce(value, text("-"))
        if self.as_hex is None:
            raise Unsupported("passing on a value of this type")
        spelled = ctx.database.concat(text("x"), self.as_hex(value))
        return func.coalesce(spelled, text("-"))

    def version(self, ctx: Context, value: Expression) -> Expression:
        """Returns SQL for a text that changes with the value. A cell's handle is enough."""
        column = self.column
        if column is None:
            return self.token(ctx, value)
        return ctx.database.handle([Handled(value, column.field.backend.handle, column.is_text)])


def text(constant: str) -> Expression:
    return literal_column(f"'{constant}'")


def stored_leaf(ctx: Context, element: Expression, is_text: bool) -> Selected:
    """Returns the leaf for a cell or a term."""
    database = ctx.database
    parse = (lambda data: data.decode(errors="replace")) if is_text else bytes
    return Selected(ctx, element, OPAQUE, lambda sql: database.nullable_hex(sql, is_text), parse)


def integer_leaf(ctx: Context, element: ClauseElement) -> Selected:
    """Returns the leaf for a rank, a flag or a key, which is an integer on every database."""
    return Selected(ctx, element, INTEGER, ctx.database.utf8_hex, int)


def typed_leaf(ctx: Context, builder: Builder, element: ClauseElement, type_: SqlType) -> Selected:
    """Returns the leaf for a plain value that Python computes with."""
    database = ctx.database

    def as_hex(sql: Expression) -> Expression:
        return database.utf8_hex(builder.as_text(sql, type_))

    return Selected(
        ctx, element, type_, as_hex, lambda data: builder.from_text(data.decode(), type_)
    )


def packed_leaf(ctx: Context, element: ClauseElement) -> Selected:
    leaf = Selected(ctx, element)
    leaf.is_packed = True
    return leaf


def joined(ctx: Context, parts: Sequence[Expression]) -> Expression:
    """Returns SQL that ends each of some texts with a semicolon, and joins them."""
    ended = [item for part in parts for item in (part, text(";"))]
    return ctx.database.concat(*ended) if ended else text("")


def packed(ctx: Context, fetch: Fetch, row: Expression, is_aggregate: bool) -> Expression:
    """Returns the SQL for a packed value of one `row`, or of that of each row in a group."""
    if fetch not in ctx.plan.packed:
        ctx.plan.packed.append(fetch)
    ctx.plan.evaluates, database = True, ctx.database
    count: Expression = text("1")
    if is_aggregate:
        ctx.gathers = True
        count = cast(func.count(), String)
        row = func.coalesce(database.gathered(row), text(""))
    start = text(f"({ctx.plan.packed.index(fetch)};")
    # MariaDB makes NULL of a text that is larger than its packets.
    whole = database.concat(start, count, text(";"), row, text(")"))
    return Fragment("{}", func.coalesce(whole, text("()")))
