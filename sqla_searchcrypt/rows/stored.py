"""A table as the driver sees it: no decryption, no type conversion and no `onupdate`."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from sqlalchemy import (
    Column,
    Connection,
    Enum,
    Float,
    Integer,
    MetaData,
    Select,
    Table,
    and_,
    bindparam,
    case,
    literal_column,
    or_,
    select,
    tuple_,
    type_coerce,
)
from sqlalchemy.exc import ArgumentError
from sqlalchemy.sql import visitors
from sqlalchemy.sql.elements import ColumnClause, ColumnElement, Grouping
from sqlalchemy.types import NullType, TypeEngine

from sqla_searchcrypt.errors import InvalidValue, SchemaError
from sqla_searchcrypt.rows.backends import backend_of
from sqla_searchcrypt.rows.failures import guarded
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType

Key = tuple[Any, ...]
Values = tuple[Any, ...]
Named = str | ColumnClause[Any]
"""A name stands for the stored value; `column(name, type)` has it converted by that type."""

UNTYPED = NullType()
# MariaDB plans a list of 1,000 as a subquery, and SQLite nests at most 1,000 conditions.
_KEYS_IN_A_STATEMENT = 500


def name_of(column: Named) -> str:
    return column if isinstance(column, str) else column.name


def type_of(column: Named) -> TypeEngine[Any]:
    if isinstance(column, str) or isinstance(column.type, (CiphertextType, IdType)):
        return UNTYPED
    return column.type


def mentions(condition: Any, columns: Sequence[Named]) -> bool:
    elements = () if condition is None else visitors.iterate(condition)
    named = {element.name for element in elements if isinstance(element, ColumnClause)}
    return not named.isdisjoint(map(name_of, columns))


def unplanned(condition: Any) -> ColumnElement[bool]:
    """Rewrites a condition in a form that a planner expects most rows to pass.

    Where it has no statistics, PostgreSQL expects few rows, and sorts the table for every batch.
    """
    one, zero = literal_column("1", Integer), literal_column("0", Integer)
    return case((Grouping(condition), one), else_=zero) != zero


def adapted(where: Any, model: Table, stored: Table) -> Any:
    """Returns a condition with the model's columns replaced by the stored ones of their names."""

    def replace(element: Any, **kw: Any) -> Any:
        ours = isinstance(element, Column) and model.c.contains_column(element)
        return stored.c[element.name] if ours else None

    return visitors.replacement_traverse(where, {}, replace)


class StoredTable:
    """A table's stored values. Keys go back to the driver as they came, and so need no secret."""

    def __init__(
        self, connection: Connection, table: Table, columns: Sequence[Named], where: Any = None
    ) -> None:
        self.connection = connection
        self.label = table.fullname
        self.backend = backend_of(connection)
        declared = list(table.primary_key)
        has_float = any(isinstance(column.type, Float) for column in declared)
        if not declared or (has_float and not self.backend.pages_by_floats):
            raise SchemaError(
                f"{self.label}: rows are paged by primary key, so the table needs one,"
                " and not of a floating-point type"
            )
        names = dict.fromkeys([*(c.name for c in table.c), *map(name_of, columns)])
        self.table = Table(table.name, MetaData(), *map(Column, names), schema=table.schema)
        self.key = [self.table.c[column.name] for column in declared]
        self.key_values = [self._key_value(column) for column in declared]
        self.has_integer_key = len(declared) == 1 and _is_integer(declared[0].type)
        self.conditions = [] if where is None else [Grouping(adapted(where, table, self.table))]

    def _key_value(self, declared: Column[Any]) -> ColumnElement[Any]:
        column = self.table.c[declared.name]
        is_enum = isinstance(declared.type, Enum) and declared.type.native_enum
        if is_enum and self.backend.sorts_enums_by_position:
            return column.op("+")(literal_column("0"))
        return column

    def select(self, reads: Sequence[Named], *, everywhere: bool = False) -> Select[Any]:
        values = [type_coerce(self.table.c[name_of(read)], type_of(read)) for read in reads]
        columns = [*self.key_values, *values]
        labelled = (column.label(f"searchcrypt_{n}") for n, column in enumerate(columns))
        return select(*labelled).where(*([] if everywhere else self.conditions))

    def fetch(self, statement: Select[Any]) -> list[tuple[Key, Values]]:
        connection, width = self.connection, len(self.key)
        rows: Sequence[Any] = guarded(
            connection, self.label, lambda: connection.execute(statement).all()
        )
        if connection.dialect.driver == "psycopg2":
            rows = [tuple(bytes(v) if type(v) is memoryview else v for v in row) for row in rows]
        found = [(row[:width], row[width:]) for row in rows]
        if any(None in key for key, _ in found):
            raise SchemaError(f"{self.label}: a row has NULL in its primary key; give it a key")
        return found

    def lock(self, statement: Select[Any], keys: list[Key], wait: bool) -> dict[Key, Values]:
        """Locks these rows and reads their newest values. Unless it may `wait`, it skips locked
        ones.
        """
        # `key_share` makes it FOR NO KEY UPDATE on PostgreSQL, which lets foreign keys be checked.
        locking = statement.with_for_update(skip_locked=not wait, key_share=True)
        found: dict[Key, Values] = {}
        for start in range(0, len(keys), _KEYS_IN_A_STATEMENT):
            among = self._among(keys[start : start + _KEYS_IN_A_STATEMENT])
            found.update(self.fetch(locking.where(among)))
        return found

    def after(self, key: Key) -> ColumnElement[bool]:
        bound = [_bound(value) for value in key]
        if len(key) > 1 and self.backend.pages_by_tuples:
            return tuple_(*self.key) > tuple_(*bound)
        pairs = list(zip(self.key, bound, strict=True))
        return or_(
            *(
                and_(*(earlier == same for earlier, same in pairs[:n]), column > value)
                for n, (column, value) in enumerate(pairs)
            )
        )

    def _among(self, keys: Sequence[Key]) -> ColumnElement[bool]:
        if len(self.key) == 1:
            listed = bindparam(None, [key[0] for key in keys], type_=_Verbatim(), expanding=True)
            return self.key[0].in_(listed)
        # SQLite would not use the index for a list of tuples.
        return or_(
            *(and_(*(c == _bound(v) for c, v in zip(self.key, key, strict=True))) for key in keys)
        )


class _Verbatim(TypeEngine[Any]):
    """A type that, unlike NullType, SQLAlchemy does not replace with a guess from the value."""


def _bound(value: Any) -> ColumnElement[Any]:
    return bindparam(None, value, type_=_Verbatim())


def _is_integer(type_: TypeEngine[Any]) -> bool:
    return not type_.ids.stores_uuid if isinstance(type_, IdType) else isinstance(type_, Integer)


def as_condition(where: Any) -> ColumnElement[Any] | None:
    """Turns a `where=` argument into a condition.

    A string is raw SQL and None selects every row.
    """
    if where is None:
        return None
    if isinstance(where, str):
        # Not text(), which would take a colon for the start of a parameter.
        return literal_column(where)
    with suppress(ArgumentError):  # Its message would quote the argument.
        return and_(where)
    raise InvalidValue(
        f"where= takes a condition, such as Patient.clinic_id == 7, not {type(where).__name__}"
    )
