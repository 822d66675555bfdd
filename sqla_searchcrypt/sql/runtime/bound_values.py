"""What the database will store for a value that a ciphertext is bound to.

A ciphertext that is bound to anything else never decrypts, so whatever the database might convert,
cut or replace is refused.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from numbers import Integral
from typing import Any
from uuid import UUID

from sqlalchemy import Column, Integer, Uuid
from sqlalchemy.engine import Dialect
from sqlalchemy.types import NullType, TypeEngine

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.sql.building.bound_columns import kind_of, stored_type
from sqla_searchcrypt.sql.building.bound_types import IdType
from sqla_searchcrypt.sql.building.storage import MYSQL


def sending(
    column: Column[Any], dialect: Dialect, own_type: TypeEngine[Any] | None = None
) -> Callable[[Any], Any]:
    """From a Python value to what the driver gets. A parameter may have a type of its own."""
    type_ = column.type
    send: Callable[[Any], Any]
    if isinstance(type_, IdType):
        ids, process = type_.ids, _processor(stored_type(type_, dialect), dialect)

        def send(value: Any) -> Any:
            found = None if value is None else ids.find(value)
            return process(ids.nowhere if found is None and value is not None else found)

    else:
        is_typed = own_type is not None and not isinstance(own_type, NullType)
        send = _processor(own_type if own_type is not None and is_typed else type_, dialect)
    if kind_of(type_, dialect) is not Uuid:
        return send

    def send_uuid(value: Any) -> Any:
        sent = send(value)
        with suppress(ValueError):
            return UUID(sent) if isinstance(sent, str) else sent
        return sent

    return send_uuid


def _processor(type_: TypeEngine[Any], dialect: Dialect) -> Callable[[Any], Any]:
    return type_.dialect_impl(dialect).bind_processor(dialect) or (lambda value: value)


def checking(
    label: str, column: Column[Any], dialect: Dialect, *, is_written: bool
) -> Callable[[Any], Any]:
    """From what the driver gets to what the column holds, or an error."""
    kind, length = (
        kind_of(column.type, dialect),
        getattr(stored_type(column.type, dialect), "length", None),
    )
    is_mysql = dialect.name in MYSQL
    # For these the database would pick a value of its own.
    takes_null = not is_written or column.nullable or not (column.primary_key or is_mysql)
    takes_zero = not (is_written and is_mysql and column is column.table.autoincrement_column)

    def check(sent: Any) -> Any:
        if sent is None:
            wanted = "" if takes_null else "a value"
        elif kind is Integer:
            sent = _as_integer(sent)
            wanted = (
                "an int" if sent is None else "" if sent or takes_zero else "an id other than 0"
            )
        elif kind is Uuid:
            wanted = "" if isinstance(sent, UUID) else "a UUID"
        elif type(sent) is not str:
            wanted = "a str"
        else:
            is_long = is_written and length and len(sent) > length
            wanted = f"at most {length} characters" if is_long else ""
        if wanted:
            raise InvalidValue(f"{label} is bound to {column.name}, so give that {wanted}")
        return sent

    return check


def _as_integer(sent: Any) -> int | None:
    if isinstance(sent, Integral) and not isinstance(sent, bool):
        return int(sent)
    with suppress(ValueError):
        if type(sent) is str and str(int(sent)) == sent:
            return int(sent)
    return None
