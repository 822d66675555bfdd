"""What depends on a column in SQLite, whose catalogue is the text of each CREATE statement."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from sqlalchemy import Connection, Table

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.backends.dependent import DROP_HINT, INDEX, Dependent
from sqla_searchcrypt.migrate.backends.table_text import TableText
from sqla_searchcrypt.migrate.backends.table_text_dependents import COLUMN_LIST, written_dependents
from sqla_searchcrypt.sql_words import Word, mentions, program_words, uses, words_of

_PORTABLE = re.compile(rf'CREATE (UNIQUE )?INDEX (\w+|"[^"]+") ON (\w+|"[^"]+") {COLUMN_LIST}')


def schema_prefix(connection: Connection, schema: str | None) -> str:
    return f"{connection.dialect.identifier_preparer.quote_schema(schema)}." if schema else ""


def in_schema(create: str, prefix: str) -> str:
    # SQLite stores these opening words in one spelling, and the name with no schema.
    openings = ("CREATE TABLE ", "CREATE INDEX ", "CREATE UNIQUE INDEX ", "CREATE TRIGGER ")
    opening = next(words for words in openings if create.startswith(words))
    return opening + prefix + create.removeprefix(opening)


def table_text(connection: Connection, table: str, schema: str | None) -> TableText:
    sql = connection.exec_driver_sql(
        f"SELECT sql FROM {schema_prefix(connection, schema)}sqlite_master"
        " WHERE name = ? COLLATE NOCASE AND sql LIKE 'CREATE TABLE%'",
        (table,),
    ).scalar()
    if sql is None:
        raise SchemaError(f"{table}: there is no ordinary table of this name")
    return TableText(sql, "sqlite")


def dependents(connection: Connection, table: Table, names: Sequence[str]) -> Iterator[Dependent]:
    prefix, run = schema_prefix(connection, table.schema), connection.exec_driver_sql
    text = table_text(connection, table.name, table.schema)
    entries = run(
        f"SELECT type, name, tbl_name, sql FROM {prefix}sqlite_master"
        " WHERE sql NOT LIKE 'CREATE TABLE%' ORDER BY name"
    ).all()
    referring = run(
        f'SELECT m.name, f."to" FROM {prefix}sqlite_master AS m,'
        " pragma_foreign_key_list(m.name, ?) AS f"
        " WHERE m.type = 'table' AND f.\"table\" = ? COLLATE NOCASE",
        (table.schema or "main", table.name),
    ).all()
    for column in names:
        yield from written_dependents(text, column)
        for owner, target in referring:
            if (target or "").lower() == column.lower():
                yield Dependent("foreign key", "", column, DROP_HINT, owner)
        for kind, name, owner, sql in entries:
            is_own, words = owner.lower() == table.name.lower(), words_of(sql, "sqlite")
            if kind == "index":
                listing = next(n for n, word in enumerate(words) if word.depth)
                if is_own and mentions(words[listing:], column):
                    columns = tuple(word.text for word in words[listing:-1:2])
                    yield Dependent(
                        INDEX,
                        name,
                        column,
                        unique=words[1].keyword == "UNIQUE",
                        statements=(in_schema(sql, prefix),),
                        portable=columns if _PORTABLE.fullmatch(sql) else (),
                    )
            elif kind == "table":  # such as a full-text index, which names its source in a string
                if uses(program_words(sql, "sqlite"), table.name, column):
                    yield Dependent("virtual table", name, column, DROP_HINT)
            else:
                body = _without_own_names(kind, words)
                if uses(body, table.name, column) or (is_own and mentions(body, column)):
                    other = owner if kind == "trigger" and not is_own else ""
                    yield Dependent(kind, name, column, owner=other)


def _without_own_names(kind: str, words: list[Word]) -> list[Word]:
    """Returns a view's or trigger's words, without its name and that of its table."""
    if kind != "trigger":
        return words[3:]
    on = [word.keyword for word in words].index("ON")
    return words[3:on] + words[on + (4 if words[on + 2].keyword == "." else 2) :]
