"""What depends on a column within its table's own CREATE statement, on SQLite and MySQL."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

from sqla_searchcrypt.migrate.backends.dependent import (
    CHANGE_HINT,
    CHECK,
    DROP_HINT,
    INDEX,
    UNIQUE,
    Dependent,
)
from sqla_searchcrypt.migrate.backends.table_text import Clause, Part, TableText
from sqla_searchcrypt.sql_words import mentions

# What the database does for a column, and could not do for the one that replaces it.
_TRAITS = {
    "AS": "is generated",
    "AUTO_INCREMENT": "is AUTO_INCREMENT",
    "INVISIBLE": "is INVISIBLE",
    "ON UPDATE CURRENT_TIMESTAMP": "has ON UPDATE",
    "NULL ON CONFLICT": "has NOT NULL ON CONFLICT",
}
_NAME = r'(?:\w+|"[^"]+"|`[^`]+`)'
COLUMN_LIST = rf"\({_NAME}(?:, ?{_NAME})*\)"
_PORTABLE = re.compile(
    rf"(CONSTRAINT {_NAME} UNIQUE|(UNIQUE )?KEY {_NAME}) {COLUMN_LIST}"
    rf"|CONSTRAINT {_NAME} CHECK \((?P<condition>[^\\]*)\)"
)


def written_dependents(table: TableText, name: str, adding: str = "") -> Iterator[Dependent]:
    """Yields a column's dependents in its table's text.

    `adding` starts SQL that adds a constraint.
    """
    for part in table.parts:
        is_own = part.column is not None and part.words[0].spells(name)
        if is_own:
            outside = " ".join(word.keyword for word in part.words[1:] if not word.depth)
            for trait in (trait for key, trait in _TRAITS.items() if f" {key} " in f" {outside} "):
                yield Dependent("column", name, name, CHANGE_HINT, problem=f"it {trait}")
        for clause in part.clauses:
            if found := _dependent(part, clause, name, is_own, adding):
                if is_own and found.clause and not _reads_others(table, part, clause):
                    found = replace(found, is_inline=True)
                yield found


def own_definition(table: TableText, name: str) -> str:
    """Returns what follows a column's name, without the CHECKs that read other columns too."""
    part = table.column(name)
    if part is None:
        return ""
    for clause in reversed(part.clauses):
        if clause.kind == "CHECK" and _reads_others(table, part, clause):
            part = part.minus(clause)
    return part.definition


def _reads_others(table: TableText, part: Part, clause: Clause) -> bool:
    others = {other.column for other in table.parts} - {part.column}
    return any(mentions(clause.bracketed, name) for name in others if name)


def _dependent(
    part: Part, clause: Clause, name: str, is_own: bool, adding: str
) -> Dependent | None:
    kind, words = clause.kind, clause.own_names
    if not is_own and not mentions(words, name):
        return None
    if kind == "PRIMARY":
        return Dependent("primary key", "", name, CHANGE_HINT)
    if kind in ("FOREIGN", "REFERENCES"):
        return Dependent("foreign key", clause.name, name, DROP_HINT)
    if kind == "PERIOD":
        return Dependent("period", clause.words[2].text, name, DROP_HINT)
    if part.column is None:
        return _of_table(clause, name, adding)
    if kind in ("GENERATED", "AS", "DEFAULT") and not is_own:
        what = "default of the column" if kind == "DEFAULT" else "generated column"
        return Dependent(what, part.column, name, DROP_HINT)
    # MariaDB's JSON is a text with this CHECK, which belongs to its type.
    is_json = adding and [word.text for word in words] == ["json_valid", "(", name, ")"]
    if kind in ("UNIQUE", "CHECK") and not is_json:
        what, unique = (CHECK, False) if kind == "CHECK" else (UNIQUE, True)
        text, holder = clause.text, part.column
        return Dependent(what, clause.name, name, unique=unique, clause=text, holder=holder)
    return None


def _of_table(clause: Clause, name: str, adding: str) -> Dependent:
    kind, own_name = CHECK if clause.kind == "CHECK" else UNIQUE, clause.name
    if adding and kind == UNIQUE:
        key = [word.keyword for word in clause.words].index("KEY")
        kind, own_name = INDEX, clause.words[key + 1].text
    portable: tuple[str, ...] = ()
    if match := _PORTABLE.fullmatch(clause.text):
        columns = tuple(word.text for word in clause.bracketed if word.keyword != ",")
        portable = (match["condition"],) if kind == CHECK else columns
    return Dependent(
        kind,
        own_name,
        name,
        unique=clause.kind == "UNIQUE",
        statements=(f"{adding} {clause.text}",) if adding else (),
        clause="" if adding else clause.text,
        portable=portable,
    )
