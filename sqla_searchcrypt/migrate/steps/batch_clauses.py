"""Puts back the clauses that Alembic drops where it rebuilds a SQLite table by itself.

These are the unnamed CHECK and UNIQUE constraints, options such as ON CONFLICT and ON DELETE, and
an index's COLLATE and DESC.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from sqlalchemy import CheckConstraint, Connection

from sqla_searchcrypt.migrate import alembic_internals
from sqla_searchcrypt.migrate.catalogue.on_sqlite import in_schema, schema_prefix, table_text
from sqla_searchcrypt.migrate.catalogue.table_text import Clause, Part, TableText
from sqla_searchcrypt.migrate.steps import sqlite
from sqla_searchcrypt.migrate.steps.batch_edits import name_in
from sqla_searchcrypt.migrate.stopping import tell
from sqla_searchcrypt.rows.sql_words import Word, mentions, words_of


def keeping_clauses(connection: Connection, batch: Any, rebuild: Callable[[], None]) -> None:
    """A script that describes the table may leave a clause out on purpose, so it is only warned."""
    name, schema = batch.table_name, batch.schema
    operations = alembic_internals.operations_of(batch)
    old = table_text(connection, name, schema)
    indexes = _indexes(connection, name, schema)
    rebuild()
    new = table_text(connection, name, schema)
    rebuilt = str(new)
    dropped = [args[0].name for kind, args, _ in operations if kind == "drop_constraint"]
    added = [args[0].name for kind, args, _ in operations if kind == "add_constraint"]
    checks_of_types = _checks_of_old_types(connection, operations)
    quote = connection.dialect.identifier_preparer.quote
    renames = {
        args[1].lower(): quote(keywords["name"])
        for kind, args, keywords in operations
        if kind == "alter_column" and keywords.get("name")
    }

    def is_dropped(part: Part, clause: Clause) -> bool:
        is_named = name_in(batch, old, part, clause) in dropped
        return is_named or _identity(part, clause) in checks_of_types

    while found := old.find(is_dropped):
        old.replace(found[0], found[0].minus(found[1]))
    for part, clause in _surviving(old, new, renames):
        twin = _twin(new, part, clause, added)
        if twin and _options(clause) and not _options(twin[1]):
            end = [word for word in twin[1].words if word.keyword != "AUTOINCREMENT"][-1].end
            new.replace(twin[0], twin[0].spliced(end, end, f" {_options(clause)}"))
        elif twin or clause.name or clause.kind not in ("CHECK", "UNIQUE"):
            continue
        elif holder := part.column and new.column(part.column):
            new.replace(holder, holder.plus(clause.text))
        else:
            new.add(clause.text)
        if alembic_internals.describes_table(batch):
            tell(
                f"warning: {'.'.join(filter(None, (name, part.column)))}: the batch has rebuilt the"
                f" table without {clause.text}; to keep it, state it in copy_from or table_args"
            )
    if alembic_internals.describes_table(batch):
        return
    if str(new) != rebuilt:
        sqlite.rebuild(connection, name, schema, new)
    replaced = [args[0].name for kind, args, _ in operations if kind == "create_index"]
    prefix = schema_prefix(connection, schema)
    for index, now in _indexes(connection, name, schema).items():
        before = indexes.get(index, now)
        if before != now and index not in replaced and (sql := _if_ordered(before, renames)):
            connection.exec_driver_sql(f"DROP INDEX {prefix}{quote(index)}")
            connection.exec_driver_sql(in_schema(sql, prefix))


def _checks_of_old_types(
    connection: Connection, operations: list[tuple[str, Any, Any]]
) -> list[list[str]]:
    """An Enum's or a Boolean's CHECK goes with its type, though it may have no name."""
    compiler = connection.dialect.ddl_compiler(connection.dialect, None)  # type: ignore[arg-type]
    parts = [
        Part(compiler.visit_check_constraint(args[0]), "sqlite")  # type: ignore[no-untyped-call]
        for kind, args, _ in operations
        if kind == "drop_constraint" and isinstance(args[0], CheckConstraint)
    ]
    return [_identity(part, clause) for part in parts for clause in part.clauses]


def _indexes(connection: Connection, table: str, schema: str | None) -> dict[str, str]:
    query = (
        f"SELECT name, sql FROM {schema_prefix(connection, schema)}sqlite_master"
        " WHERE type = 'index' AND sql IS NOT NULL AND tbl_name = ? COLLATE NOCASE"
    )
    return {row.name: row.sql for row in connection.exec_driver_sql(query, (table,))}


def _if_ordered(index: str, renames: dict[str, str]) -> str | None:
    """Its SQL with the columns' new names, if it says how to compare them."""
    words = words_of(index, "sqlite")
    if not any(word.keyword in ("COLLATE", "DESC") for word in words):
        return None
    opening = [word.keyword for word in words].index("(")
    return _renamed(Part(index, "sqlite"), words[opening:], renames).text


def _renamed(part: Part, words: list[Word], renames: dict[str, str]) -> Part:
    renamed = part
    for word in reversed(words):
        is_call = word.depth and part.text[word.end :].lstrip().startswith("(")
        if word.kind != "string" and not is_call and word.text.lower() in renames:
            renamed = renamed.spliced(word.start, word.end, renames[word.text.lower()])
    return renamed


def _surviving(
    old: TableText, new: TableText, renames: dict[str, str]
) -> Iterator[tuple[Part, Clause]]:
    """The old clauses whose columns are all still there, with those columns' new names."""
    names = [part.column for part in old.parts if part.column]
    gone = [name for name in names if name.lower() not in renames and not new.column(name)]
    for part in (part for part in old.parts if part.column not in gone):
        words = part.words[: bool(part.column)] + [w for c in part.clauses for w in c.own_names]
        renamed = _renamed(part, words, renames)
        for before, clause in zip(part.clauses, renamed.clauses, strict=True):
            if not any(mentions(before.own_names, name) for name in gone):
                yield renamed, clause


def _twin(
    text: TableText, part: Part, clause: Clause, added: list[str]
) -> tuple[Part, Clause] | None:
    """A constraint that the batch has `added` has the options that the script gave it."""
    wanted = _identity(part, clause)
    return text.find(lambda p, other: other.name not in added and _identity(p, other) == wanted)


def _identity(part: Part, clause: Clause) -> list[str]:
    """The same whether the clause is a column's or the table's."""
    if part.column and clause.kind != "CHECK":
        return ["FOREIGN" if clause.kind == "REFERENCES" else clause.kind, part.column.lower()]
    words = clause.own_names
    return [clause.kind, *(w.text if w.kind == "string" else w.text.lower() for w in words)]


def _options(clause: Clause) -> str:
    if clause.kind in ("NOT", "PRIMARY", "UNIQUE", "FOREIGN", "REFERENCES"):
        words = [word for word in clause.words[1:] if word.keyword != "AUTOINCREMENT"]
        for word in words:
            if not word.depth and word.keyword in ("ON", "NOT", "DEFERRABLE"):
                return clause.text[word.start - clause.start : words[-1].end - clause.start]
    return ""
