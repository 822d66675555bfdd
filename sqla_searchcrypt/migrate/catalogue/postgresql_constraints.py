"""Turns a PostgreSQL index or constraint into the statements that make it again."""

from __future__ import annotations

import re
from typing import Any

from sqla_searchcrypt.migrate.catalogue.dependent import (
    CHANGE_IT,
    CHECK,
    DO_WITHOUT,
    INDEX,
    UNIQUE,
    Dependent,
)
from sqla_searchcrypt.migrate.catalogue.written import COLUMN_LIST
from sqla_searchcrypt.rows.sql_words import words_of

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


def constraint_or_index(row: Any, column: str) -> Dependent:
    """`row` is one of CONSTRAINTS_AND_INDEXES."""
    if row.is_replica_identity:
        return Dependent("replica identity", row.name, column, CHANGE_IT)
    if row.kind not in _MOVABLE or row.owner:
        kind = (_MOVABLE | _FIXED).get(row.kind, "constraint")
        return Dependent(kind, row.name, column, DO_WITHOUT, row.owner)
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
