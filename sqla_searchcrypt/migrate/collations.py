"""Finds text columns whose database ignores differences that an index on ciphertext would not."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import takewhile
from typing import Any

from sqlalchemy import Column, Connection, Dialect, cast, column, false, func, select, table
from sqlalchemy import literal_column as sql
from sqlalchemy.dialects import mysql, postgresql
from sqlalchemy.exc import DBAPIError
from sqlalchemy.sql.elements import ColumnClause
from sqlalchemy.types import Enum, String

from sqla_searchcrypt.columns.collations import (
    SCAN_HINT,
    TRANSFORM_HINT,
    equality_indexes,
    has_transform,
    lost_collation,
)
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.migrate.catalogue import dependents_of
from sqla_searchcrypt.migrate.obstacles import Obstacle, Survey
from sqla_searchcrypt.migrate.reflected import is_char
from sqla_searchcrypt.rows.sql_words import mentions, words_of
from sqla_searchcrypt.sql.types.storage import MYSQL

_CASE, _ACCENTS, _SPACES = "case", "accents", "trailing spaces"
_LIKE_A = {_CASE: "'A'", _ACCENTS: "'\u00e1'", _SPACES: "'a '"}


def ignored_differences(survey: Survey) -> Iterator[Obstacle]:
    """Reports what each encrypted text column ignored. A finished script only gets a warning."""
    for change in survey.replacements:
        new = None if change.new is None else change.new.type
        stored = survey.table.c.get(change.old.name)
        if stored is None or isinstance(change.old.type, Encrypted):
            continue
        if isinstance(new, Encrypted) and new.searchable.field.codec.kind == "text":
            yield from _obstacles(survey, stored, new)


def lost_collations(added: Iterable[Column[Any]], dialect: Dialect) -> Iterator[Obstacle]:
    """Warns of the model's new columns, which the database cannot be asked about."""
    for new in added:
        if found := lost_collation(new, dialect):
            yield Obstacle(f"{new.table.fullname}.{new.name}", *found, stops=False)


def _obstacles(survey: Survey, stored: Column[Any], new: Encrypted) -> Iterator[Obstacle]:
    connection, searchable = survey.connection, new.searchable
    own = [index for index in searchable.indexes if not index.narrows_patterns]
    indexes = equality_indexes(searchable)
    decrypts = searchable.scan or searchable.patterns
    plain = table(stored.table.name, column(stored.name), schema=stored.table.schema).c[0]
    if not (indexes or decrypts) or not _is_text(connection, stored, plain):
        return
    ignored = [name for name in _LIKE_A if _ignores(connection, stored, plain, name)]
    subject = f"{stored.table.fullname}.{stored.name}"
    problem = f"the database ignores {' and '.join(ignored)} in it, and once it is encrypted,"
    if ignored and not all(has_transform(index, searchable.field.column) for index in indexes):
        # On MariaDB even the binary collations ignore them, so this alone is rarely relied on.
        is_slight = ignored == [_SPACES] and _is_mysql(connection) and not is_char(stored.type)
        yield Obstacle(
            subject,
            f"{problem} searches and unique constraints would not",
            TRANSFORM_HINT,
            stops=not survey.at_upgrade and (not is_slight or _ends_in_spaces(connection, plain)),
        )
    elif not survey.at_upgrade and (rule := _unique_in_any_case(survey, stored.name)):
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


def _unique_in_any_case(survey: Survey, name: str) -> str | None:
    """Names a unique index on `lower(name)` or `name COLLATE NOCASE`, if there is one."""
    for rule in dependents_of(survey.connection, survey.table, [name]):
        sql = rule.clause or "".join(rule.statements[:1])
        every = words_of(sql if rule.unique else "", survey.connection.dialect.name)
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
    connection: Connection, stored: Column[Any], plain: ColumnClause[Any], what: str
) -> bool:
    """Asks the database, so that no list of collations, domains and types is needed.

    A UNION compares by its first column's type and collation, and drops one of two equal rows.
    """
    if what == _SPACES and _is_mysql(connection) and is_char(stored.type):
        return True  # it drops them as it stores a value, under any collation
    probe = select(plain).where(false()).union(select(sql("'a'")), select(sql(_LIKE_A[what])))
    if connection.dialect.name == "postgresql":
        encoding = connection.scalar(select(func.current_setting("server_encoding")))
        return (what != _ACCENTS or encoding == "UTF8") and len(connection.execute(probe).all()) < 2
    # The column's character set may have no accents. An error here ends no transaction.
    with suppress(DBAPIError):
        return len(connection.execute(probe).all()) < 2
    return False


def _is_text(connection: Connection, stored: Column[Any], plain: ColumnClause[Any]) -> bool:
    if connection.dialect.name == "postgresql":
        types = table("pg_type", column("oid"), column("typcategory"), schema="pg_catalog")
        type_ = func.pg_typeof(select(plain).where(false()).scalar_subquery())
        category = select(types.c.typcategory).where(types.c.oid == cast(type_, postgresql.OID))
        return connection.scalar(category) in ("S", b"S")
    is_string = isinstance(stored.type, String) and not isinstance(stored.type, (Enum, mysql.SET))
    return is_string or connection.dialect.name == "sqlite"


def _is_mysql(connection: Connection) -> bool:
    return connection.dialect.name in MYSQL


def _ends_in_spaces(connection: Connection, plain: ColumnClause[Any]) -> bool:
    return connection.scalar(select(1).where(plain.like(sql("'% '"))).limit(1)) is not None
