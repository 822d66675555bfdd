"""The CHECK by which the database itself rejects plaintext from a write that avoids the model.

It is unnamed and part of the column's definition, so that it goes when the column does. The model
never holds it, so a database that is older than the check compares as equal.
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column, Table, TextClause
from sqlalchemy.engine import Dialect
from sqlalchemy.ext.compiler import compiles

from sqla_searchcrypt.columns.backends import backend_of
from sqla_searchcrypt.sql.compat.bases import ColumnArgument
from sqla_searchcrypt.sql.types.protected import CiphertextType

# Every database respells a condition, and keeps this constant in it.
_MARK = "searchcrypt ciphertext"
SHORTEST_BINARY = 75
SHORTEST_TEXT = 61
# PostgreSQL parses a CHECK anew for each INSERT, so its bytes get one LIKE, known by the pattern.
_REST = "_" * (SHORTEST_BINARY - 1) + "%"
_PATTERN = f"x01{_REST.encode().hex()}"
_SIGNS = (f"'{_MARK}", f"\\{_PATTERN}'", f"\\001{_REST}'")


def check_clause(name: str, type_: CiphertextType, dialect: Dialect) -> str:
    """Returns `CHECK (...)` for the column `name`, or nothing on an unsupported database."""
    if not backend_of(dialect).checks_ciphertexts:
        return ""
    column = dialect.identifier_preparer.quote(name)
    if type_.is_text:
        prefix = type_.searchable.field.backend.prefix.decode()  # type: ignore[attr-defined]
        start, size, shortest = f"'{prefix}'", len(prefix), SHORTEST_TEXT
    elif backend_of(dialect).checks_bytes_by_like:
        return f"CHECK ({column} LIKE E'\\\\{_PATTERN}')"
    else:
        start, size, shortest = "X'01'", 1, SHORTEST_BINARY
    return (
        f"CHECK ('{_MARK}' <> '' AND length({column}) >= {shortest}"
        f" AND substr({column}, 1, {size}) = {start})"
    )


def is_ciphertext_check(condition: object) -> bool:
    """Tells whether a condition, as the database reports it, is that of a ciphertext CHECK."""
    # Only text, since compiling an expression on an encrypted column may be refused.
    sql = condition.text if isinstance(condition, TextClause) else condition
    return isinstance(sql, str) and any(sign in sql for sign in _SIGNS)


class _Check(ColumnArgument):
    def __init__(self, column: Column[Any]) -> None:
        super().__init__()
        self.column = column


@compiles(_Check)
def _ddl(check: _Check, compiler: Any, **kw: Any) -> str:
    type_: Any = check.column.type
    return check_clause(check.column.name, type_, compiler.dialect)


def add_checks(table: Table, connection: Any, **kw: Any) -> None:
    """Adds a CHECK to each encrypted column, just before CREATE TABLE."""
    remove_checks(table, connection)
    for column in table.c:
        if isinstance(column.type, CiphertextType):
            column.constraints.add(_Check(column))


def remove_checks(table: Table, connection: Any, **kw: Any) -> None:
    """Takes the ciphertext CHECKs out of the model again, after CREATE TABLE."""
    for column in table.c:
        column.constraints -= {c for c in column.constraints if isinstance(c, _Check)}
