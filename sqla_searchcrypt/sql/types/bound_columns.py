"""The plain columns that a ciphertext can be bound to."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any
from uuid import UUID

from sqlalchemy import CHAR, NCHAR, Column, Enum, FromClause, Integer, String, Table, Uuid
from sqlalchemy.engine import Dialect
from sqlalchemy.types import NullType, TypeDecorator, TypeEngine

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType

_CHANGING_ACTIONS = ("CASCADE", "SET NULL", "SET DEFAULT")
_EXTERNAL_OWNER = (
    "the application never sees what an ExternalUUID stores, so it could not name the owner to"
    " erase; use an Integer, String or Uuid column"
)


def bound_fields(table: FromClause) -> dict[Any, Field]:
    return bound_fields_among(table.c)


def bound_fields_among(columns: Iterable[Any]) -> dict[Any, Field]:
    """Returns the field of each column that is bound to its row."""
    return {
        column: column.type.bound.field
        for column in columns
        if isinstance(column.type, CiphertextType)
        and column.type.bound
        and column.type.bound.field.binding
    }


def field_bound_to(column: Any) -> Field | None:
    """Returns a field that would not decrypt if this column changed, if there is one."""
    table = getattr(column, "table", None)
    fields = bound_fields(table).values() if isinstance(table, FromClause) else ()
    return next((field for field in fields if column.name in field.row_columns), None)


def columns_of(field: Field, table: Table) -> list[Column[Any]]:
    """Raises unless each can be relied on. A foreign key may get its type only later."""
    by_name = {column.name: column for column in table.c}
    for name in field.row_columns:
        problem, role = problem_with(by_name.get(name)), "be bound to"
        if field.owner and name == field.owner.column:
            role = "take its owner from"
            if not problem and isinstance(by_name[name].type, IdType):
                problem = _EXTERNAL_OWNER
        if problem:
            raise SchemaError(f"{field.label} cannot {role} {name}: {problem}")
    return [by_name[name] for name in field.row_columns]


def owner_id_type(table: Table, name: str) -> type | None:
    """Returns int, str or UUID for the column that holds owners' ids, or None if it has no type."""
    column = next((column for column in table.c if column.name == name), None)
    if column is None or (kind := kind_of(column.type)) is None:
        return None
    if isinstance(column.type, IdType):
        raise SchemaError(f"{table.name}.{name} cannot hold an owner: {_EXTERNAL_OWNER}")
    return int if kind is Integer else UUID if kind is Uuid else str


def stored_type(type_: TypeEngine[Any], dialect: Dialect | None = None) -> TypeEngine[Any]:
    type_ = type_.dialect_impl(dialect) if dialect else type_
    while isinstance(type_, TypeDecorator):
        type_ = type_.impl_instance
    return type_


def kind_of(type_: TypeEngine[Any], dialect: Dialect | None = None) -> type | None:
    """Returns Integer, String or Uuid, by how the database stores a type, or else None."""
    type_ = stored_type(type_, dialect)
    if isinstance(type_, Uuid) and dialect:
        return Uuid if dialect.name != "sqlite" and type_.compile(dialect) == "UUID" else String
    if isinstance(type_, Enum) or _is_respelled_by_mysql(type_):
        return None
    return next((kind for kind in (Integer, String, Uuid) if isinstance(type_, kind)), None)


def _is_respelled_by_mysql(type_: TypeEngine[Any]) -> bool:
    is_set = getattr(type_, "__visit_name__", None) == "SET"
    return is_set or getattr(type_, "zerofill", False) or getattr(type_, "charset", "") == "binary"


def has_one_spelling(type_: TypeEngine[Any], dialect: Dialect) -> bool:
    """Returns whether values that the database finds equal are the same, under any collation."""
    return kind_of(type_, dialect) is not String or getattr(stored_type(type_), "as_uuid", False)


def problem_with(column: Column[Any] | None, char_is_padded: bool = True) -> str | None:
    if column is None:
        return "the table has no such column; give its name in the database"
    type_ = column.type
    if isinstance(type_, CiphertextType) or isinstance(column, private.SiblingColumn):
        return "it is not a plain column; bind to the primary key or an owner's id"
    if char_is_padded and isinstance(type_, (CHAR, NCHAR)):
        return "databases pad a CHAR in different ways; make it a String"
    if not isinstance(type_, NullType) and any(
        kind_of(each) is None or _converts_in_sql(each)
        for each in (type_, *private.variants(type_))
    ):
        return "it must be stored as the integer, text or UUID that is sent"
    if column.computed is not None or column.onupdate or column.server_onupdate:
        return "it changes by itself, and the value would no longer decrypt"
    for key in column.foreign_keys:
        holder = key.constraint or key
        on_update, on_delete = (
            (action or "").upper() for action in (holder.onupdate, holder.ondelete)
        )
        if on_update in _CHANGING_ACTIONS or on_delete in _CHANGING_ACTIONS[1:]:
            return (
                "its foreign key lets the database change it, and the value would no longer"
                " decrypt; drop onupdate= or ondelete=, or bind to the primary key"
            )
    return None


def _converts_in_sql(type_: TypeEngine[Any]) -> bool:
    own = type(type_).bind_expression
    if isinstance(type_, TypeDecorator):
        return own is not TypeDecorator.bind_expression or _converts_in_sql(type_.impl_instance)
    return own is not TypeEngine.bind_expression
