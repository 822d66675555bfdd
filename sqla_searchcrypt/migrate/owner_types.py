"""Gives a script's columns the type of their owners' ids, which the script does not state."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from alembic import op
from sqlalchemy import CHAR, Column, MetaData, Table, Uuid

from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.types.bound_columns import owner_id_type

_UUID_DIGITS = 32


def learn_owner_types(fields: Iterable[Field], stored: Table) -> None:
    """Makes `owners=` get the ids that the application gives it: a UUID, and not its digits."""
    for field in fields:
        if field.owner and field.binding:
            name = field.owner.column
            id_type = partial(owner_id_type, _declaring(stored, name), name)
            field.owner = replace(field.owner, id_type=id_type)
            field.binding = replace(field.binding, owner=field.owner)


def _declaring(stored: Table, name: str) -> Table:
    """Returns a table that has the column's type: the model, or else one from the database."""
    models = op.get_context().opts.get("target_metadata") or []
    for metadata in [models] if isinstance(models, MetaData) else models:
        for model in metadata.tables.values():
            is_same = model.name == stored.name and model.schema in (None, stored.schema)
            if is_same and any(column.name == name for column in model.c):
                return model
    type_ = stored.c[name].type if name in stored.c else None
    if isinstance(type_, CHAR) and type_.length == _UUID_DIGITS:  # as Uuid is stored
        return Table(stored.name, MetaData(), Column(name, Uuid()))
    return stored
