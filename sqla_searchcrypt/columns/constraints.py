"""Moves indexes and constraints from an encrypted column to its sibling, or refuses them.

On random ciphertext they would find nothing and enforce nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqlalchemy import (
    CheckConstraint,
    Column,
    ColumnClause,
    Function,
    Index,
    Label,
    Table,
    UniqueConstraint,
)
from sqlalchemy.schema import ColumnCollectionConstraint
from sqlalchemy.sql import operators, visitors
from sqlalchemy.sql.elements import BinaryExpression, Null, TextClause, UnaryExpression

from sqla_searchcrypt.columns.ciphertext_check import is_ciphertext_check
from sqla_searchcrypt.columns.problems import Problems
from sqla_searchcrypt.columns.server_defaults import adopt_server_default
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.types.protected import CHECKS, CiphertextType
from sqla_searchcrypt.sql.types.stages import visible_column
from sqla_searchcrypt.sql_words import occurrences, words_of

_FOR_CHECKS = "build it from that one column's expression, as in `wallet >= 0`, or do it in Python"
_FOR_UNIQUENESS = (
    "BlindIndex(unique=True), or bits=256 beside other columns. Over encrypted columns alone, a"
    " CompoundIndex(unique=True) can replace the constraint"
)


def _searchable(element: Any) -> Searchable | None:
    """Returns an encrypted column's indexes, or None if it is plain or its declaration failed."""
    encrypted = isinstance(element, Column) and isinstance(element.type, CiphertextType)
    return element.type.bound if encrypted else None


def settle_constraints(table: Table) -> None:
    problems = Problems()
    encrypted = [column for column in table.c if isinstance(column.type, CiphertextType)]
    for column in encrypted:
        with problems.noting():
            _check_column(column)
    items = [*table.indexes, *table.constraints, *(c for col in table.c for c in col.constraints)]
    for item in items if encrypted else ():
        with problems.noting():
            _settle(table, item, encrypted)
    for column in table.c:
        if column.computed is not None:
            with problems.noting():
                _check_sql(column.computed.sqltext, encrypted, "a computed column")
    problems.report()


def _settle(table: Table, item: Any, encrypted: list[Column[Any]]) -> None:
    if isinstance(item, (Index, UniqueConstraint)):
        _redirect(table, item)
    elif isinstance(item, CheckConstraint) and is_ciphertext_check(item.sqltext):
        table.constraints.discard(item)  # reflected; a new table gets its own
    elif isinstance(item, CheckConstraint) and (column := _checked(item, encrypted)) is not None:
        # Out of the table, it is in no DDL. A copy of the column takes its `info` along.
        for owner in (table, *table.c):
            owner.constraints.discard(item)
        name = str(item.name) if isinstance(item.name, str) else None
        column.info[CHECKS] = (*column.info.get(CHECKS, ()), (name, item.sqltext))
    elif isinstance(item, CheckConstraint):
        _check_sql(item.sqltext, encrypted, "a CHECK constraint", _FOR_CHECKS)
    elif isinstance(item, ColumnCollectionConstraint):
        for column in filter(_searchable, item.columns):
            raise SchemaError(
                f"{column} is encrypted, so it cannot be in a {type(item).__name__};"
                " use an ExternalUUID key, and a BlindIndex(unique=True) on this column"
            )


def _checked(check: CheckConstraint, encrypted: list[Column[Any]]) -> Column[Any] | None:
    """Returns the encrypted column whose value alone a CHECK is built from, with no raw SQL."""
    parts = list(visitors.iterate(check.sqltext))
    names = {part.name for part in parts if isinstance(part, ColumnClause)}
    if any(isinstance(part, TextClause) for part in parts):
        return None
    return next((c for c in encrypted if names == {c.name} and _reads(check.sqltext, c)), None)


def check_references(table: Table) -> None:
    problems = Problems()
    for foreign_key in table.foreign_keys:
        with problems.noting():
            _check_reference(private.resolved_target(foreign_key))
    problems.report()


def _check_reference(column: Column[Any] | None) -> None:
    if _searchable(column):
        raise SchemaError(
            f"{column} is encrypted, so no foreign key can refer to it; refer to the table's id"
        )


def _check_column(column: Column[Any]) -> None:
    if (searchable := _searchable(column)) is None:
        return
    column = visible_column(column)  # What the database makes would reach only the plaintext.
    adopt_server_default(column, searchable.field)
    made_in_sql = [
        default is not None and not (default.is_scalar or default.is_callable)
        for default in (column.default, column.onupdate)
    ]
    if any(made_in_sql) or column.server_default or column.server_onupdate:
        raise SchemaError(
            f"{column} is encrypted, so the database cannot make its value: give"
            " server_default a constant, or replace the SQL with a Python default="
        )
    for foreign_key in private.references_to(column):
        _check_reference(foreign_key.column)


def _redirect(table: Table, item: Index | UniqueConstraint) -> None:
    unique = not isinstance(item, Index) or bool(item.unique)
    keys = list(item.expressions if isinstance(item, Index) else item.columns)
    encrypted = [column for column in table.c if _searchable(column)]
    for name, option in item.dialect_kwargs.items():
        if name.endswith("_where") and option is not None:
            _check_sql(option, encrypted, "the WHERE of an index")

    if not unique and private.is_from_column_flag(item) and _only_scans(keys[0]):
        table.indexes.discard(item)
        return
    moved = [_sibling_key(table, key, unique, encrypted) for key in keys]
    if all(new is old for new, old in zip(moved, keys, strict=True)):
        return
    own = _index_behind(keys[0], unique) if private.is_from_column_flag(item) else None
    if own and (own.unique or not unique):
        # The sibling's own B-tree already does this.
        table.indexes.discard(item)
        table.constraints.discard(item)
    else:
        private.replace_columns(item, moved, table)


def _only_scans(key: Any) -> bool:
    """Tells whether a column is searched by `Scan()`, with no sibling that a B-tree would serve."""
    found = _searchable(key)
    return bool(found and found.scan and not (found.order or found.buckets or found.equality))


def _sibling_key(table: Table, key: Any, unique: bool, encrypted: list[Column[Any]]) -> Any:
    if isinstance(key, UnaryExpression) and key.modifier:
        moved = _sibling_key(table, key.element, unique, encrypted)
        return key if moved is key.element else UnaryExpression(moved, modifier=key.modifier)
    if caseless := caseless_index(key, unique, encrypted):
        return table.c[caseless.column]
    if _searchable(key):
        # The sibling is missing only where the table is being refused for that.
        return table.c.get(_index_behind(key, unique).column, key)
    if not isinstance(key, Column):
        _check_sql(key, encrypted, "an index on an expression")
    return key


def _index_behind(key: Any, unique: bool) -> Terms:
    column = getattr(key, "element", key)
    searchable = column.type.searchable
    index: Terms | None = (
        searchable.uniqueness
        if unique
        else searchable.order or searchable.buckets or searchable.equality
    )
    if index is None:
        needed = _FOR_UNIQUENESS if unique else "one, or Scan() to let index=True build none"
        raise SchemaError(
            f"{column} is encrypted, so a {'unique constraint' if unique else 'B-tree'} needs a"
            f" {'full-width ' if unique else ''}blind or range index to act on: declare {needed}"
        )
    return index


def _check_sql(
    sql: Any, encrypted: list[Column[Any]], where: str, hint: str = "do it in Python"
) -> None:
    """Refuses SQL in the schema that does more with an encrypted column than test it for NULL."""
    for column in encrypted:
        if _reads(sql, column):
            raise SchemaError(
                f"{column} is encrypted, so {where} would see only ciphertext; {hint}"
            )


def _reads(sql: Any, column: Column[Any]) -> bool:
    if isinstance(sql, (str, TextClause)):
        found = occurrences(sql if isinstance(sql, str) else sql.text, column.name)
        after = (" ".join(word.keyword for word in words_of(rest)[:3]) for _, rest in found)
        return not all(words.startswith(("IS NULL", "IS NOT NULL")) for words in after)
    if isinstance(sql, BinaryExpression) and isinstance(sql.right, Null):
        return sql.operator not in (operators.is_, operators.is_not)
    if not isinstance(sql, visitors.Visitable):
        return False
    if getattr(sql, "__visit_name__", None) == "column":
        return bool(sql.name == column.name)  # type: ignore[attr-defined]
    return any(_reads(child, column) for child in sql.get_children())  # type: ignore[attr-defined]


def caseless_index(key: Any, unique: bool, encrypted: Sequence[Column[Any]]) -> Terms | None:
    """Gives the index that takes the place of `key` if that is `lower()` of an encrypted column."""
    name = _lowered_name(key)
    column: Any = next((column for column in encrypted if column.name == name), None)
    if column is None:
        return None
    for index in column.type.searchable.caseless:
        if index.wide or not unique:
            return index  # type: ignore[no-any-return]
    raise SchemaError(
        f"{column} is encrypted, so an index on lower() needs a sibling that ignores letter case:"
        f" declare BlindIndex({'bits=256, ' if unique else ''}transform=transforms.casefold)"
    )


def _lowered_name(key: Any) -> str | None:
    match key:
        case Label():
            return _lowered_name(key.element)
        case TextClause():
            words = words_of(key.text)
            is_call = [word.keyword for word in words[:2] + words[3:]] == ["LOWER", "(", ")"]
            return words[2].text if is_call and words[2].kind != "string" else None
        case Function() if key.name.lower() == "lower" and len(key.clauses) == 1:
            (argument,) = key.clauses
            return argument.name if isinstance(argument, ColumnClause) else None
    return None
