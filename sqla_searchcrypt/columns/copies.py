"""What a column keeps of its original when it is copied into another table, as for a history."""

from __future__ import annotations

from copy import copy
from typing import Any

from sqlalchemy import Column, Table

from sqla_searchcrypt.columns.compound import CompoundIndex
from sqla_searchcrypt.columns.indexes import BlindIndex
from sqla_searchcrypt.fields.copied_field import CopiedField
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.fingerprints import index_name
from sqla_searchcrypt.sql.compat.schema import ddl_after_create
from sqla_searchcrypt.sql_words import inserts_into, program_words


def note_origin(type_: Any, table: Table) -> None:
    """Records the column that a type was copied from, while the type still names that column."""
    source = getattr(type_.column, "table", None)
    if source is table:
        return  # it is being bound again
    # Migrations copy a table into a MetaData of their own, and mean the same table.
    is_copy = source is not None and source.metadata is table.metadata
    type_.origin = type_.column if is_copy else None


def is_edited_copy(table: Table) -> bool:
    """Tells whether a tool has renamed a sibling's B-tree, or made it non-unique, after copying."""
    if all(getattr(column.type, "origin", None) is None for column in table.c):
        return False
    trees = {tree.info.get("searchcrypt_sibling"): tree for tree in table.indexes}
    return any(
        (tree.name, bool(tree.unique)) != (index_name(table.name, index), bool(index.unique))
        for column in table.c
        if (index := column.info.get("searchcrypt_terms")) and (tree := trees.get(column.name))
    )


def drop_uniqueness(column: Column[Any]) -> None:
    """Makes a copy's blind indexes non-unique, if a tool has set `unique = False` on the copy."""
    origin = column.type.origin  # type: ignore[attr-defined]
    if origin is not None and origin.unique and column.unique is False:
        for declaration in column.constraints:
            if isinstance(declaration, BlindIndex):
                declaration.unique = False


def compound_for_copy(
    sibling: Column[Any], declaration: CompoundIndex, index: Any
) -> tuple[CompoundIndex, list[str]]:
    """Returns a compound index's declaration and its members' keys, for a copied `sibling`."""
    by_name = {column.name: column for column in sibling.table.c}
    members = [by_name.get(field.column) for field in index.fields]
    is_copy = any(getattr(member.type, "origin", None) is not None for member in by_name.values())
    if is_copy and sibling.unique is False:
        declaration = copy(declaration)
        declaration.unique = False
    named = zip(members, index.fields, strict=True)
    return declaration, [field.column if member is None else member.key for member, field in named]


def as_copied(field: Field, type_: Any, table: Table) -> Field:
    """Gives a copied column its original's keys if a trigger fills it with the original's cells."""
    if type_.key_name is not None or not is_filled_by_trigger(table, type_.origin):
        return field
    type_.key_name = type_.origin.type.searchable.field.key_name
    return CopiedField(field, type_.key_name)


def is_filled_by_trigger(table: Table, origin: Column[Any] | None) -> bool:
    """Tells whether the original has a trigger that copies its cells, as they are, to `table`."""
    statements = [] if origin is None else ddl_after_create(origin.table)
    return any(
        "TRIGGER" in sql.upper() and inserts_into(program_words(sql), table.name)
        for sql in statements
    )
