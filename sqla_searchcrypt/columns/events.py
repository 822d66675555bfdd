"""Follows tables and classes as they are declared, and completes those with protected columns."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from typing import Any
from weakref import WeakKeyDictionary

from sqlalchemy import Column, Constraint, Index, Integer, Table, event
from sqlalchemy.exc import NoReferenceError
from sqlalchemy.orm import Mapper

from sqla_searchcrypt.columns.binding import bind, default_to_new_ids
from sqla_searchcrypt.columns.ciphertext_check import add_checks, remove_checks
from sqla_searchcrypt.columns.collations import warn_of_lost_collations
from sqla_searchcrypt.columns.compound import CompoundIndex
from sqla_searchcrypt.columns.constraints import check_references, settle_constraints
from sqla_searchcrypt.columns.copies import is_edited_copy
from sqla_searchcrypt.columns.members import properties
from sqla_searchcrypt.columns.mutables import track_plain_types
from sqla_searchcrypt.columns.nonces import NoncedUUID
from sqla_searchcrypt.columns.problems import Problems
from sqla_searchcrypt.columns.references import (
    check_relationships,
    match_existing_keys,
    refresh_attributes,
    share_id_types,
)
from sqla_searchcrypt.columns.siblings import add_compound, add_siblings, note_reflected
from sqla_searchcrypt.columns.staged import add_hidden_columns, apply_stage
from sqla_searchcrypt.columns.unique_keys import hide_unique_keys, show_unique_keys
from sqla_searchcrypt.columns.unmapped import stand_in_for_siblings
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.id_field import as_uuid
from sqla_searchcrypt.sql import hooks
from sqla_searchcrypt.sql.types.bound_columns import bound_fields, columns_of
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType

# Tables that are being built or completed, with the compound indexes that wait for their columns.
# Siblings are added last, so that the declared columns keep their positions.
_unfinished: WeakKeyDictionary[Table, list[CompoundIndex]] = WeakKeyDictionary()
# What is wrong with the tables that are being built. It is reported once each is whole.
_problems: WeakKeyDictionary[Table, Problems] = WeakKeyDictionary()


def _complete(table: Table, compounds: list[tuple[CompoundIndex, list[str]]]) -> None:
    problems = _problems.pop(table, None) or Problems()
    if not problems.messages:
        with problems.noting():
            add_hidden_columns(table, [key for _, keys in compounds for key in keys])
    with problems.noting():
        check_references(table)
    if not problems.messages:
        with problems.noting():
            share_id_types(table)
    protected = [c for c in table.c if isinstance(c.type, (CiphertextType, IdType))]
    if not protected and not compounds:
        return problems.report()
    _unfinished[table] = []
    try:
        hide_unique_keys(table)
        for field in bound_fields(table).values():
            with problems.noting():
                _keep_owners_ids_unique(field, columns_of(field, table))
        for column in protected if is_edited_copy(table) else ():
            bind(column, table)
        for column in protected:
            default_to_new_ids(column)
        unbound = {c.key for c in protected if getattr(c.type, "bound", True) is None}
        with problems.noting():
            add_siblings(table)
        for declaration, keys in compounds:
            if unbound.isdisjoint(keys):
                with problems.noting():
                    add_compound(table, declaration, keys)
        with problems.noting():
            settle_constraints(table)
        problems.report()
        show_unique_keys(table)
    finally:
        del _unfinished[table]


def _keep_owners_ids_unique(field: Field, columns: list[Column[Any]]) -> None:
    """Keeps a new SQLite table from giving a deleted owner's id, and so its key, to another."""
    for column in (c for c in columns if field.owner and c.name == field.owner.column):
        candidates = [column]
        with suppress(NoReferenceError):
            candidates += [key.column for key in column.foreign_keys]
        for key in candidates:
            is_whole_key = key.primary_key and len(key.table.primary_key) == 1
            is_generated = key.autoincrement is not False and not key.foreign_keys
            is_open = "sqlite_autoincrement" not in set(key.table.dialect_kwargs)
            if is_whole_key and is_generated and is_open and isinstance(key.type, Integer):
                key.table.dialect_kwargs["sqlite_autoincrement"] = True


def _before_table(table: Table, metadata: Any) -> None:
    _unfinished[table] = []
    _problems[table] = Problems()


def _after_table(table: Table, metadata: Any) -> None:
    _complete(table, [(index, list(index.columns)) for index in _unfinished.pop(table, [])])


def _before_column(column: Column[Any], table: Table) -> None:
    # Before, so that a foreign key which takes this column's type takes its keys too.
    with _problems[table].noting() if table in _problems else nullcontext():
        apply_stage(column, table)
        if bind(column, table):
            hooks.install()


def _after_item(item: Any, parent: Any) -> None:
    table = getattr(parent, "table", None) if isinstance(parent, Column) else parent
    if not isinstance(table, Table):
        return
    compounds = [item] if isinstance(item, CompoundIndex) else []
    if table in _unfinished:
        _unfinished[table] += compounds
    else:
        _complete(table, [(index, list(index.columns)) for index in compounds])


def _after_mapper(mapper: Mapper[Any], class_: type) -> None:
    attributes = {
        name: value for base in class_.__mro__[::-1] for name, value in vars(base).items()
    }
    problems = Problems()
    for declaration in attributes.values():
        if isinstance(declaration, (CompoundIndex, NoncedUUID)):
            with problems.noting():
                _attach(declaration, mapper)
    problems.report()
    stand_in_for_siblings(mapper, class_)


def _attach(declaration: CompoundIndex | NoncedUUID, mapper: Mapper[Any]) -> None:
    columns: list[Any] = [prop.columns[0] for prop in properties(mapper, declaration.columns)]
    if isinstance(declaration, NoncedUUID):
        declaration.attach(*columns)
    else:
        keys = [c.key if c.table is columns[0].table else str(c) for c in columns]
        _complete(columns[0].table, [(declaration, keys)])


def _take_text_ids(mapper: Mapper[Any], class_: type) -> None:
    """Converts ids that are assigned as text, so that the identity map always holds UUIDs."""
    for prop in mapper.column_attrs:
        if isinstance(prop.columns[0].type, IdType):
            attribute = getattr(class_, prop.key)
            event.listen(attribute, "set", lambda _, value, *rest: as_uuid(value), retval=True)


def listen() -> None:
    for complete in (refresh_attributes, check_relationships, track_plain_types, _take_text_ids):
        event.listen(Mapper, "mapper_configured", complete)
    event.listen(Mapper, "mapper_configured", stand_in_for_siblings)
    event.listen(Table, "before_create", match_existing_keys)
    event.listen(Table, "before_create", add_checks)
    event.listen(Table, "before_create", warn_of_lost_collations)
    event.listen(Table, "after_create", remove_checks)
    event.listen(Table, "column_reflect", note_reflected)
    event.listen(Table, "before_parent_attach", _before_table)
    event.listen(Table, "after_parent_attach", _after_table)
    event.listen(Column, "before_parent_attach", _before_column)
    for kind in (Column, Constraint, Index, CompoundIndex):
        event.listen(kind, "after_parent_attach", _after_item)
    event.listen(Mapper, "after_mapper_constructed", _after_mapper)
