"""Adds and drops the triggers of a value that is kept both in plaintext and encrypted.

A trigger cannot encrypt, but it can notice a write that changes only the plaintext.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from hashlib import sha256
from typing import Any

from alembic.operations import ops

from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate import ddl, schema_map
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.backends.trigger import PREFIX, Trigger
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.migrate.stopping import print_notice

# MySQL takes no longer message.
_MESSAGE_LENGTH = 128


class CopyTriggers:
    """The triggers of the column `plain`, whose encrypted copy is `field`."""

    def __init__(self, step: Step, plain: str, field: Field) -> None:
        self._step, self._backend = step, backend_of(step.context.dialect)
        self._names, self._field = (plain, field.column), field
        self._plain, self._cell = (ddl.quoted(step, name) for name in self._names)

    def existing(self) -> list[str]:
        return _triggers_of(self._step, self._names)

    def set(self, triggers: Sequence[Trigger]) -> None:
        """Makes these the only ones. The new come first, so that no write passes unseen."""
        existing = self.existing()
        for trigger in triggers:
            if trigger.name not in existing:
                self._backend.create_trigger(self._step, trigger)
        for name in sorted(set(existing) - {trigger.name for trigger in triggers}):
            self._backend.drop_trigger(self._step, name)

    def rejecting(self, *, is_converted: bool = False) -> list[Trigger]:
        """Returns the triggers that reject a write which the encrypted column would miss.

        A value that `is_converted` may rightly become NULL.
        """
        if is_converted:
            update = f"{self._is_outdated()} AND NEW.{self._cell} IS NOT NULL"
            return [self._rejection("update", "UPDATE", update)]
        insert = f"NEW.{self._cell} IS NULL AND {self._has_plaintext()}"
        is_emptied = f"{self._backend.changed(self._plain)} AND {insert}"
        update = f"({self._is_outdated()} AND {self._has_value()} OR {is_emptied})"
        return [
            self._rejection("update", "UPDATE", update),
            self._rejection("insert", "INSERT", insert),
        ]

    def clearing(self, indexes: Sequence[Terms]) -> list[Trigger]:
        """Returns the trigger that removes an outdated ciphertext, which a copy will replace."""
        cleared = [self._cell, *(ddl.quoted(self._step, index.column) for index in indexes)]
        condition = f"NEW.{self._cell} IS NOT NULL AND {self._is_outdated()}"
        return [Trigger(self._name("clear"), "UPDATE", condition, clears=cleared)]

    def retiring(self) -> Trigger:
        """Returns the trigger that keeps a write from passing because it equals stale plaintext."""
        changed = self._backend.changed
        if self._backend.has_column_triggers:
            condition = f"NOT {changed(self._cell)} AND {self._has_value()}"
            return replace(self._rejection("assign", "UPDATE", condition), of=self._plain)
        condition = f"{changed(self._cell)} AND NOT {changed(self._plain)}"
        return Trigger(self._name("stale"), "UPDATE", condition, clears=[self._plain])

    def _is_outdated(self) -> str:
        """Returns SQL for whether the ciphertext has missed a change, or lost its row's binding."""
        bound = (ddl.quoted(self._step, name) for name in self._field.row_columns)
        changes = " OR ".join(map(self._backend.changed, (self._plain, *bound)))
        return f"({changes}) AND NOT {self._backend.changed(self._cell)}"

    def _has_value(self) -> str:
        return f"(NEW.{self._cell} IS NOT NULL OR {self._has_plaintext()})"

    def _has_plaintext(self) -> str:
        if self._field.codec.kind == "json":  # a plain column stores None as JSON's null
            return f"coalesce({self._backend.as_text(f'NEW.{self._plain}')}, 'null') <> 'null'"
        return f"NEW.{self._plain} IS NOT NULL"

    def _rejection(self, purpose: str, event: str, condition: str) -> Trigger:
        plain, cell = self._names
        message = f"{self._step.table}.{plain} is being encrypted: a write must set {cell} too"
        literal = ddl.string_literal(self._step, message[:_MESSAGE_LENGTH])
        return Trigger(self._name(purpose), event, condition, literal)

    def _name(self, purpose: str) -> str:
        return PREFIX + "_".join([purpose, *map(_digest, (self._step.table, *self._names))])


def drop_triggers(step: Step, column: str) -> bool:
    """Drops the triggers that name a column, and tells whether there were any."""
    names = [] if step.is_offline else _triggers_of(step, [column])
    for name in names:
        backend_of(step.context.dialect).drop_trigger(step, name)
    return bool(names)


def before_operation(context: Any, operation: Any) -> None:
    """Drops a column's triggers before Alembic drops or renames it, or they would break writes."""
    is_renamed = isinstance(operation, ops.AlterColumnOp) and operation.modify_name
    if is_renamed or isinstance(operation, ops.DropColumnOp):
        table, column = operation.table_name, operation.column_name
        schema = schema_map.translated(context.bind, operation.schema)
        step = Step(context, table, schema, operation.schema, f"{table}.{column}")
        if drop_triggers(step, column) and is_renamed:
            print_notice(f"warning: {table}.{column}: writes that miss its copy now go unnoticed")


def _triggers_of(step: Step, columns: Collection[str]) -> list[str]:
    digests = set(map(_digest, columns))
    found = backend_of(step.context.dialect).trigger_names(step)
    return [
        name for name in found if name.startswith(PREFIX) and digests <= {*name.split("_")[-2:]}
    ]


def _digest(name: str) -> str:
    return sha256(name.encode()).hexdigest()[:8]
