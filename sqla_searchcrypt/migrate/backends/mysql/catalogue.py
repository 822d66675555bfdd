"""What depends on a column in MariaDB and MySQL. They track none of it, so their SQL is read."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from sqlalchemy import Connection, Table, text

from sqla_searchcrypt.migrate.backends.dependent import CHANGE_HINT, DROP_HINT, Dependent
from sqla_searchcrypt.migrate.backends.table_text import Part, TableText
from sqla_searchcrypt.migrate.backends.table_text_dependents import written_dependents
from sqla_searchcrypt.sql_words import escaped, mentions, program_words, uses, words_of

# Each one's kind, schema, name, table and SQL.
_PROGRAMS = [
    "SELECT 'view', table_schema, table_name, '', view_definition FROM information_schema.views"
    " WHERE table_schema <> 'sys'",
    "SELECT 'trigger', trigger_schema, trigger_name, event_object_table, action_statement"
    " FROM information_schema.triggers",
    "SELECT lower(routine_type), routine_schema, routine_name, '', routine_definition"
    " FROM information_schema.routines WHERE routine_schema <> 'sys'",
    "SELECT 'event', event_schema, event_name, '', event_definition FROM information_schema.events",
]
_REFERRING = """
    SELECT constraint_name, table_name, referenced_column_name
    FROM information_schema.key_column_usage
    WHERE referenced_table_schema = :schema AND referenced_table_name = :table"""
_PARTITIONING = """
    SELECT DISTINCT concat_ws(' ', partition_expression, subpartition_expression)
    FROM information_schema.partitions WHERE table_schema = :schema AND table_name = :table"""
_VERSIONED = (
    "drop the history first, with ALTER TABLE ... DROP SYSTEM VERSIONING, and add it again after"
)


def full_name(table: str, schema: str | None) -> str:
    return ".".join(f"`{name.replace('`', '``')}`" for name in (schema, table) if name)


def table_text(connection: Connection, table: str, schema: str | None) -> TableText:
    shown = connection.execute(text(escaped(f"SHOW CREATE TABLE {full_name(table, schema)}")))
    return TableText(shown.one()[1], "mysql")


def inheriting_collation(definition: str, table: TableText) -> str:
    """Removes an inherited collation from a definition, or it would become the column's own."""
    default = re.search(r" COLLATE=(\w+)", table.tail)
    part = Part(definition, "mysql")
    if default and not any(word.keyword == "CHARACTER" for word in part.words):
        for keyword, name in pairwise(part.words):
            if keyword.keyword == "COLLATE" and not keyword.depth and name.spells(default[1]):
                return part.spliced(keyword.start, name.end, "").text
    return definition


def dependents(connection: Connection, table: Table, names: Sequence[str]) -> Iterator[Dependent]:
    schema = table.schema or connection.scalar(text("SELECT database()"))
    where = {"schema": schema, "table": table.name}
    create = table_text(connection, table.name, table.schema)
    referring = connection.execute(text(_REFERRING), where).all()
    partitioning = words_of(" ".join(connection.scalars(text(_PARTITIONING), where)), "mysql")
    adding = f"ALTER TABLE {full_name(table.name, table.schema)} ADD"
    for column in names:
        yield from written_dependents(create, column, adding)
        for name, owner, target in referring:
            if target.lower() == column.lower():
                yield Dependent("foreign key", name, column, DROP_HINT, owner)
        if mentions(partitioning, column):
            yield Dependent("partition key", "", column, CHANGE_HINT)
        if "WITH SYSTEM VERSIONING" in create.options:
            problem = "system versioning keeps old rows, which cannot be rewritten"
            yield Dependent("versioning", "VERSIONING", column, _VERSIONED, problem=problem)
    yield from _programs(connection, table.name, schema, names)


def _programs(
    connection: Connection, table: str, schema: str, names: Sequence[str]
) -> Iterator[Dependent]:
    for kind, home, name, owner, sql in (r for q in _PROGRAMS for r in connection.execute(text(q))):
        is_own = (home, owner) == (schema, table)
        label = name if home == schema else f"{home}.{name}"
        if not sql:
            if home == schema:
                yield _unreadable(kind, name, names[0], stops=is_own or kind == "view")
            continue
        if not is_own and table.lower().replace("`", "``") not in sql.lower():
            continue
        words = (words_of if kind == "view" else program_words)(sql, "mysql")
        if home != schema and not any(word.spells(schema) for word in words):
            continue  # it means a table of its own database
        for column in names:
            if uses(words, table, column) or (is_own and mentions(words, column)):
                yield Dependent(kind, label, column, owner="" if is_own else owner, by_name=True)


def _unreadable(kind: str, name: str, column: str, *, stops: bool) -> Dependent:
    right = {"view": "has SHOW VIEW and SELECT on it", "trigger": "has TRIGGER"}
    hint = f"migrate as a user who {right.get(kind, 'may read its definition')}"
    problem = f"this user cannot see whether the {kind} {name} uses it"
    return Dependent(kind, name, column, hint, problem=problem, stops=stops, by_name=True)
