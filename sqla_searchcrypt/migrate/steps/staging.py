"""The steps for a table that cannot stop, which keeps a value in two columns for a while."""

from __future__ import annotations

from typing import Any

from sqlalchemy import JSON, Column, Table
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.keys.owners import ERASED
from sqla_searchcrypt.migrate import ddl
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.checks.key_check import verify_keys
from sqla_searchcrypt.migrate.journal import STARTED
from sqla_searchcrypt.migrate.layout import Layout, attached, member_names
from sqla_searchcrypt.migrate.owner_types import learn_owner_types
from sqla_searchcrypt.migrate.scripts.history import History
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.migrate.steps.filling import (
    Convert,
    Indexing,
    Passes,
    RowRefused,
    ValueCopy,
    check_rows,
)
from sqla_searchcrypt.migrate.steps.revision import committing
from sqla_searchcrypt.rows.stored import Values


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

    def copy(self, where: Any) -> None:
        step, move = self._step, self._move()
        compounds = [
            index
            for index in self._layout.indexes.values()
            if index.is_compound and self._target in member_names(index)
        ]
        ddl.refuse_other_settings(self._table, [*move.indexes, *compounds])
        verify_keys(step, move.target, where)
        passes = Passes(self._table, move, where=where)
        with committing(step):
            passes.fill(step.connection)
            passes.compare(step.connection)
            for index in compounds:
                Passes(self._table, Indexing(index), where=where).fill(step.connection)

    def drop_source(self, accept_changes: bool) -> None:
        step = self._step
        if self._source not in self._table.c and step.state:
            return  # killed just after the drop
        move = self._move()
        if self._target not in self._layout.types:
            raise SchemaError(f"{step.description}: the target must be the encrypted column")

        def check(rows: list[Values]) -> None:
            for row, value in zip(rows, move.values(rows), strict=True):
                if value is ERASED and not accept_changes:
                    raise RowRefused(
                        f"{move.source} has a value whose owner has been erased; to drop such"
                        " values, pass accept_changes=True"
                    )
                if value is None or value is ERASED or move.holds(row, value):
                    continue
                if (held := move.target_value(row)) is None or held is JSON.NULL:
                    raise RowRefused(
                        f"{move.source} has a value that {self._target} lacks; copy it, or set it"
                        " to NULL if the application has cleared it"
                    )
                if not accept_changes:
                    raise RowRefused(
                        f"{move.source} differs from {self._target}; if the application has since"
                        f" changed only {self._target}, pass accept_changes=True"
                    )

        backend = backend_of(step.context.dialect)
        step.note(STARTED)
        with backend.locked(step):
            check_rows(step.connection, self._table, move.reads({}), check)
            backend.drop_plaintext(step, self._source)
