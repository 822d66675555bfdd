"""Rebuilds a table, which is SQLite's only way to change a column's definition."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection, Table

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.backends.sqlite.catalogue import in_schema, schema_prefix, table_text
from sqla_searchcrypt.migrate.backends.table_text import Part, TableText

_SET_ASIDE = "_searchcrypt_rebuilt"


def pragma(connection: Connection, name: str) -> Any:
    return connection.exec_driver_sql(f"PRAGMA {name}").scalar()


def refuse_cascades(connection: Connection, table: str, schema: str | None) -> None:
    """Refuses to drop a table that foreign keys refer to, if those could not be turned off."""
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


def rebuild(
    connection: Connection,
    table: str,
    schema: str | None,
    text: TableText,
    casts: Mapping[str, str] | None = None,
) -> None:
    """Makes the table anew from `text`, an edit of its own CREATE statement, and keeps all else.

    `casts` has the new type of each column whose values are to be converted.
    """
    refuse_cascades(connection, table, schema)
    run, quote = connection.exec_driver_sql, connection.dialect.identifier_preparer.quote
    prefix, casts = schema_prefix(connection, schema), casts or {}
    others = run(
        f"SELECT sql FROM {prefix}sqlite_master WHERE tbl_name = ? COLLATE NOCASE"
        " AND sql IS NOT NULL AND type <> 'table' ORDER BY rowid",
        (table,),
    ).all()
    names = [name for name in _stored_columns(connection, table, schema) if text.column(name)]
    # A full-text index may know the rows by their rowids.
    if "WITHOUT ROWID" not in text.options and not text.column("_rowid_"):
        names.insert(0, "_rowid_")
    targets = ", ".join(map(quote, names))
    sources = ", ".join(
        f"CAST({quote(n)} AS {casts[n]})" if n in casts else quote(n) for n in names
    )
    name, aside = prefix + quote(table), prefix + _SET_ASIDE
    with leaving_references(connection):
        run(f"ALTER TABLE {name} RENAME TO {_SET_ASIDE}")
    run(in_schema(str(text), prefix))
    pass_counter(connection, prefix, _SET_ASIDE, table)
    # Without OR ABORT, a constraint's own ON CONFLICT could drop rows.
    run(f"INSERT OR ABORT INTO {name} ({targets}) SELECT {sources} FROM {aside}")
    run(f"DROP TABLE {aside}")
    for (sql,) in others:
        run(in_schema(sql, prefix))


def edit_columns(
    connection: Connection, table: Table, edits: Mapping[str, Callable[[Part], Part]]
) -> None:
    """Rebuilds the table, if these edits change any definition."""
    text = table_text(connection, table.name, table.schema)
    before = str(text)
    for name, edit in edits.items():
        if part := text.column(name):
            text.replace(part, edit(part))
    if str(text) != before:
        rebuild(connection, table.name, table.schema, text)


def quoted_names(connection: Connection, table: Table) -> list[str]:
    """Returns the columns whose names stand in quotes in the table's CREATE statement."""
    parts = table_text(connection, table.name, table.schema).parts
    return [part.column for part in parts if part.column and part.words[0].kind != "bare"]


def _stored_columns(connection: Connection, table: str, schema: str | None) -> list[str]:
    query = "SELECT name FROM pragma_table_info(?, ?)"
    return list(connection.exec_driver_sql(query, (table, schema or "main")).scalars())


def pass_counter(connection: Connection, prefix: str, old: str, new: str) -> None:
    """Hands the AUTOINCREMENT counter to the new table, so that no deleted row's id is reused."""
    run = connection.exec_driver_sql
    if run(f"SELECT 1 FROM {prefix}sqlite_master WHERE name = 'sqlite_sequence'").first():
        counters = f"{prefix}sqlite_sequence"
        if run(f"SELECT 1 FROM {counters} WHERE name = ?", (old,)).first():
            run(f"DELETE FROM {counters} WHERE name = ?", (new,))
            run(f"UPDATE {counters} SET name = ? WHERE name = ?", (new, old))


@contextmanager
def leaving_references(connection: Connection) -> Iterator[None]:
    """Keeps views and foreign keys naming the table, and not the copy that is set aside."""
    before = pragma(connection, "legacy_alter_table")
    connection.exec_driver_sql("PRAGMA legacy_alter_table = 1")
    try:
        yield
    finally:
        connection.exec_driver_sql(f"PRAGMA legacy_alter_table = {int(before)}")
