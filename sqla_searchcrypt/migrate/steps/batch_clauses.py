"""Puts back the clauses that Alembic drops where it rebuilds a SQLite table by itself.

These are the unnamed CHECK and UNIQUE constraints, and options such as ON CONFLICT and ON DELETE.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from sqlalchemy import Connection

from sqla_searchcrypt.migrate import alembic_internals
from sqla_searchcrypt.migrate.catalogue.on_sqlite import table_text
from sqla_searchcrypt.migrate.catalogue.table_text import Clause, Part, TableText
from sqla_searchcrypt.migrate.steps import sqlite
from sqla_searchcrypt.migrate.stopping import tell
from sqla_searchcrypt.rows.sql_words import mentions


def keeping_clauses(connection: Connection, batch: Any, rebuild: Callable[[], None]) -> None:
    """A script that describes the table may leave a clause out on purpose, so it is only warned."""
    name, schema = batch.table_name, batch.schema
    operations = alembic_internals.operations_of(batch)
    old = table_text(connection, name, schema)
    rebuild()
    new = table_text(connection, name, schema)
    rebuilt = str(new)
    dropped = [args[0].name for kind, args, _ in operations if kind == "drop_constraint"]
    quote = connection.dialect.identifier_preparer.quote
    renames = {
        args[1].lower(): quote(keywords["name"])
        for kind, args, keywords in operations
        if kind == "alter_column" and keywords.get("name")
    }
    for part, clause in _surviving(old, new, renames):
        twin = _twin(new, part, clause)
        if twin and _options(clause) and not _options(twin[1]) and twin[1].name not in dropped:
            end = [word for word in twin[1].words if word.keyword != "AUTOINCREMENT"][-1].end
            new.replace(twin[0], twin[0].spliced(end, end, f" {_options(clause)}"))
        elif twin or clause.name or clause.kind not in ("CHECK", "UNIQUE"):
            continue
        elif clause.kind == "UNIQUE" and dropped and batch.naming_convention:
            continue  # the convention has given it a name to be dropped by
        elif holder := part.column and new.column(part.column):
            new.replace(holder, holder.plus(clause.text))
        else:
            new.add(clause.text)
        if alembic_internals.describes_table(batch):
            tell(
                f"warning: {'.'.join(filter(None, (name, part.column)))}: the batch has rebuilt the"
                f" table without {clause.text}; to keep it, state it in copy_from or table_args"
            )
    if str(new) != rebuilt and not alembic_internals.describes_table(batch):
        sqlite.rebuild(connection, name, schema, new)


def _surviving(
    old: TableText, new: TableText, renames: dict[str, str]
) -> Iterator[tuple[Part, Clause]]:
    """The old clauses whose columns are all still there, with those columns' new names."""
    names = [part.column for part in old.parts if part.column]
    gone = [name for name in names if name.lower() not in renames and not new.column(name)]
    for part in (part for part in old.parts if part.column not in gone):
        words = part.words[: bool(part.column)] + [w for c in part.clauses for w in c.own_names]
        renamed = part
        for word in reversed(words):
            is_call = word.depth and part.text[word.end :].lstrip().startswith("(")
            if word.kind != "string" and not is_call and word.text.lower() in renames:
                renamed = renamed.spliced(word.start, word.end, renames[word.text.lower()])
        for before, clause in zip(part.clauses, renamed.clauses, strict=True):
            if not any(mentions(before.own_names, name) for name in gone):
                yield renamed, clause


def _twin(text: TableText, part: Part, clause: Clause) -> tuple[Part, Clause] | None:
    return text.find(lambda *other: _identity(*other) == _identity(part, clause))


def _identity(part: Part, clause: Clause) -> list[str]:
    """The same whether the clause is a column's or the table's."""
    if part.column and clause.kind != "CHECK":
        return ["FOREIGN" if clause.kind == "REFERENCES" else clause.kind, part.column.lower()]
    return [clause.kind, *(word.text.lower() for word in clause.own_names)]


def _options(clause: Clause) -> str:
    if clause.kind in ("NOT", "PRIMARY", "UNIQUE", "FOREIGN", "REFERENCES"):
        words = [word for word in clause.words[1:] if word.keyword != "AUTOINCREMENT"]
        for word in words:
            if not word.depth and word.keyword in ("ON", "NOT", "DEFERRABLE"):
                return clause.text[word.start - clause.start : words[-1].end - clause.start]
    return ""
