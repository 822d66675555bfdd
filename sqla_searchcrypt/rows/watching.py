"""Chooses the cells that must come through a rewrite unchanged."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, Table

from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.field import bound_columns
from sqla_searchcrypt.rows.catalogue import StoredColumn, Unheld, can_roll_back
from sqla_searchcrypt.rows.ciphertexts import may_be_ciphertext, sample
from sqla_searchcrypt.rows.stored import Named, name_of
from sqla_searchcrypt.sql.types.bound_columns import bound_fields
from sqla_searchcrypt.sql.types.id_pairs import nonced_ids
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType


@dataclass
class Watched:
    """The columns that a rewrite does not write, and that no trigger may change meanwhile.

    A trigger may still set a plain column, such as `updated_at`. A migration has no model to say
    which columns are encrypted, so the `suspects` are watched wherever they hold a ciphertext.
    """

    names: list[str] = field(default_factory=list)
    suspects: list[StoredColumn] = field(default_factory=list)

    @classmethod
    def of(
        cls, table: Table, found: list[StoredColumn], reads: Sequence[Named], writes: list[str]
    ) -> Watched:
        needed = {*map(name_of, reads), *(c.name for c in table.c if _is_protected(c))}
        needed.update(bound_columns(bound_fields(table).values()))
        others = [c for c in found if c.name not in writes]
        return cls(
            [c.name for c in others if c.name in needed],
            [c for c in others if c.name not in needed and (c.is_binary or c.is_text)],
        )


def _is_protected(declared: Any) -> bool:
    has_our_type = isinstance(declared.type, (CiphertextType, IdType))
    return has_our_type or bool(terms_of(declared) or nonced_ids(declared))


def refuse_what_cannot_be_undone(
    connection: Connection, table: Table, writes: list[str], watched: Watched, unheld: list[Unheld]
) -> None:
    """MyISAM and Aria keep a damaged value, so there reading it back comes too late."""
    if not any(trigger.definition for trigger in unheld) or can_roll_back(connection, table):
        return
    schema = connection.schema_for_object(table)
    encrypted = [
        suspect.name
        for suspect in watched.suspects
        if any(map(may_be_ciphertext, sample(connection, table.name, schema, suspect.name)))
    ]
    for name in (*writes, *watched.names, *encrypted):
        assignment = re.compile(rf"(?i)\bnew\W+{re.escape(name)}[`\"\s]*:?=")
        for trigger in (found for found in unheld if assignment.search(found.definition)):
            raise SchemaError(
                f"{table.fullname}.{name}: the trigger {trigger.name} may change this column, and"
                f" the table's engine cannot roll that back; {trigger.way_out}"
            )
