"""One VALUES or SET clause, as the rules get it."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from sqlalchemy import ClauseElement, Join, Tuple
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.sql.compat import private, write_state
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.rewrite.locked_reads import RowValues
from sqla_searchcrypt.sql.runtime.encrypt_params import ParameterEncryption
from sqla_searchcrypt.sql.runtime.partial_tables import PartialTableCheck
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.bound_columns import field_bound_to
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType

Assignments = dict[Any, Any]


class PlaintextType(TypeEngine[Any]):
    """Marks a bind for the plan to encrypt. Unlike its identity, its type outlives copying."""

    def __init__(self, name: str, column_type: CiphertextType) -> None:
        self.name = name
        self.searchable = column_type.searchable
        self.is_text = column_type.is_text


class Write:
    """`given` are the keys of the parameters that come with the execution. `default` is the
    attribute of a column that supplies a value that is left out, if this clause has one. `read`
    gathers what Python is to know about each row, if the write can be told that.
    """

    def __init__(
        self,
        ctx: Context,
        statement: Any,
        *,
        given: Collection[str] = (),
        default: str | None = None,
        multi_values: bool = False,
        own_names: bool = False,
        read: RowValues | None = None,
    ) -> None:
        self.ctx = ctx
        self.statement = statement
        self.table = statement.table
        self.given = given
        self.default = default
        self.multi_values = multi_values
        self.own_names = own_names
        self.read = read
        self.encrypted = [c for c in self.table.c if isinstance(c.type, CiphertextType)]
        self.encryption = ParameterEncryption(ctx.plan, ctx.dialect)
        if self.encrypted and PartialTableCheck.applies_to(self.table):
            ctx.plan.writes.append(PartialTableCheck(self.table).run)
        self.listed: set[Any] = set()
        """The columns that the first row names, and so every row has."""
        self.cell_names: dict[tuple[Any, int], Any] = {}
        """The bind of each hidden encrypted column, by that column and the row's number."""
        self.expected: set[str] = set()
        """The binds that SQLAlchemy will make by itself, and that `encryption` will encrypt."""

    def rewritten(self, rows: list[Assignments]) -> list[Assignments]:
        rows = [self._by_column(row) for row in rows]
        self.listed = set(rows[0])
        for number, row in enumerate(rows):
            self.ctx.first("assign", self, row, number)
        self.encryption.follows_read = self.read is not None
        return rows

    def assigns(self, column: Any) -> bool:
        has_default = self.default is not None and getattr(column, self.default, None) is not None
        return column in self.listed or column.key in self.given or has_default

    def bind_name(self, key: str, number: int) -> str:
        """The name that SQLAlchemy gives a bind, which defaults and overrides go by."""
        if self.own_names:
            return self.ctx.plan.fresh_name()
        return f"{key}_m{number}" if self.multi_values else key

    def _by_column(self, row: Assignments) -> Assignments:
        """The row, keyed by the target's own Column objects wherever it names them."""
        keyed = {}
        for given, value in row.items():
            key = private.as_assignment_key(given)
            table = getattr(key, "table", None)
            ours = table is None or self.statement.is_insert or self.table.is_derived_from(table)
            column = self.table.c.get(getattr(key, "key", key)) if ours else None
            if column is None or isinstance(self.table, Join):
                self._refuse_if_protected(key)
            keyed[key if column is None else column] = value
        return keyed

    def _refuse_if_protected(self, key: Any) -> None:
        if isinstance(key, private.SiblingColumn):
            raise refusals.direct_write(key)
        for part in key.clauses if isinstance(key, Tuple) else ():
            own = self.table.c.get(getattr(part, "key", None) or "")
            if field := field_bound_to(part) or field_bound_to(own):
                what = f"changing {part.name}, which it is bound to, in a tuple"
                raise refusals.operation(field.label, what, "set each column by itself")
        if field := field_bound_to(key):
            what = f"changing {key.name}, which it is bound to, through a join"
            raise refusals.operation(field.label, what, "update its own table directly")
        if isinstance(key, ClauseElement) and (expr := self.ctx.encrypted(key)):
            hint = "update its own table directly"
            raise refusals.operation(expr.label, "a write through a join", hint)


def concerns(ctx: Context, statement: Any) -> bool:
    """Whether the statement writes to, or could copy from, a table with protected columns."""
    tables = [statement.table]
    if mapper := private.target_mapper(statement):
        tables += mapper.tables
    columns = [column for table in tables for column in table.c]
    if any(isinstance(column.type, (CiphertextType, IdType)) for column in columns):
        return True
    if any(map(field_bound_to, write_state.assigned_keys(statement))):
        return True
    parts = private.assigned_expressions(statement)
    return any(ctx.is_concerned(part) for part in parts if isinstance(part, ClauseElement))
