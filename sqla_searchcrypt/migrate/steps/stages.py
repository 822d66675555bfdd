"""Takes a `Staged` column from one stage to the next, or back, while its table is in use.

Each part looks at the database first, so an interrupted step can simply be run again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Column

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import shortened
from sqla_searchcrypt.migrate import ddl, layout
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.checks.key_check import verify_keys
from sqla_searchcrypt.migrate.checks.obstacles import Replacement
from sqla_searchcrypt.migrate.step import TEMPORARY, Step
from sqla_searchcrypt.migrate.steps import preflight
from sqla_searchcrypt.migrate.steps.copy_triggers import CopyTriggers
from sqla_searchcrypt.migrate.steps.filling import Convert, Passes, ValueCopy
from sqla_searchcrypt.migrate.steps.revision import committing
from sqla_searchcrypt.rows import backends as row_backends
from sqla_searchcrypt.sql.compat import private


def staged_index_name(table: str, columns: Sequence[str], unique: bool) -> str:
    """Names the index that stands in for one of the model's, whose own name is still taken."""
    return shortened(f"{'uq' if unique else 'ix'}_{table}_{'_'.join(columns)}_staged")


class StageChange:
    """`column` is the encrypted one, and `indexes` the columns and uniqueness of the model's."""

    def __init__(
        self,
        step: Step,
        column: Column[Any],
        source: str,
        indexes: Sequence[tuple[Sequence[str], bool]],
        convert: Convert | None,
        discard_erased: bool,
    ) -> None:
        self._step, self._backend = step, backend_of(step.context.dialect)
        self._column, self._source, self._convert = column, source, convert
        self._discard_erased = discard_erased
        self._terms = layout.indexes_of(column)
        self._indexes = [(staged_index_name(step.table, *index), *index) for index in indexes]
        self._triggers = CopyTriggers(step, source, layout.encrypted_type(column).searchable.field)

    def run(self, previous: str | None, stage: str) -> None:
        change = {
            (None, "write"): self._add,
            ("write", "read"): self._copy_values,
            ("read", "only"): self._retire,
            ("only", "done"): self._drop,
            ("only", "read"): self._copy_back,
            ("read", "write"): self._relax,
        }.get((previous, stage))
        if change is None:
            raise SchemaError(f"{self._step.description}: {stage!r} cannot follow {previous!r}")
        change()

    def _add(self) -> None:
        step, backend = self._step, self._backend
        preflight.check_filling(step, [self._column.name])
        with committing(step):
            backend.add_checked(step, self._as_nullable(True))
            backend.add_missing(step, map(ddl.sibling, self._terms))
            self._triggers.set(self._triggers.clearing(self._terms))
            for index in self._terms:
                backend.build_index(step, *ddl.btree(step, index))

    def _copy_values(self) -> None:
        step, passes = self._step, self._passes(self._plain(), self._column)
        with committing(step):
            passes.fill(step.connection)
            self._triggers.set(self._triggers.rejecting())
            # No write can miss the ciphertext now. This pass decrypts and compares every row.
            passes.fill(step.connection)
            for index in self._indexes:
                self._backend.build_index(step, *index)
            if not self._column.nullable:
                self._backend.set_nullable(step, self._column)

    def _relax(self) -> None:
        step = self._step
        with committing(step):
            if not self._column.nullable:
                self._backend.set_nullable(step, self._as_nullable(True))
            self._triggers.set(self._triggers.clearing(self._terms))
            existing = {index.name for index in step.reflect().indexes}
            for name in (name for name, _, _ in self._indexes if name in existing):
                self._backend.drop_index(step, name)

    def _retire(self) -> None:
        # A view or trigger that was made since the first stage would read stale values.
        preflight.check_step(self._step, Replacement(self._plain(), None))
        self._triggers.set([*self._triggers.rejecting(), self._triggers.retiring()])

    def _copy_back(self) -> None:
        step, passes = self._step, self._passes(self._column, self._plain())
        with committing(step):
            self._triggers.set(self._triggers.rejecting())
            with self._backend.past_triggers(step):
                passes.fill(step.connection)

    def _drop(self) -> None:
        step, backend = self._step, self._backend
        aside = shortened(f"{TEMPORARY}{self._source}")
        if self._source in step.reflect().c:
            preflight.check_step(step, Replacement(self._plain(), None))
            # The name goes with the triggers, since MySQL's drop takes long and lets writes go on.
            names = f"{ddl.quoted(step, self._source)} TO {ddl.quoted(step, aside)}"
            with backend.locked(step):
                self._triggers.set([])
                backend.alter(step, [f"RENAME COLUMN {names}"])
        if aside in step.reflect().c:
            backend.drop_plaintext(step, aside)

    def _passes(self, source: Column[Any], target: Column[Any]) -> Passes:
        step, table = self._step, self._step.reflect()
        if row_backends.backend_of(step.connection).may_hide_rows(step.table, step.schema):
            raise SchemaError(
                f"{step.description}: row security may hide rows from this user, and their values"
                " would be lost; migrate as one that bypasses it"
            )
        ddl.refuse_other_settings(table, self._terms)
        preflight.check_filling(step, [target.name])
        verify_keys(step, self._column)
        terms, dialect = layout.indexes_of(target), step.context.dialect
        move = ValueCopy(source, target, terms, self._convert, dialect, self._discard_erased)
        if target is self._column:
            # This raises at a ciphertext under other keys, such as a tenant's.
            move.before_overwriting = move.target_value
        return Passes(table, move)

    def _plain(self) -> Column[Any]:
        stored = self._step.reflect().c[self._source]
        return layout.attached(self._step.table, Column(stored.name, stored.type))

    def _as_nullable(self, nullable: bool) -> Column[Any]:
        column = private.unattached(self._column)
        column.nullable = nullable
        return layout.attached(self._step.table, column)
