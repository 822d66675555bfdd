"""The passes over a table's rows that fill columns and compare them with their source."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import JSON, Column, Connection, Dialect, Table, column
from sqlalchemy.engine.default import DefaultDialect

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import DecryptionError, InvalidValue, SearchCryptError
from sqla_searchcrypt.fields.field import Field, bound_columns
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.keys.owners import ERASED
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.owner_types import learn_owner_types
from sqla_searchcrypt.migrate.steps.adapting import Adapter
from sqla_searchcrypt.migrate.steps.cells import Bound, aads_of, cell_of
from sqla_searchcrypt.migrate.stopping import MigrationStopped
from sqla_searchcrypt.rows import rewrite_rows, scan
from sqla_searchcrypt.rows.backfill import BatchTerms
from sqla_searchcrypt.rows.stored import Named, Values, name_of

T = TypeVar("T")
Convert = Callable[[Any], Any]


class RowRefused(SearchCryptError):
    """A row stops the step, for a reason that comes with its own way out."""


class ValueCopy:
    """Copies each row's value to another column, with the terms of the target's indexes.

    A value that has no key in the target, as its owner is erased, stops the copy unless
    `discard_erased` is set. SQLite may have given an erased owner's id to someone new.
    """

    def __init__(
        self,
        source: Column[Any],
        target: Column[Any],
        indexes: Sequence[Terms],
        convert: Convert | None,
        dialect: Dialect | None = None,
        discard_erased: bool = False,
    ) -> None:
        self._discard_erased = discard_erased
        self.source, self.target, self.indexes = source, target, indexes
        self._terms = BatchTerms(indexes)
        self._convert = convert
        self.before_overwriting: Callable[[Values], None] = lambda row: None
        """Sees each row whose target has to change, and may raise."""
        dialect = dialect or DefaultDialect()
        self._adapter = Adapter(source, target, convert is not None, dialect)
        self._from = cell_of(source, target, convert is not None, dialect, is_source=True)
        self._to = cell_of(target, source, convert is not None, dialect, is_source=False)
        types = (side.type for side in (source, target) if isinstance(side.type, Encrypted))
        self.fields: Sequence[Field] = [type_.searchable.field for type_ in types]
        self._bound = bound_columns(self.fields)

    def reads(self, names: Mapping[str, str]) -> list[Named]:
        """Lists the columns to read.

        `names` gives those that stand in for the target and siblings.
        """
        target, *siblings = self._written(names)
        return [
            self._from.reader(self.source.name),
            self._to.reader(target),
            *siblings,
            *self._bound,
            *self._from.loss_readers(self.source.name),
        ]

    def writes(self, names: Mapping[str, str]) -> list[Named]:
        target, *siblings = self._written(names)
        return [self._to.writer(target), *siblings]

    def _written(self, names: Mapping[str, str]) -> list[str]:
        final = [self.target.name, *(index.column for index in self.indexes)]
        return [names.get(name, name) for name in final]

    def _bound_in(self, row: Values) -> Bound:
        start = 2 + len(self.indexes)
        return dict(zip(self._bound, row[start : start + len(self._bound)], strict=True))

    def values(self, rows: list[Values]) -> list[Any]:
        """Returns what the target is to hold, in a batch of `reads`."""
        bound = list(map(self._bound_in, rows))
        self._from.load_keys(bound)
        self._to.load_keys(bound)
        return list(map(self._storable, map(self._value, rows), bound))

    def _storable(self, value: Any, bound: Bound) -> Any:
        if value is None or not self._to.is_erased(bound):
            if value is ERASED and not self.target.nullable:
                raise RowRefused(
                    f"{self.target} is to be NOT NULL, but the value's owner has been erased;"
                    " delete the row, or make the column nullable"
                )
            return None if value is ERASED else value
        if value is not ERASED and not self._discard_erased:
            raise RowRefused(
                f"{self.source} has a value, but its owner has been erased and so has no key."
                " Correct or delete the row, or pass discard_erased=True to erase such values"
            )
        return ERASED

    def _value(self, row: Values) -> Any:
        self._from.check_losses(row[2 + len(self.indexes) + len(self._bound) :])
        value = self._from.value(row[0], self._bound_in(row))
        if value is None or value is ERASED:
            return value
        value = self._adapter.read(value)
        if self._convert:
            value = _converted(self._convert, value, self.source)
        return None if value is None else self._adapter.fitted(value)

    def target_value(self, row: Values) -> Any:
        return self._to.value(row[1], self._bound_in(row))

    def holds(self, row: Values, value: Any) -> bool:
        return self._to.holds(row[1], value, self._bound_in(row))

    def compute(self, rows: list[Values], trust_terms: bool) -> list[Values | None]:
        """Returns what to write to each row. With `trust_terms`, a right ciphertext has right
        terms.
        """
        values = self.values(rows)
        if not self.target.nullable and any(value is None for value in values):
            raise InvalidValue(f"{self.target} is to be NOT NULL, but the value is NULL")
        held = list(map(self.holds, rows, values))
        for row in (row for row, is_held in zip(rows, held, strict=True) if not is_held):
            self.before_overwriting(row)
        pending = [n for n in range(len(rows)) if not (held[n] and trust_terms)]
        new, bound = [values[n] for n in pending], [self._bound_in(rows[n]) for n in pending]
        cells = self._to.store(new, bound)
        indexed = [None if value is JSON.NULL or value is ERASED else value for value in new]
        fields = {index.fields[0] for index in self.indexes}
        terms = self._terms(dict.fromkeys(fields, indexed), {f: aads_of(f, bound) for f in fields})
        results: list[Values | None] = [None] * len(rows)
        for n, cell, *row_terms in zip(pending, cells, *terms, strict=True):
            if not held[n] or tuple(row_terms) != rows[n][2 : 2 + len(terms)]:
                results[n] = (cell, *row_terms)
        return results


class Constant(ValueCopy):
    """One value into every row."""

    def __init__(self, target: Column[Any], indexes: Sequence[Terms], value: Any) -> None:
        super().__init__(target, target, indexes, None, discard_erased=True)
        self._constant = value

    def reads(self, names: Mapping[str, str]) -> list[Named]:
        target, *siblings = super().reads(names)[1:]
        return [target, target, *siblings]

    def _value(self, row: Values) -> Any:
        return self._constant


def _converted(convert: Convert, value: Any, source: Column[Any]) -> Any:
    try:
        return convert(None if value is JSON.NULL else value)
    except Exception as error:
        failure = type(error).__name__
    # Raised out here, so that the function's own error, which may quote the value, is not chained.
    raise InvalidValue(f"{source}: convert= raised {failure}")


class Indexing:
    """One index's terms, from the ciphertexts beside them."""

    def __init__(self, index: Terms) -> None:
        self._index = index
        self.fields = index.fields
        self._terms = BatchTerms([index])

    def reads(self, names: Mapping[str, str]) -> list[Named]:
        return [*self._terms.reads, *self.writes(names)]

    def writes(self, names: Mapping[str, str]) -> list[Named]:
        return [names.get(self._index.column, self._index.column)]

    def compute(self, rows: list[Values], trust_terms: bool) -> list[Values | None]:
        (terms,) = self._terms.from_cells(rows)
        return [None if term == row[-1] else (term,) for row, term in zip(rows, terms, strict=True)]


class Clearing(Indexing):
    """Sets one index's stale terms to NULL."""

    def compute(self, rows: list[Values], trust_terms: bool) -> list[Values | None]:
        found = zip(rows, super().compute(rows, trust_terms), strict=True)
        return [(None,) if new and row[-1] is not None else None for row, new in found]


@dataclass
class Passes:
    """Runs a ValueCopy or an Indexing over a table."""

    table: Table
    work: ValueCopy | Indexing
    names: Mapping[str, str] = field(default_factory=dict)
    where: Any = None

    def __post_init__(self) -> None:
        learn_owner_types(self.work.fields, self.table)

    def is_done(self, connection: Connection) -> bool:
        """Tells whether every row is right already. It stops at the first batch that is not."""
        reads = [*_key(self.table), *self.work.reads(self.names)]
        compute = partial(self.work.compute, trust_terms=False)
        batches = scan(connection, self.table, reads=reads, where=self.where, progress="comparing")
        return not any(any(_naming_the_row(self.table, compute, b.rows)) for b in batches)

    def fill(self, connection: Connection) -> None:
        self._rewrite(connection, self.work.writes(self.names), False, "filling")

    def compare(self, connection: Connection, *, under_table_lock: bool = False) -> None:
        """Returns once a whole pass has read each row back and found it right."""
        writes = self.work.writes(self.names)
        if under_table_lock:
            # Typed columns are written without an alias, which LOCK TABLES would not allow.
            types = {c.name: c.type for c in self.table.c}
            writes = [column(w, types[w]) if isinstance(w, str) else w for w in writes]
        if self._rewrite(connection, writes, True, "comparing"):
            check_rows(connection, self.table, self.work.reads(self.names), self._check, self.where)

    def _check(self, rows: list[Values]) -> None:
        if any(self.work.compute(rows, True)):
            names = ", ".join(map(name_of, self.work.reads({})[:1]))
            raise InvalidValue(
                f"{self.table.name}.{names}: the new column does not give the value back unchanged"
            )

    def _rewrite(
        self, connection: Connection, writes: list[Named], trust_terms: bool, verb: str
    ) -> int:
        stored = self.table.c
        updating = backend_of(connection.dialect).self_updating_columns(connection, self.table)
        stamps: list[Named] = [column(n, stored[n].type) for n in updating if n in stored]

        def compute(rows: list[Values]) -> list[Values | None]:
            found = self.work.compute([row[len(stamps) :] for row in rows], trust_terms)
            return [
                new and (*row[: len(stamps)], *new) for row, new in zip(rows, found, strict=True)
            ]

        return rewrite_rows(
            connection,
            self.table,
            reads=[*_key(self.table), *stamps, *self.work.reads(self.names)],
            writes=[*stamps, *writes],
            compute=partial(_naming_the_row, self.table, compute),
            where=self.where,
            progress=verb,
        ).written


def check_rows(
    connection: Connection,
    table: Table,
    reads: Sequence[Named],
    check: Callable[[list[Values]], None],
    where: Any = None,
) -> None:
    reads = [*_key(table), *reads]
    for batch in scan(connection, table, reads=reads, where=where, progress="comparing"):
        _naming_the_row(table, check, batch.rows)


def describe_key(table: Table, key: Sequence[Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in zip(_key(table), key, strict=True))


def _key(table: Table) -> list[str]:
    return [member.name for member in table.primary_key]


def _naming_the_row(table: Table, work: Callable[[list[Values]], T], rows: list[Values]) -> T:
    """Runs `work` on the rows without their leading keys, and names the row that makes it fail."""
    width = len(table.primary_key)
    try:
        return work([row[width:] for row in rows])
    except (DecryptionError, InvalidValue, RowRefused) as error:
        if len(rows) > 1:
            for row in rows:
                _naming_the_row(table, work, [row])
            raise
        advice = ""
        if isinstance(error, InvalidValue):
            advice = ". Correct the row, or the script's type or convert=, and run this again"
        raise MigrationStopped(
            f"in the row with {describe_key(table, rows[0][:width])}: {error}{advice}"
        ) from None
