"""Decrypts a table's rows, compares their terms with the right ones, and repairs them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import Connection, Table

from sqla_searchcrypt.errors import DecryptionError, KeyUnavailable, SearchCryptError, WrongKey
from sqla_searchcrypt.fields.field import Field, bound_columns
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.keys import Keyring
from sqla_searchcrypt.maintenance.decrypting import (
    Failures,
    OwnerErased,
    OwnerUnknown,
    decrypt_readable,
)
from sqla_searchcrypt.maintenance.findings import Problem, Tally, counted
from sqla_searchcrypt.maintenance.inventory import Protected
from sqla_searchcrypt.rows import Part, Rewritten, rewrite_rows
from sqla_searchcrypt.rows.backfill import BatchTerms
from sqla_searchcrypt.rows.ciphertexts import is_encrypted_twice
from sqla_searchcrypt.rows.key_order import Batch
from sqla_searchcrypt.rows.owners import cipher_under, rings_of
from sqla_searchcrypt.rows.stored import Values
from sqla_searchcrypt.store.key_store import configured_store

# Under a wrong key, half of a 1-bit index's terms still agree.
_STALE_SHARE_THAT_SUGGESTS_A_WRONG_KEY = 0.25


@dataclass
class Examined:
    """One batch. As its `right` terms, an unreadable row has its own, and an erased one none."""

    values: dict[Field, list[Any]]
    failures: dict[Field, Failures]
    stored: list[Values]
    right: list[Values]


class Examiner:
    def __init__(self, fields: list[Field], indexes: list[Terms]) -> None:
        self._fields = fields
        self._indexes = indexes
        self._terms = BatchTerms(indexes)
        self._width = len(fields) + len(bound := bound_columns(fields))
        self.reads = [
            *(field.column for field in fields),
            *bound,
            *(index.column for index in indexes),
        ]

    def examine(self, rows: list[Values]) -> Examined:
        values: dict[Field, list[Any]] = {}
        failures: dict[Field, Failures] = {}
        aads = {field: field.aads(rows, self.reads) for field in self._fields}
        for n, field in enumerate(self._fields):
            cells = [row[n] for row in rows]
            values[field], failures[field] = decrypt_readable(field, cells, aads[field])
        stored = [row[self._width :] for row in rows]
        terms = self._terms(values, aads)
        for n, index in enumerate(self._indexes):
            for position, error in (item for f in index.fields for item in failures[f].items()):
                terms[n][position] = None if error is OwnerErased else stored[position][n]
        right = list(zip(*terms, strict=True)) if terms else stored
        return Examined(values, failures, stored, right)


class Contents:
    """Adds up what is wrong with the rows of one table."""

    def __init__(self, model: Protected) -> None:
        self._model = model
        self._examiner = Examiner(model.fields, model.indexes)
        self.reads = self._examiner.reads
        self.rows = 0
        self._unread: dict[type, dict[Field, Tally]] = defaultdict(lambda: defaultdict(Tally))
        self._twice: dict[Field, Tally] = defaultdict(Tally)
        self._missing: dict[Terms, Tally] = defaultdict(Tally)
        self._stale: dict[Terms, Tally] = defaultdict(Tally)
        self._of_erased: dict[Terms, Tally] = defaultdict(Tally)
        self._terms_seen: dict[Terms, int] = defaultdict(int)
        self._keys_that_decrypt: set[tuple[object, int]] = set()

    def add(self, batch: Batch) -> None:
        self.rows += len(batch.rows)
        examined = self._examiner.examine(batch.rows)
        for n, (field, failures) in enumerate(examined.failures.items()):
            for position, error in failures.items():
                is_known = error in (WrongKey, OwnerErased, OwnerUnknown)
                self._unread[error if is_known else DecryptionError][field].add(
                    batch.keys[position]
                )
            places = [self.reads.index(name) for name in field.row_columns]
            for at, value in enumerate(examined.values[field]):
                if is_encrypted_twice(field, value, [batch.rows[at][p] for p in places]):
                    self._twice[field].add(batch.keys[at])
            readable = (row for at, row in enumerate(batch.rows) if row[n] and at not in failures)
            if row := next(readable, None):
                (aad,) = field.aads([row], self.reads)
                if isinstance(ring := rings_of(field, [aad])[0], Keyring):
                    with suppress(WrongKey):  # a history table's cell from before its trigger
                        key_id = cipher_under(ring, field).key_id(row[n], aad)
                        self._keys_that_decrypt.add((field.owner, key_id))
        for n, index in enumerate(self._model.indexes):
            unread = {position for field in index.fields for position in examined.failures[field]}
            present = (at for at, terms in enumerate(examined.stored) if terms[n] is not None)
            self._terms_seen[index] += len(set(present) - unread)
            for at, (stored, right) in enumerate(zip(examined.stored, examined.right, strict=True)):
                if stored[n] != right[n]:
                    wrong = self._missing if stored[n] is None else self._stale
                    (self._of_erased if at in unread else wrong)[index].add(batch.keys[at])

    def repairable(self) -> list[Terms]:
        """Returns the indexes with wrong terms, unless it may be the key that is wrong."""
        wrong = {*self._missing, *self._stale, *self._of_erased}
        return [i for i in self._model.indexes if i in wrong and not self._suspects_key(i)]

    def _suspects_key(self, index: Terms) -> bool:
        stale = self._stale.get(index, Tally()).count
        many = stale > self._terms_seen[index] * _STALE_SHARE_THAT_SUGGESTS_A_WRONG_KEY
        # In a store, an owner's one key serves for every id.
        key_id = 1 if index.owner and configured_store() else index.key_id
        return many and (index.owner, key_id) not in self._keys_that_decrypt

    def notes(self) -> Iterator[str]:
        """Says what erasures have left, none of which is a problem."""
        for field, tally in self._unread[OwnerErased].items():
            yield f"{self._model.label(field.column)}: {counted(tally.count, 'value')} erased"
        for index, tally in self._of_erased.items():
            yield (
                f"{self._model.label(index.column)}: {counted(tally.count, 'term')} of erased"
                " values; `searchcrypt check --repair` clears them"
            )

    def problems(self, allow_other_keys: bool = False) -> Iterator[Problem]:
        for field, tally in self._unread[OwnerUnknown].items():
            message = (
                "the owner has no key and no record of an erasure in {}. The key store or function"
                " is wrong, new, or older than these rows; write nothing until it is the right one"
            )
            yield replace(self._problem(field, tally, message), error=KeyUnavailable)
        for field, tally in self._unread[WrongKey].items():
            if allow_other_keys and not field.owner:
                continue
            advice = (
                "check the keys, key_name= and pad=; for one tenant's keys, select that"
                " tenant's rows"
            )
            if field.owner:
                advice = "check the key store, key_name= and pad=, or raw SQL changed their owner"
            yield self._problem(field, tally, f"no key decrypts {{}}; {advice}")
        for field, tally in self._unread[DecryptionError].items():
            advice = (
                "restore those values from a backup, or finish the migration that encrypts them"
                " or changes their pad="
            )
            moved = "moved, " if field.binding else ""
            yield self._problem(
                field, tally, f"{moved}damaged or unencrypted data in {{}}; {advice}"
            )
        for field, tally in self._twice.items():
            advice = "a release wrote them before its migration, and docs/migrations.md has the fix"
            problem = self._problem(field, tally, f"values encrypted twice in {{}}; {advice}")
            yield replace(problem, urgent=False)  # The repair needs the application to start.
        for what, tallies in (("no term", self._missing), ("a stale term", self._stale)):
            for index, tally in tallies.items():
                advice = "run `searchcrypt check --repair`"
                if self._suspects_key(index):
                    advice = (
                        f"key {index.key_id} may be wrong. If it is right, set the sibling"
                        f" {index.column} to NULL in the rows that you checked, and {advice}."
                        " Searches miss those rows in between"
                    )
                yield self._problem(index, tally, f"{what} in {{}}; {advice}")

    def _problem(self, of: Field | Terms, tally: Tally, message: str) -> Problem:
        return Problem(
            self._model.label(of.column),
            message.format(f"{tally.count:,} of {counted(self.rows, 'row')}"),
            DecryptionError if isinstance(of, Field) else SearchCryptError,
            rows=tuple(tally.first),
            urgent=isinstance(of, Field) or not of.standby,
        )


def repair_terms(
    connection: Connection, table: Table, indexes: list[Terms], *, where: Any, part: Part | None
) -> Rewritten:
    """Commits each batch. The `refused` rows are those that a unique index will not take."""
    examiner = Examiner(list(dict.fromkeys(f for index in indexes for f in index.fields)), indexes)

    def rewrite(choose: Callable[[Values, Values], Values]) -> Rewritten:
        def compute(rows: list[Values]) -> list[Values | None]:
            found = examiner.examine(rows)
            pairs = zip(found.stored, found.right, strict=True)
            return [None if (new := choose(has, right)) == has else new for has, right in pairs]

        return rewrite_rows(
            connection,
            table,
            reads=examiner.reads,
            writes=[index.column for index in indexes],
            compute=compute,
            where=where,
            part=part,
            commit=True,
            skip_refused=True,
            progress="repairing",
        )

    first = rewrite(_right)
    if not first.refused:
        return first
    # One row's stale term may be just the one that another row needs.
    rewrite(_without_stale)
    second = rewrite(_right)
    return Rewritten(first.read, first.written + second.written, second.refused)


def _right(stored: Values, right: Values) -> Values:
    return right


def _without_stale(stored: Values, right: Values) -> Values:
    return tuple(has if has == needs else None for has, needs in zip(stored, right, strict=True))
