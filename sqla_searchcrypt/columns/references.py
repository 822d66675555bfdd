"""Sees to it that a column which refers to an ExternalUUID holds the same ids."""

from __future__ import annotations

from copy import copy
from typing import Any

from sqlalchemy import Column, Connection, Integer, Table, Uuid, inspect
from sqlalchemy.orm import Mapper

from sqla_searchcrypt.columns.backends import backend_of
from sqla_searchcrypt.columns.types import ExternalUUID
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType


def share_id_types(table: Table) -> None:
    """Gives each foreign key to an ExternalUUID that type. As a Uuid it would store the UUID, and
    as an Integer it would show the id.

    `Mapped[UUID]` and SQLModel declare the former, and sqlacodegen the latter.
    """
    for foreign_key in table.foreign_keys:
        _share(private.resolved_target(foreign_key), foreign_key.parent)
    for column in table.c:
        _pass_on(column)


def _pass_on(column: Column[Any]) -> None:
    for foreign_key in private.references_to(column) if isinstance(column.type, IdType) else ():
        _share(column, foreign_key.parent)


def _share(target: Column[Any] | None, column: Column[Any]) -> None:
    if target is None or not isinstance(target.type, ExternalUUID):
        return
    declared, shared = column.type, target.type
    if isinstance(declared, (CiphertextType, IdType)):
        return
    if isinstance(declared, Integer) and shared.scheme != "uuid7":
        shared = copy(shared)
        shared.declared_type = declared
    elif not (isinstance(declared, Uuid) and declared.as_uuid):
        return
    column.type = shared
    private.forget_type(column)
    for table in column.table.metadata.tables.values():
        for foreign_key in table.foreign_keys:
            if private.resolved_target(foreign_key) is column:
                _share(column, foreign_key.parent)


def match_existing_keys(table: Table, connection: Any, **kw: Any) -> None:
    """Gives a new foreign key the type of its key, which may be older than its ExternalUUID."""
    must_match = backend_of(connection.dialect).needs_matching_key_types
    if not must_match or not isinstance(connection, Connection):
        return
    for key in table.foreign_keys:
        type_ = key.parent.type
        if isinstance(type_, ExternalUUID) and type_.declared_type:
            inspector, parent = inspect(connection), key.column.table
            exists = inspector.has_table(parent.name, parent.schema)
            columns = inspector.get_columns(parent.name, parent.schema) if exists else []
            type_.mysql_type = {c["name"]: c["type"] for c in columns}.get(key.column.name)


def refresh_attributes(mapper: Mapper[Any], class_: type) -> None:
    """Updates the attributes that were used, and so copied their type, before their key existed."""
    for prop in mapper.column_attrs:
        column = prop.columns[0]
        if isinstance(column, Column) and isinstance(column.type, IdType):
            attribute = getattr(class_, prop.key)
            for expression in (attribute.expression, attribute.comparator.__clause_element__()):
                if not isinstance(expression.type, IdType):
                    expression.type = column.type
                    private.forget_type(expression)


def check_relationships(mapper: Mapper[Any], class_: type) -> None:
    """Refuses a relationship whose flush would copy an ExternalUUID into a column of
    another type.
    """
    for relationship in mapper.relationships:
        pairs = [*relationship.synchronize_pairs, *(relationship.secondary_synchronize_pairs or ())]
        for source, other in pairs:
            if isinstance(source.type, IdType) and not isinstance(other.type, IdType):
                raise SchemaError(
                    f"{other} refers to the ExternalUUID {source}, so it cannot have another type:"
                    " give it a ForeignKey to that column, and no type"
                )
