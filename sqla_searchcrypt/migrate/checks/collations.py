"""Finds text columns whose database ignores differences that an index on ciphertext would not."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import Any

from sqlalchemy import Column, Connection, Dialect, column, false, select, table
from sqlalchemy import literal_column as sql
from sqlalchemy.sql.elements import ColumnClause

from sqla_searchcrypt.columns.collations import (
    SCAN_HINT,
    TRANSFORM_HINT,
    equality_indexes,
    has_transform,
    lost_collation,
)
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle, PendingChanges
from sqla_searchcrypt.migrate.reflected import is_char
from sqla_searchcrypt.sql_words import mentions, words_of

_CASE, _ACCENTS, _SPACES = "case", "accents", "trailing spaces"
_LIKE_A = {_CASE: "'A'", _ACCENTS: "'\u00e1'", _SPACES: "'a '"}


def ignored_differences(pending: PendingChanges) -> Iterator[Obstacle]:
    """Reports what each encrypted text column ignored. A finished script only gets a warning."""
    for change in pending.replacements:
        new = None if change.new is None else change.new.type
        stored = pending.table.c.get(change.old.name)
        if stored is None or isinstance(change.old.type, Encrypted):
            continue
        if isinstance(new, Encrypted) and new.searchable.field.codec.kind == "text":
            yield from _obstacles(pending, stored, new)


def lost_collations(added: Iterable[Column[Any]], dialect: Dialect) -> Iterator[Obstacle]:
    """Warns of the model's new columns, which the database cannot be asked about."""
    for new in added:
        if found := lost_collation(new, dialect):
            yield Obstacle(f"{new.table.fullname}.{new.name}", *found, stops=False)


def _obstacles(pending: PendingChanges, stored: Column[Any], new: Encrypted) -> Iterator[Obstacle]:
    connection, searchable = pending.connection, new.searchable
    own = [index for index in searchable.indexes if not index.narrows_patterns]
    indexes = equality_indexes(searchable)
    decrypts = searchable.scan or searchable.patterns
    plain = table(stored.table.name, column(stored.name), schema=stored.table.schema).c[0]
    if not (indexes or decrypts) or not pending.backend.is_text(connection, stored, plain):
        return
    ignored = [name for name in _LIKE_A if _ignores(pending, stored, plain, name)]
    subject = f"{stored.table.fullname}.{stored.name}"
    problem = f"the database ignores {' and '.join(ignored)} in it, and once it is encrypted,"
    if ignored and not all(has_transform(index, searchable.field.column) for index in indexes):
        # On MariaDB even the binary collations ignore them, so this alone is rarely relied on.
        is_slight = (
            ignored == [_SPACES]
            and pending.backend.ignores_trailing_spaces
            and not is_char(stored.type)
        )
        yield Obstacle(
            subject,
            f"{problem} searches and unique constraints would not",
            TRANSFORM_HINT,
            stops=not pending.at_upgrade and (not is_slight or _ends_in_spaces(connection, plain)),
        )
    elif not pending.at_upgrade and (rule := _unique_in_any_case(pending, stored.name)):
        # With none that is unique, a UniqueConstraint would be on the deciding one.
        enforcing = [index for index in (*own, *searchable.compounds) if index.unique] or indexes
        if enforcing and not any(
            has_transform(index, searchable.field.column) for index in enforcing
        ):
            lost = f"{rule} ignores case in it, and an index on ciphertext would not"
            yield Obstacle(subject, lost, TRANSFORM_HINT)
    if _CASE in ignored and decrypts:
        # These take no transform, so a stop could be passed only by storing another index.
        problem += " what Scan() or a TextIndex answers would not"
        yield Obstacle(subject, problem, SCAN_HINT, stops=False)


def _unique_in_any_case(pending: PendingChanges, name: str) -> str | None:
    """Names a unique index on `lower(name)` or `name COLLATE NOCASE`, if there is one."""
    for rule in pending.backend.dependents(pending.connection, pending.table, [name]):
        sql = rule.clause or "".join(rule.statements[:1])
        every = words_of(sql if rule.unique else "", pending.connection.dialect.name)
        words = list(takewhile(lambda word: word.keyword != "WHERE", every))
        for n, word in enumerate(words):
            if word.keyword in ("LOWER", "UPPER", "CASEFOLD"):
                end = next((m for m in range(n + 2, len(words)) if words[m].depth <= word.depth), n)
                folded = words[n + 2 : end]
            else:
                folded = words[n - 2 : n] if word.spells("NOCASE") else []
            if mentions(folded, name):
                return str(rule)
    return None


def _ignores(
    pending: PendingChanges, stored: Column[Any], plain: ColumnClause[Any], what: str
) -> bool:
    """Asks the database, so that no list of collations, domains and types is needed.

    A UNION compares by its first column's type and collation, and drops one of two equal rows.
    """
    if what == _SPACES and pending.backend.ignores_trailing_spaces and is_char(stored.type):
        return True  # it drops them as it stores a value, under any collation
    probe = select(plain).where(false()).union(select(sql("'a'")), select(sql(_LIKE_A[what])))
    return pending.backend.takes_as_equal(pending.connection, probe, is_ascii=what != _ACCENTS)


def _ends_in_spaces(connection: Connection, plain: ColumnClause[Any]) -> bool:
    return connection.scalar(select(1).where(plain.like(sql("'% '"))).limit(1)) is not None
