"""What the models protect, table by table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import Column, Connection, MetaData, Table, inspect
from sqlalchemy.orm import Mapper

from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.id_field import IdField
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.types.id_pairs import nonced_ids
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType


@dataclass(frozen=True)
class Protected:
    """A table with its encrypted columns, their indexes, and its id columns by name."""

    table: Table
    fields: list[Field]
    indexes: list[Terms]
    ids: dict[str, IdField]
    schema: str | None = None
    """The schema that was chosen for a table whose model names none."""

    @property
    def name(self) -> str:
        return f"{self.schema}.{self.table.name}" if self.schema else self.table.fullname

    def label(self, column: str) -> str:
        return f"{self.name}.{column}"


def in_schemas(
    connection: Connection, models: Iterable[Protected], schemas: Sequence[str]
) -> Iterator[Protected]:
    """Yields a model that names no schema once for each of `schemas`, and sets `connection`."""
    for model in models:
        if model.table.schema or not schemas:
            yield model
            continue
        for schema in dict.fromkeys(schemas):
            connection.execution_options(schema_translate_map={None: schema})
            yield replace(model, schema=schema)


def protected_tables(models: Any) -> list[Protected]:
    """Lists the protected tables of a base, a MetaData, a mapped class, a Table, or a list of
    these.
    """
    found = [_protected(table) for table in dict.fromkeys(_tables(models))]
    if not any(table.fields or table.ids for table in found):
        raise SchemaError(
            "the models have no encrypted column and no ExternalUUID; import the modules that"
            " declare them"
        )
    return [table for table in found if table.fields or table.ids]


def _tables(models: Any) -> list[Table]:
    if isinstance(models, (list, tuple)):
        return [table for item in models for table in _tables(item)]
    if isinstance(models, Table):
        return [models]
    mapper: Any = inspect(models, raiseerr=False)
    if isinstance(mapper, Mapper):
        return [table for table in mapper.tables if isinstance(table, Table)]
    metadata = getattr(models, "metadata", models)
    if not isinstance(metadata, MetaData):
        raise SchemaError(
            "the models must be a declarative base, a MetaData, a mapped class or a Table,"
            f" not {type(models).__name__}"
        )
    return list(metadata.tables.values())


def _protected(table: Table) -> Protected:
    return Protected(
        table,
        fields=[c.type.searchable.field for c in table.c if isinstance(c.type, CiphertextType)],
        indexes=[index for column in table.c if (index := terms_of(column))],
        ids={column.name: ids for column in table.c if (ids := _ids_of(column))},
    )


def _ids_of(column: Column[Any]) -> IdField | None:
    return column.type.ids if isinstance(column.type, IdType) else nonced_ids(column)
