"""The steps for a table that cannot stop, which keeps a value in two columns for a while."""

from __future__ import annotations

from typing import Any

from sqlalchemy import JSON, Column, Table
from sqlalchemy.exc import DBAPIError
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.keys.owners import ERASED
from sqla_searchcrypt.migrate import ddl
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.checks.collations import ignored_differences
from sqla_searchcrypt.migrate.checks.dependents import rules_that_end
from sqla_searchcrypt.migrate.checks.key_check import verify_keys
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle, PendingChanges, Replacement
from sqla_searchcrypt.migrate.journal import STARTED
from sqla_searchcrypt.migrate.layout import Layout, attached, encrypted_type, member_names
from sqla_searchcrypt.migrate.owner_types import learn_owner_types
from sqla_searchcrypt.migrate.scripts.history import History
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.migrate.steps import preflight
from sqla_searchcrypt.migrate.steps.copy_triggers import CopyTriggers, drop_triggers
from sqla_searchcrypt.migrate.steps.filling import (
    Convert,
    Indexing,
    Passes,
    RowRefused,
    ValueCopy,
    check_rows,
)
from sqla_searchcrypt.migrate.steps.revision import committing
from sqla_searchcrypt.migrate.stopping import print_notice
from sqla_searchcrypt.rows.failures import error_code
from sqla_searchcrypt.rows.stored import Values

# What MariaDB and MySQL answer to a user who may not create a trigger.
_NO_TRIGGERS = ("1142", "1227", "1419")


class StagedCopy:
    """The encrypted column's settings are those that an earlier revision gave it."""

    def __init__(
        self,
        step: Step,
        source: str,
        target: str,
        plain_type: TypeEngine[Any] | None,
        convert: Convert | None,
    ) -> None:
        self._step = step
        self._source, self._target = source, target
        self._plain_type = plain_type
        self._convert = convert
        self._table: Table = step.reflect()
        past = History(step.context, strict=False).of(step.table, step.declared_schema)
        if problem := past.unread.get(source) or past.unread.get(target):
            raise SchemaError(f"{step.description}: {problem}")
        self._layout: Layout = past.layout
        self._past = past
        if past.foreign & {source, target} and plain_type is None:
            raise SchemaError(f"{step.description}: give SQLAlchemy-Utils' type as plain_type=")
        given = {"plain_type": plain_type, "convert": convert}
        for name in (source, target):
            for option in sorted(o for o in past.copy_options.get(name, ()) if given[o] is None):
                raise SchemaError(
                    f"{step.description}: {name} was copied with {option}=, so give that here too"
                )

    def _move(self) -> ValueCopy:
        if not {self._source, self._target} & set(self._layout.types):
            raise SchemaError(
                f"{self._step.description}: no earlier revision made {self._source} or"
                f" {self._target} an encrypted column; add it in a revision before this one, with"
                " its arguments written out"
            )
        source, target = self._column(self._source), self._column(self._target)
        indexes = self._layout.own_indexes(self._target)
        dialect = self._step.context.dialect
        # A copy loses nothing, and `drop_source` asks before it does.
        move = ValueCopy(source, target, indexes, self._convert, dialect, discard_erased=True)
        learn_owner_types([*move.fields, *(index.fields[0] for index in indexes)], self._table)
        return move

    def _column(self, name: str) -> Column[Any]:
        if name not in self._table.c:
            raise SchemaError(f"{self._table.fullname} has no column {name}")
        type_ = self._layout.types.get(name) or self._plain_type or self._table.c[name].type
        return attached(self._step.table, Column(name, type_))

    def copy(self, where: Any, overwrite: bool) -> None:
        step, move = self._step, self._move()
        encrypts = self._source not in self._layout.types
        if encrypts:
            self._warn(move)
            if not overwrite:
                self._protect_ciphertexts(move, is_partial=where is not None)
        compounds = [
            index
            for index in self._layout.indexes.values()
            if index.is_compound and self._target in member_names(index)
        ]
        ddl.refuse_other_settings(self._table, [*move.indexes, *compounds])
        verify_keys(step, move.target, where)
        passes = Passes(self._table, move, where=where)
        with committing(step):
            if not encrypts:
                drop_triggers(step, self._target)
            passes.fill(step.connection)
            if encrypts:
                # Before the comparison, which then catches the last write that missed the copy.
                self._reject_plain_writes(self._source, self._target)
            passes.compare(step.connection)
            if not encrypts and self._target in self._past.copy_options:
                self._reject_plain_writes(self._target, self._source)
            for index in compounds:
                Passes(self._table, Indexing(index), where=where).fill(step.connection)

    def _triggers(self, plain: str, encrypted: str) -> CopyTriggers:
        return CopyTriggers(self._step, plain, self._layout.field_of(encrypted))

    def _reject_plain_writes(self, plain: str, encrypted: str) -> None:
        triggers = self._triggers(plain, encrypted)
        try:
            triggers.set(triggers.rejecting(is_converted=self._convert is not None))
        except DBAPIError as error:
            if error_code(error) not in _NO_TRIGGERS:
                raise
            print_notice(
                f"warning: {self._table.fullname}.{plain}: this user may not create triggers, so a"
                f" write that leaves out {encrypted} is not rejected, and will be lost"
            )

    def _warn(self, move: ValueCopy) -> None:
        """Prints what `encrypt_column` and its autogenerate would have said of the column."""
        new = self._column(self._target)
        type_ = encrypted_type(new)
        type_.bound = Searchable(type_.searchable.field, move.indexes)
        change = Replacement(move.source, new)
        pending = PendingChanges(self._step.connection, self._table, [change], True)
        found = [*ignored_differences(pending), *rules_that_end(pending)]
        if self._table.c[self._source].server_default:
            problem = f"an INSERT that takes its default and leaves out {self._target} is rejected"
            hint = "give both columns that default= in the model"
            found.append(Obstacle(str(move.source), problem, hint, stops=False))
        preflight.stop_at(self._step.context, found)

    def _protect_ciphertexts(self, move: ValueCopy, is_partial: bool) -> None:
        """Stops the copy at a differing row, if a release may be writing only the ciphertext."""
        was_copied = self._past.copies.get(self._source) == self._target
        if not is_partial:
            was_copied |= bool(self._triggers(self._source, self._target).existing())
        is_last_release = self._model_lacks_source()
        if not (was_copied or is_last_release):
            return
        # After a whole copy, a NULL is a value that the application has erased.
        may_be_erased = was_copied and (is_last_release or not is_partial)

        def check(row: Values) -> None:
            if may_be_erased or row[1] is not None:
                raise RowRefused(
                    f"{self._target} differs from {move.source}, and may be the newer. If a release"
                    f" that writes only {self._target} has run, remove this copy_column(); if none"
                    " has, pass overwrite=True"
                )

        move.before_overwriting = check

    def _model_lacks_source(self) -> bool:
        models = self._step.context.opts.get("target_metadata") or ()
        key = ".".join(filter(None, (self._step.declared_schema, self._step.table)))
        every = models if isinstance(models, list | tuple) else [models]
        tables = (metadata.tables[key] for metadata in every if key in metadata.tables)
        return any(self._source not in {column.name for column in table.c} for table in tables)

    def drop_source(self, accept_changes: bool) -> None:
        step = self._step
        if self._source not in self._table.c and step.state:
            return  # killed just after the drop
        move = self._move()
        if self._target not in self._layout.types:
            raise SchemaError(f"{step.description}: the target must be the encrypted column")

        is_guarded = bool(self._triggers(self._source, self._target).existing())
        advice = (
            f"if the application has since changed only {self._target}, pass accept_changes=True"
        )
        if not is_guarded:
            advice = (
                f"either may be the newer, since no trigger has guarded {self._source}. Have the"
                " application write the right value to each row that a statement changed only in"
                f" {self._source}; accept_changes=True then keeps {self._target} in every row"
            )

        def check(rows: list[Values]) -> None:
            for row, value in zip(rows, move.values(rows), strict=True):
                if value is ERASED and not accept_changes:
                    raise RowRefused(
                        f"{move.source} has a value whose owner has been erased; to drop such"
                        " values, pass accept_changes=True"
                    )
                is_empty = value is None or value is JSON.NULL
                # With no trigger, a NULL may be an erasure that the ciphertext has missed.
                if (value is None and is_guarded) or value is ERASED or move.holds(row, value):
                    continue
                held = move.target_value(row)
                if (held is None or held is JSON.NULL) and is_empty:
                    continue
                if held is None or held is JSON.NULL:
                    raise RowRefused(
                        f"{move.source} has a value that {self._target} lacks; copy it, or set it"
                        " to NULL if the application has cleared it"
                    )
                if not accept_changes:
                    raise RowRefused(f"{move.source} differs from {self._target}; {advice}")

        backend = backend_of(step.context.dialect)
        step.note(STARTED)
        with backend.locked(step):
            check_rows(step.connection, self._table, move.reads({}), check)
            drop_triggers(step, self._source)
            backend.drop_plaintext(step, self._source)
