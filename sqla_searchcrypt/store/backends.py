"""Holds what the key store does differently on each database, in one class for each."""

from importlib import import_module
from typing import Any

from sqlalchemy import Connection, Table


class Backend:
    """Writes the store's table. PostgreSQL needs nothing more."""

    def __init__(self, dialect_module: str) -> None:
        # It is imported at first use, since a dialect is slow to import.
        self._module = f"sqlalchemy.dialects.{dialect_module}"

    def upsert(self, table: Table, column: str, overwrite: bool) -> Any:
        """Returns an INSERT that leaves an existing row alone, or overwrites its `column`."""
        statement = import_module(self._module).insert(table)
        if not overwrite:
            return statement.on_conflict_do_nothing()
        new = {column: statement.excluded[column]}
        return statement.on_conflict_do_update(index_elements=table.primary_key, set_=new)

    def read_committed(self, connection: Connection) -> None:
        """Keeps a connection from reading a key that may yet be rolled back."""
        connection.execution_options(isolation_level="READ COMMITTED")

    def wipe_freed_space(self, connection: Connection) -> None:
        """Has later writes leave no copy of the rows that they move or change, if possible."""

    def empty_log(self, connection: Connection) -> None:
        """Empties the write-ahead log, which would keep an erased key's page, if possible."""


class MySQL(Backend):
    def upsert(self, table: Table, column: str, overwrite: bool) -> Any:
        statement = import_module(self._module).insert(table)
        winner = statement.inserted if overwrite else table.c
        return statement.on_duplicate_key_update({column: winner[column]})


class SQLite(Backend):
    def read_committed(self, connection: Connection) -> None:
        """Does nothing, since SQLite has no such level."""

    def wipe_freed_space(self, connection: Connection) -> None:
        connection.exec_driver_sql("PRAGMA secure_delete = ON").close()

    def empty_log(self, connection: Connection) -> None:
        connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").close()


BACKENDS = {
    "mariadb": MySQL("mysql"),
    "mysql": MySQL("mysql"),
    "postgresql": Backend("postgresql"),
    "sqlite": SQLite("sqlite"),
}


def backend_of(connection: Connection) -> Backend:
    return BACKENDS[connection.dialect.name]
