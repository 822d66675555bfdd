"""Asks a database's own catalogue what depends on a column. Reflection sees only part of it."""

from __future__ import annotations

from collections.abc import Collection

from sqlalchemy import Connection, Dialect, Table

from sqla_searchcrypt.columns.ciphertext_check import is_ciphertext_check
from sqla_searchcrypt.migrate.catalogue import on_mysql, on_postgresql, on_sqlite
from sqla_searchcrypt.migrate.catalogue.dependent import Dependent
from sqla_searchcrypt.migrate.catalogue.table_text import TableText
from sqla_searchcrypt.migrate.catalogue.written import written_dependents
from sqla_searchcrypt.migrate.reflected import trees

_READERS = {
    "mariadb": on_mysql.dependents,
    "mysql": on_mysql.dependents,
    "postgresql": on_postgresql.dependents,
    "sqlite": on_sqlite.dependents,
}


def dependents_of(connection: Connection, table: Table, names: Collection[str]) -> list[Dependent]:
    """Each once, and without the siblings' own B-trees and the ciphertexts' own CHECK."""
    own = {tree.name for tree, _ in trees(table).values()}
    found = _read(connection, table, names)
    return [d for d in found if d.name not in own and not _is_our_check(d)]


def has_ciphertext_check(connection: Connection, table: Table, name: str) -> bool:
    """Tells whether a column has the CHECK that keeps plaintext out of an encrypted one."""
    return any(map(_is_our_check, _read(connection, table, [name])))


def _read(connection: Connection, table: Table, names: Collection[str]) -> list[Dependent]:
    read = _READERS.get(connection.dialect.name)
    stored = sorted(name for name in names if name in table.c)
    return list(dict.fromkeys(read(connection, table, stored))) if read and stored else []


def ciphertext_checks(connection: Connection, table: Table, names: Collection[str]) -> list[str]:
    """On MySQL, the names of the CHECKs that keep plaintext out of these columns."""
    found = on_mysql.table_text(connection, table.name, table.schema)
    return [
        d.name for name in names for d in written_dependents(found, name, "ADD") if _is_our_check(d)
    ]


def _is_our_check(dependent: Dependent) -> bool:
    return any(map(is_ciphertext_check, (dependent.clause, *dependent.statements)))


def server_name(dialect: Dialect) -> str:
    """A `mysql://` URL may lead to MariaDB, whose SQL differs."""
    return "mariadb" if getattr(dialect, "is_mariadb", False) else dialect.name


def table_text(connection: Connection, table: str, schema: str | None) -> TableText | None:
    """None where the database keeps no CREATE TABLE statement."""
    if connection.dialect.name == "sqlite":
        return on_sqlite.table_text(connection, table, schema)
    if connection.dialect.name in ("mariadb", "mysql"):
        return on_mysql.table_text(connection, table, schema)
    return None
