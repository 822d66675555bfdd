"""Sees to it that a column which refers to an ExternalUUID holds the same ids."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column, Table, Uuid
from sqlalchemy.orm import Mapper

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.sql.building.bound_types import IdType
from sqla_searchcrypt.sql.compat import private


def share_id_types(table: Table) -> None:
    """`Mapped[UUID]` and SQLModel give a foreign key a plain Uuid, which would store the UUID."""
    for foreign_key in table.foreign_keys:
        _share(private.resolved_target(foreign_key), foreign_key.parent)
    for column in table.c:
        _pass_on(column)


def _pass_on(column: Column[Any]) -> None:
    for foreign_key in private.references_to(column) if isinstance(column.type, IdType) else ():
        _share(column, foreign_key.parent)


def _share(target: Column[Any] | None, column: Column[Any]) -> None:
    is_plain_uuid = isinstance(column.type, Uuid) and column.type.as_uuid
    if target is not None and isinstance(target.type, IdType) and is_plain_uuid:
        column.type = target.type
        private.forget_type(column)
        _pass_on(column)


def check_relationships(mapper: Mapper[Any], class_: type) -> None:
    """A flush copies the UUID that Python sees from one side to the other."""
    for relationship in mapper.relationships:
        pairs = [*relationship.synchronize_pairs, *(relationship.secondary_synchronize_pairs or ())]
        for source, copy in pairs:
            if isinstance(source.type, IdType) and not isinstance(copy.type, IdType):
                raise SchemaError(
                    f"{copy} refers to the ExternalUUID {source}, so it cannot have another type:"
                    " give it a ForeignKey and no type, or ExternalUUID()"
                )
