"""A table's encrypted columns and their indexes, as a model or a script declares them."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Column, MetaData, Table
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.compound import CompoundIndex
from sqla_searchcrypt.columns.indexes import ColumnIndex
from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private

Declaration = ColumnIndex | CompoundIndex
Members = Mapping[str, TypeEngine[Any]]


def attached(table: str, column: Column[Any]) -> Column[Any]:
    """Copies a script's column into a table of its own, which gives it its keys and indexes."""
    own = private.unattached(column)
    needed = row_columns(own.type) if isinstance(own.type, Encrypted) else ()
    Table(table, MetaData(), own, *(Column(name) for name in needed if name != own.name))
    return own


def row_columns(type_: Encrypted) -> list[str]:
    """Lists the plain columns without which a type's cells do not open."""
    return list(dict.fromkeys([*type_.bind_to, *(type_.owner or ())[1:]]))


def encrypted_type(column: Column[Any]) -> Encrypted:
    if not isinstance(column.type, Encrypted):
        raise SchemaError(f"{column} must be given with an Encrypted type here")
    return column.type


def format_of(type_: Encrypted, *, with_owner: bool = True) -> tuple[Any, ...]:
    """Returns the settings that a type's ciphertexts depend on."""
    field = type_.searchable.field
    padding = [field.pad] if field.pad else []
    owner = [type_.owner] if type_.owner and with_owner else []
    return type_.backend, field.key_name, field.codec.kind, *field.bind_to, *padding, *owner


def indexes_of(column: Column[Any]) -> tuple[Terms, ...]:
    return column.type.searchable.indexes if isinstance(column.type, Encrypted) else ()


def index_on(table: str, declaration: Declaration, members: Members) -> Terms:
    columns = {name: attached(table, Column(name, type_)) for name, type_ in members.items()}
    return declaration.terms_on(table, columns)


def member_names(index: Terms) -> list[str]:
    return [member.column for member in index.fields]


@dataclass
class Layout:
    table: str
    types: dict[str, Encrypted] = field(default_factory=dict)
    """The encrypted types, by column name."""
    indexes: dict[str, Terms] = field(default_factory=dict)
    """The indexes, by sibling name."""

    @classmethod
    def of(cls, table: Table) -> Layout:
        types = {c.name: c.type for c in table.c if isinstance(c.type, Encrypted)}
        own = [index for type_ in types.values() for index in type_.searchable.indexes]
        every = [*own, *filter(None, map(terms_of, table.c))]
        return cls(table.name, types, {index.column: index for index in every})

    def field_of(self, name: str) -> Field:
        return self.types[name].searchable.field

    def own_indexes(self, name: str) -> list[Terms]:
        """Lists a column's indexes, without the compound indexes that it is a member of."""
        return [index for index in self.indexes.values() if member_names(index) == [name]]

    def members(self, index: Terms) -> dict[str, Encrypted]:
        return {name: self.types[name] for name in member_names(index)}

    def put(self, column: Column[Any]) -> None:
        """Takes in an attached column, in place of any of its name."""
        self.remove(column.name)
        if isinstance(column.type, Encrypted):
            self.types[column.name] = column.type
            self.indexes.update((index.column, index) for index in indexes_of(column))

    def remove(self, name: str) -> None:
        self.types.pop(name, None)
        self.indexes = {
            sibling: index
            for sibling, index in self.indexes.items()
            if sibling != name and member_names(index) != [name]
        }

    def renamed(self, table: str, names: Mapping[str, str], *, siblings_follow: bool) -> Layout:
        """Gives the layout under new names and the same keys. Only default sibling names follow."""
        result, fields = Layout(table), {}
        for old, type_ in self.types.items():
            pinned, new = copy.copy(type_), names.get(old, old)
            pinned.key_name = self.field_of(old).key_name
            pinned.bind_to = tuple(names.get(name, name) for name in type_.bind_to)
            if type_.owner:
                pinned.owner = type_.owner[0], names.get(type_.owner[1], type_.owner[1])
            result.types[new] = encrypted_type(attached(table, Column(new, pinned)))
            fields[old] = result.field_of(new)
        for sibling, index in self.indexes.items():
            moved = index.on_fields([fields.get(f.column, f) for f in index.fields])
            follows = siblings_follow and sibling == index.default_column
            moved.column = moved.default_column if follows else names.get(sibling, sibling)
            result.indexes[moved.column] = moved
        return result
