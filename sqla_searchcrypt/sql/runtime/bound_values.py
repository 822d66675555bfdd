"""What the database will store for a value that a ciphertext is bound to.

A ciphertext that is bound to anything else never decrypts, so whatever the database might convert,
cut or replace is refused.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from numbers import Integral
from typing import Any
from uuid import UUID

from sqlalchemy import Column, Integer, Uuid
from sqlalchemy.engine import Dialect
from sqlalchemy.exc import CompileError
from sqlalchemy.types import NullType, TypeEngine

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.sql.types.bound_columns import kind_of, stored_type
from sqla_searchcrypt.sql.types.protected import IdType
from sqla_searchcrypt.sql.types.storage import MYSQL

_MYSQL_BITS = {"TINY": 8, "SMALL": 16, "MEDIUM": 24, "BIG": 64}
_MYSQL_LENGTHS = {"TINYTEXT": 255 // 4, "TEXT": 65_535 // 4}
_PADDED = re.compile(r"(N|NATIONAL )?CHAR\b")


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
    kind, is_mysql = kind_of(column.type, dialect), dialect.name in MYSQL
    # For NULL, the database would pick a value of its own.
    takes_null = not is_written or column.nullable or not (column.primary_key or is_mysql)
    kept = _numbers_kept if kind is Integer else _texts_kept
    lacking = kept(column, dialect) if is_written else lambda sent: ""

    def check(sent: Any) -> Any:
        if sent is None:
            wanted = "" if takes_null else "a value"
        elif kind is Integer:
            sent = _as_integer(sent)
            wanted = "an int" if sent is None else lacking(sent)
        elif kind is Uuid:
            wanted = "" if isinstance(sent, UUID) else "a UUID"
        else:
            wanted = lacking(sent) if type(sent) is str else "a str"
        if wanted:
            raise InvalidValue(f"{label} is bound to {column.name}, so give that {wanted}")
        return sent

    return check


def _numbers_kept(column: Column[Any], dialect: Dialect) -> Callable[[Any], str]:
    """Says what to give in place of a number that the database would change."""
    if dialect.name not in MYSQL:
        return lambda number: ""
    # With IGNORE, or outside strict mode, it stores the nearest number that fits.
    spelled = _spelled(column, dialect)
    bits = next((bits for size, bits in _MYSQL_BITS.items() if spelled.startswith(size)), 32)
    lowest = 0 if "UNSIGNED" in spelled else -1 << bits - 1

    def lacking(number: int) -> str:
        if number == 0 and column is column.table.autoincrement_column:
            return "an id other than 0"
        return "" if 0 <= number - lowest < 1 << bits else "an int that fits its type"

    return lacking


def _texts_kept(column: Column[Any], dialect: Dialect) -> Callable[[Any], str]:
    """Says what to give in place of a text that the database would cut or pad."""
    spelled, type_ = _spelled(column, dialect), stored_type(column.type, dialect)
    length = getattr(type_, "length", None)
    if dialect.name in MYSQL:
        length = length or _MYSQL_LENGTHS.get(spelled.partition(" ")[0])
    # A bare CHAR is refused as it is declared. This one is under a decorator, or a variant.
    is_padded = dialect.name != "sqlite" and _PADDED.match(spelled)

    def lacking(text: str) -> str:
        if is_padded and (text.endswith(" ") or (length and len(text) < length)):
            return "text that fills its CHAR, with no space at the end"
        return f"at most {length} characters" if length and len(text) > length else ""

    return lacking


def _spelled(column: Column[Any], dialect: Dialect) -> str:
    with suppress(CompileError):  # MySQL has no spelling for a String without a length.
        return column.type.compile(dialect)
    return ""


def _as_integer(sent: Any) -> int | None:
    if isinstance(sent, Integral) and not isinstance(sent, bool):
        return int(sent)
    with suppress(ValueError):
        if type(sent) is str and str(int(sent)) == sent:
            return int(sent)
    return None
