"""Rebuilds a table, which is SQLite's only way to change a column's definition."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection, Table

from sqla_searchcrypt.errors import SchemaError

_SET_ASIDE = "_searchcrypt_rebuilt"


def pragma(connection: Connection, name: str) -> Any:
    return connection.exec_driver_sql(f"PRAGMA {name}").scalar()


def refuse_cascades(connection: Connection, table: str, schema: str | None) -> None:
    """Where a transaction was already open, foreign keys could not be turned off."""
    referring = connection.exec_driver_sql(
        f"SELECT 1 FROM {schema_prefix(connection, schema)}sqlite_master AS m,"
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
    prefix = schema_prefix(connection, table.schema)
    create, *others = run(
        f"SELECT sql FROM {prefix}sqlite_master WHERE tbl_name = ? COLLATE NOCASE"
        " AND sql IS NOT NULL ORDER BY type <> 'table', rowid",
        (table.name,),
    ).scalars()
    if create.count(old) != 1:
        raise SchemaError(f"{table.name}: SQLite has reworded the column that was just added")
    columns = column_list(connection, table.name, table.schema)
    name, aside = prefix + quote(table.name), prefix + _SET_ASIDE
    with leaving_references(connection):
        run(f"ALTER TABLE {name} RENAME TO {_SET_ASIDE}")
    run(in_schema(create.replace(old, new), prefix))
    pass_counter(connection, prefix, _SET_ASIDE, table.name)
    run(f"INSERT INTO {name} ({columns}) SELECT {columns} FROM {aside}")
    run(f"DROP TABLE {aside}")
    for sql in others:
        run(in_schema(sql, prefix))


def column_list(connection: Connection, table: str, schema: str | None) -> str:
    """The stored columns' quoted names, with commas."""
    names = connection.exec_driver_sql(
        "SELECT name FROM pragma_table_info(?, ?)", (table, schema or "main")
    )
    return ", ".join(map(connection.dialect.identifier_preparer.quote, names.scalars()))


def pass_counter(connection: Connection, prefix: str, old: str, new: str) -> None:
    """AUTOINCREMENT must not hand out the ids of deleted rows again."""
    run = connection.exec_driver_sql
    if run(f"SELECT 1 FROM {prefix}sqlite_master WHERE name = 'sqlite_sequence'").first():
        counters = f"{prefix}sqlite_sequence"
        if run(f"SELECT 1 FROM {counters} WHERE name = ?", (old,)).first():
            run(f"DELETE FROM {counters} WHERE name = ?", (new,))
            run(f"UPDATE {counters} SET name = ? WHERE name = ?", (new, old))


@contextmanager
def leaving_references(connection: Connection) -> Iterator[None]:
    """So that views and foreign keys go on naming the table, and not the copy set aside."""
    before = pragma(connection, "legacy_alter_table")
    connection.exec_driver_sql("PRAGMA legacy_alter_table = 1")
    try:
        yield
    finally:
        connection.exec_driver_sql(f"PRAGMA legacy_alter_table = {int(before)}")


def schema_prefix(connection: Connection, schema: str | None) -> str:
    return f"{connection.dialect.identifier_preparer.quote_schema(schema)}." if schema else ""


def in_schema(create: str, prefix: str) -> str:
    # SQLite stores these opening words in one spelling, and the name with no schema.
    openings = ("CREATE TABLE ", "CREATE INDEX ", "CREATE UNIQUE INDEX ", "CREATE TRIGGER ")
    opening = next(words for words in openings if create.startswith(words))
    return opening + prefix + create.removeprefix(opening)
