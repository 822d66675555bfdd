"""What depends on a column in PostgreSQL: all that pg_depend knows, and the bodies of routines."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from sqlalchemy import Connection, Table, text

from sqla_searchcrypt.migrate.backends.dependent import (
    CHANGE_HINT,
    CHECK,
    DROP_HINT,
    INDEX,
    RECREATE_HINT,
    SETTING,
    UNIQUE,
    Dependent,
)
from sqla_searchcrypt.migrate.backends.postgresql import queries
from sqla_searchcrypt.migrate.backends.table_text_dependents import COLUMN_LIST
from sqla_searchcrypt.sql_words import mentions, program_words, uses, words_of

_REWRITABLE = ("view", "materialized view", "rule", "trigger", "policy", "function", "procedure")


def query(connection: Connection, table: Table, sql: str, **parameters: Any) -> Sequence[Any]:
    where = {"table": table.name, "schema": table.schema}
    return connection.execute(text(queries.FAMILY + sql), where | parameters).all()


def dependents(connection: Connection, table: Table, names: Sequence[str]) -> Iterator[Dependent]:
    rows_of = partial(query, connection, table)
    triggers, partition_keys = rows_of(queries.TRIGGERS), rows_of(queries.PARTITION_KEYS)
    routines = rows_of(queries.ROUTINES)
    for column in names:
        for row in rows_of(queries.CONSTRAINTS_AND_INDEXES, column=column):
            yield constraint_or_index(row, column)
        for kind, name in rows_of(queries.OTHER_DEPENDENTS, column=column):
            yield Dependent(kind, name, column, RECREATE_HINT if kind in _REWRITABLE else DROP_HINT)
        for (trait,) in rows_of(queries.TRAITS, column=column):
            yield Dependent("column", column, column, CHANGE_HINT, problem=f"it {trait}")
        for check, domain in rows_of(queries.DOMAIN_CHECKS, column=column):
            problem = f"the {CHECK} {check} of the domain {domain} will no longer apply to it"
            hint = "have the application check it"
            yield Dependent("domain", domain, column, hint, problem=problem, stops=False)
        if settings := tuple(sql for (sql,) in rows_of(queries.SETTINGS, column=column)):
            yield Dependent(SETTING, "", column, stops=False, statements=settings)
        if any(mentions(words_of(key, "postgresql"), column) for (key,) in partition_keys):
            yield Dependent("partition key", "", column, CHANGE_HINT)
        yield from _using_triggers(triggers, column)
        for kind, name, source in routines:
            if uses(program_words(source, "postgresql"), table.name, column):
                yield Dependent(kind, name, column, by_name=True)


_MOVABLE = {"i": INDEX, "u": UNIQUE, "c": CHECK}
_FIXED = {"p": "primary key", "f": "foreign key", "x": "EXCLUDE constraint"}
_PORTABLE = re.compile(
    rf"(UNIQUE|CREATE .* USING btree) (?P<columns>{COLUMN_LIST})|CHECK \((?P<condition>.*)\)"
)
# How PostgreSQL shows a varchar's IN. Given back in that form, it would be stored as another.
_IN_LIST = re.compile(
    r"""(?:\((\w+|"[^"]+")\)|(\w+|"[^"]+"))::text (= ANY|<> ALL) \(\(?ARRAY"""
    r"\[((?:'(?:[^']|'')*'::character varying(?:, )?)+)\]\)?::text\[\]\)"
)


def _using_triggers(triggers: Sequence[Any], column: str) -> Iterator[Dependent]:
    for name, arguments, body in triggers:
        if mentions(program_words(body, "postgresql"), column) or column in arguments.split(
            "\\000"
        ):
            yield Dependent("trigger", name, column, by_name=True)
        elif "OLD.*" in body.upper() or "NEW.*" in body.upper():
            problem = f"the trigger {name} passes on whole rows, whose columns will change"
            hint = "see that what takes them suits the new columns and their order"
            yield Dependent("trigger", name, column, hint, problem=problem, stops=False)


def constraint_or_index(row: Any, column: str) -> Dependent:
    """Turns a row of CONSTRAINTS_AND_INDEXES into a dependent, with the SQL that makes it again."""
    if row.is_replica_identity:
        return Dependent("replica identity", row.name, column, CHANGE_HINT)
    if row.kind not in _MOVABLE or row.owner:
        kind = (_MOVABLE | _FIXED).get(row.kind, "constraint")
        return Dependent(kind, row.name, column, DROP_HINT, row.owner)
    definition = _IN_LIST.sub(_as_in, row.definition)
    if row.kind == "i":
        create = definition.replace(" ON ONLY ", " ON ", 1)
    else:
        create = f"ALTER TABLE {row.relation} ADD CONSTRAINT {row.quoted} {definition}"
    portable: tuple[str, ...] = ()
    if not row.afterwards and (match := _PORTABLE.fullmatch(definition)):
        words = words_of(match["columns"] or "", "postgresql")
        portable = tuple(word.text for word in words[1::2]) or (match["condition"],)
    return Dependent(
        _MOVABLE[row.kind],
        row.name,
        column,
        unique=definition.startswith(("UNIQUE", "CREATE UNIQUE")),
        statements=(create, *row.afterwards),
        portable=portable,
    )


def _as_in(match: re.Match[str]) -> str:
    return f"{match[1] or match[2]} {'IN' if match[3] == '= ANY' else 'NOT IN'} ({match[4]})"
