"""Turns a column that is declared with `Staged` into the columns that its stage writes.

The application uses one of them under the declared key. The other is hidden, as a sibling is.
"""

from __future__ import annotations

import copy
from collections.abc import Collection
from typing import Any

from sqlalchemy import Column, String, Table, Text
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.indexes import BlindIndex, Declaration
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.types.stages import STAGE_KEY, STAGES, Stage, stage_of, visible_column

_HIDDEN = "searchcrypt_hidden_column"
# PostgreSQL would cut a longer name silently.
_MAX_NAME_BYTES = 63


class Staged(Declaration):
    """Encrypts a column of a table that stays in use, over four releases.

    `stage` is "write", "read", "only" and "done" in turn. For each, generate a revision, migrate,
    and then deploy. For example::

        email = mapped_column(EncryptedString(60), BlindIndex(unique=True), Staged("write"))
    """

    def __init__(self, stage: str) -> None:
        super().__init__()
        if stage not in STAGES:
            raise SchemaError('Staged takes "write", "read", "only" or "done"')
        self.stage = stage

    def arguments(self) -> dict[str, Any]:
        return {"stage": self.stage}


def apply_stage(column: Column[Any], table: Table) -> None:
    """Gives a staged column its stage's name and type, just before it joins its table."""
    declared = {item for item in column.constraints if isinstance(item, Staged)}
    if not declared or not isinstance(column.type, Encrypted):
        return
    column.constraints -= declared
    name, word = column.name, max(declared, key=lambda item: item.position).stage
    stored_name, info = f"{name}_encrypted", {STAGE_KEY: Stage(word, name)}
    if len(stored_name.encode()) > _MAX_NAME_BYTES:
        raise SchemaError(f"{table.name}.{name}: Staged needs {stored_name}, too long a name")
    type_ = copy.copy(column.type)
    type_.key_name = type_.key_name or (table.name, name)
    if word == "write":
        indexes = {item for item in column.constraints if isinstance(item, Declaration)}
        column.constraints -= indexes
        column.info[_HIDDEN] = private.SiblingColumn(stored_name, type_, *indexes, info=info)
        if any(isinstance(index, BlindIndex) and index.unique for index in indexes):
            column.unique = True
        private.set_type(column, _plain_type(type_))
    else:
        column.name, column.type = stored_name, type_
        column.info.update(info)
        if word == "read":
            key = f"{column.key}_plain"
            column.info[_HIDDEN] = private.SiblingColumn(name, _plain_type(type_), key=key)
    private.forget_type(column)


def _plain_type(type_: Encrypted) -> TypeEngine[Any]:
    plain = type_.plain_type
    if type(plain) is String and plain.length is None:
        return plain.with_variant(Text(), "mysql", "mariadb")  # whose VARCHAR needs a length
    return plain  # No copy, since `as_mutable` knows its columns by this very object.


def add_hidden_columns(table: Table, compound_members: Collection[str]) -> None:
    """Appends the second column of each staged one, and refuses what the stages do not support."""
    for column in list(table.c):
        if (hidden := column.info.pop(_HIDDEN, None)) is not None:
            if hidden.key in table.c or hidden.name in {other.name for other in table.c}:
                raise SchemaError(f"{column}: Staged needs the name {hidden.key}, which is taken")
            table.append_column(hidden)
    for column in table.c:
        if (stage := stage_of(column)) and visible_column(column).key in compound_members:
            raise SchemaError(
                f"{table.name}.{stage.plain_name} is Staged, so it cannot be in a CompoundIndex"
                " yet; add that index once Staged is removed"
            )
