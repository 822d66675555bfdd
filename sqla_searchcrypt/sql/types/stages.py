"""What statements and migrations know of a column that is being encrypted while it is in use."""

from __future__ import annotations

from typing import Any, NamedTuple

from sqlalchemy import Column

from sqla_searchcrypt.sql.compat.private import SiblingColumn
from sqla_searchcrypt.sql.types.protected import CiphertextType

STAGES = ("write", "read", "only", "done")
STAGE_KEY = "searchcrypt_stage"
"""The key of the `Stage` in the encrypted column's `info`."""


class Stage(NamedTuple):
    word: str
    plain_name: str
    """The name of the plain column, by which the application knows the value."""


def stage_of(column: Any) -> Stage | None:
    """Returns the stage of an encrypted column, or of the one behind an alias's column."""
    type_ = getattr(column, "type", None)
    source = type_.column if isinstance(type_, CiphertextType) else None
    return None if source is None else source.info.get(STAGE_KEY)


def plain_column(encrypted: Any) -> Column[Any] | None:
    """Returns the plain column that is written together with this one, if there is one."""
    stage = stage_of(encrypted)
    if stage is None or stage.word not in ("write", "read"):
        return None
    return next((c for c in encrypted.table.c if c.name == stage.plain_name), None)


def visible_column(column: Column[Any]) -> Column[Any]:
    """Returns the column that the application uses for a hidden one, or any other column itself."""
    for encrypted in column.table.c if isinstance(column, SiblingColumn) else ():
        plain = plain_column(encrypted)
        if plain is not None and (column is plain or column is encrypted):
            return plain if column is encrypted else encrypted
    return column
