"""Chooses the cells that a rewrite must leave alone, and reads rows back before they commit.

A trigger can change any cell of the row, and a lax server can cut a value short. Neither raises
an error, and a ciphertext that differs by one byte never decrypts again.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, Select, Table, case, column, func
from sqlalchemy.types import NullType

from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.errors import SchemaError, SearchCryptError
from sqla_searchcrypt.fields.field import bound_columns
from sqla_searchcrypt.rows.backends import backend_of
from sqla_searchcrypt.rows.backends.base import ActiveTrigger, StoredColumn
from sqla_searchcrypt.rows.ciphertexts import TEXT_STARTS, may_be_ciphertext, sample
from sqla_searchcrypt.rows.stored import Key, Named, StoredTable, Values, name_of, type_of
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
    connection: Connection,
    table: Table,
    writes: list[str],
    watched: Watched,
    triggers: list[ActiveTrigger],
) -> None:
    """Refuses a rewrite that a trigger may damage, on an engine such as MyISAM with no rollback."""
    if not any(trigger.definition for trigger in triggers) or backend_of(connection).can_roll_back(
        table
    ):
        return
    schema = connection.schema_for_object(table)
    encrypted = [
        suspect.name
        for suspect in watched.suspects
        if any(map(may_be_ciphertext, sample(connection, table.name, schema, suspect.name)))
    ]
    for name in (*writes, *watched.names, *encrypted):
        assignment = re.compile(rf"(?i)\bnew\W+{re.escape(name)}[`\"\s]*:?=")
        for trigger in (found for found in triggers if assignment.search(found.definition)):
            raise SchemaError(
                f"{table.fullname}.{name}: the trigger {trigger.name} may change this column, and"
                f" the table's engine cannot roll that back; {trigger.hint}"
            )


class Verifier:
    def __init__(
        self,
        stored: StoredTable,
        writes: Sequence[Named],
        watched: Watched,
        triggers: list[ActiveTrigger],
    ) -> None:
        self._stored = stored
        self._triggers = triggers
        self._watched = watched
        # A typed column may give back another spelling of its value, so its writer compares it.
        self._written = {
            n: name_of(write)
            for n, write in enumerate(writes)
            if isinstance(type_of(write), NullType)
        }
        cells = [_if_ciphertext(suspect) for suspect in watched.suspects]
        # Without the rewrite's own condition, which a row may stop meeting once it is written.
        self._before = stored.select(watched.names, everywhere=True).add_columns(*cells)
        self._after = self._before.add_columns(*map(column, self._written.values()))

    @contextmanager
    def verifying(self, rows: Mapping[Key, Sequence[Any]]) -> Iterator[None]:
        """Raises unless the block stores the values `rows` and leaves the watched cells alone."""
        watched, keys = self._watched, list(rows)
        others = [*watched.names, *(suspect.name for suspect in watched.suspects)]
        before = self._read(self._before, keys) if others else dict.fromkeys(keys, ())
        yield
        after = self._read(self._after, keys)
        names = [*others, *self._written.values()]
        for key, new in rows.items():
            if key not in after:
                raise self._failure(self._stored.key[0].name)
            expected = (*before[key], *[new[n] for n in self._written])
            if expected == after[key]:
                continue
            for n, (name, was, now) in enumerate(zip(names, expected, after[key], strict=True)):
                is_suspect = len(watched.names) <= n < len(others)
                # NaN is not equal to itself.
                differs = was != now and repr(was) != repr(now)
                if differs and (not is_suspect or may_be_ciphertext(was)):
                    raise self._failure(name)

    def _read(self, statement: Select[Any], keys: list[Key]) -> dict[Key, Values]:
        # A plain read could show an old snapshot. These rows are ours already, and MySQL must
        # not wait for others that its scan passes over.
        return self._stored.lock(statement, keys, wait=False)

    def _failure(self, name: str) -> SearchCryptError:
        advice = "check the column's type and length, and the table's triggers"
        if self._triggers:
            advice = "; ".join(f"{found.problem}; {found.hint}" for found in self._triggers)
        elif hint := self._stored.backend.hidden_trigger_hint:
            advice += f". If it is a trigger, then {hint}"
        return SearchCryptError(
            f"{self._stored.label}.{name}: the database changed a value as its row was rewritten,"
            f" so the batch was rolled back: {advice}"
        )


def _if_ciphertext(suspect: StoredColumn) -> Any:
    """Leaves most plain values on the server, since they may be large."""
    cell: Any = column(suspect.name)
    if suspect.is_binary:
        return case((func.substr(cell, 1, 1) == b"\x01", cell))
    return case((func.substr(cell, 1, 5).in_(TEXT_STARTS), cell))
