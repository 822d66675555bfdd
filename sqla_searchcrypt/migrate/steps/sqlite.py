"""What SQLite needs: a transaction around DDL, and a rebuild to change a column's definition."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from alembic.runtime.migration import MigrationContext
from sqlalchemy import Connection, Table
from sqlalchemy.schema import DropTable

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate import private

_SET_ASIDE = "_searchcrypt_rebuilt"


class Transaction:
    """Python's driver begins a transaction before a write to rows, but not before DDL."""

    def __init__(self, context: MigrationContext, connection: Connection) -> None:
        self._connection = connection
        driver: Any = connection.connection.driver_connection
        self._driver = driver
        self._is_ours = not driver.in_transaction
        # With foreign keys on, the DROP TABLE of a rebuild would cascade into other tables.
        wanted = {"secure_delete": 1} | ({"foreign_keys": 0} if self._is_ours else {})
        self._before = {name: pragma(connection, name) for name in wanted}
        self._set(wanted)
        if self._is_ours:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        self._stop_intercepting = private.intercept(context, self._send_checked)

    def _send_checked(self, statement: Any, send: Callable[[], Any]) -> Any:
        if isinstance(statement, DropTable):  # as batch mode sends
            refuse_cascades(self._connection, statement.element.name, statement.element.schema)
        return send()

    def finish(self) -> None:
        self._end("COMMIT")

    def abandon(self) -> None:
        self._end("ROLLBACK")

    def _end(self, statement: str) -> None:
        self._stop_intercepting()
        if self._is_ours and self._driver.in_transaction:
            self._send(statement)
        self._set(self._before)

    def _set(self, pragmas: dict[str, int]) -> None:
        for name, value in pragmas.items():
            self._send(f"PRAGMA {name} = {int(value)}")

    def _send(self, sql: str) -> None:
        # Past SQLAlchemy, which may be in the middle of its own rollback.
        cursor = self._connection.connection.cursor()
        cursor.execute(sql)
        cursor.close()


def pragma(connection: Connection, name: str) -> Any:
    return connection.exec_driver_sql(f"PRAGMA {name}").scalar()


def refuse_cascades(connection: Connection, table: str, schema: str | None) -> None:
    """Where a transaction was already open, foreign keys could not be turned off."""
    referring = connection.exec_driver_sql(
        f"SELECT 1 FROM {_prefix(connection, schema)}sqlite_master AS m,"
        ' pragma_foreign_key_list(m.name, ?) AS f WHERE f."table" = ? COLLATE NOCASE',
        (schema or "main", table),
    ).first()
    if referring and pragma(connection, "foreign_keys"):
        raise SchemaError(
            f"{table}: dropping or rebuilding this table would set off the foreign keys that"
            " refer to it; turn PRAGMA foreign_keys off on the migration's connection"
        )


def redefine_column(connection: Connection, table: Table, old: str, new: str) -> None:
    """Rebuilds the table from its own CREATE statement, with the definition `old` replaced.

    Alembic's batch mode rebuilds from reflection, which drops triggers, collations and more.
    """
    refuse_cascades(connection, table.name, table.schema)
    run, quote = connection.exec_driver_sql, connection.dialect.identifier_preparer.quote
    prefix = _prefix(connection, table.schema)
    create, *others = run(
        f"SELECT sql FROM {prefix}sqlite_master WHERE tbl_name = ? COLLATE NOCASE"
        " AND sql IS NOT NULL ORDER BY type <> 'table', rowid",
        (table.name,),
    ).scalars()
    if create.count(old) != 1:
        raise SchemaError(f"{table.name}: SQLite has reworded the column that was just added")
    stored = run("SELECT name FROM pragma_table_info(?, ?)", (table.name, table.schema or "main"))
    columns = ", ".join(map(quote, stored.scalars()))
    name, aside = prefix + quote(table.name), prefix + _SET_ASIDE
    with _leaving_references(connection):
        run(f"ALTER TABLE {name} RENAME TO {_SET_ASIDE}")
    run(_in_schema(create.replace(old, new), prefix))
    if run(f"SELECT 1 FROM {prefix}sqlite_master WHERE name = 'sqlite_sequence'").first():
        # AUTOINCREMENT must not hand out the ids of deleted rows again.
        run(f"UPDATE {prefix}sqlite_sequence SET name = ? WHERE name = ?", (table.name, _SET_ASIDE))
    run(f"INSERT INTO {name} ({columns}) SELECT {columns} FROM {aside}")
    run(f"DROP TABLE {aside}")
    for sql in others:
        run(_in_schema(sql, prefix))


@contextmanager
def _leaving_references(connection: Connection) -> Iterator[None]:
    """So that views and foreign keys go on naming the table, and not the copy set aside."""
    before = pragma(connection, "legacy_alter_table")
    connection.exec_driver_sql("PRAGMA legacy_alter_table = 1")
    try:
        yield
    finally:
        connection.exec_driver_sql(f"PRAGMA legacy_alter_table = {int(before)}")


def _prefix(connection: Connection, schema: str | None) -> str:
    return f"{connection.dialect.identifier_preparer.quote_schema(schema)}." if schema else ""


def _in_schema(create: str, prefix: str) -> str:
    # SQLite stores these opening words in one spelling, and the name with no schema.
    openings = ("CREATE TABLE ", "CREATE INDEX ", "CREATE UNIQUE INDEX ", "CREATE TRIGGER ")
    opening = next(words for words in openings if create.startswith(words))
    return opening + prefix + create.removeprefix(opening)
