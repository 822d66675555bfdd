"""Rewrites rows while other connections use them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from sqlalchemy import Connection, Table

from sqla_searchcrypt.rows.failures import Conflict
from sqla_searchcrypt.rows.key_order import BATCH_SIZE, Batch, batches
from sqla_searchcrypt.rows.parts import Part
from sqla_searchcrypt.rows.stored import Key, Named, StoredTable, Values, mentions, unplanned
from sqla_searchcrypt.rows.transactions import Transactions
from sqla_searchcrypt.rows.writing import Writer

Compute = Callable[[list[Values]], Sequence[Sequence[Any] | None]]


@dataclass
class Rewritten:
    """How many rows were read, how many of them written, and how many a constraint refused."""

    read: int = 0
    written: int = 0
    refused: int = 0


def rewrite_rows(
    connection: Connection,
    table: Table,
    *,
    reads: Sequence[Named],
    writes: Sequence[Named],
    compute: Compute,
    where: Any = None,
    part: Part | None = None,
    commit: bool = False,
    skip_refused: bool = False,
    batch_size: int = BATCH_SIZE,
    progress: str | None = "rewriting",
) -> Rewritten:
    """Sets the columns `writes` of every row to what `compute` makes of its columns `reads`.

    `table` is a model's or a reflected one; only its name and primary key matter. A column given
    by name is read and written as it is stored: bytes or text for ciphertexts and terms. Give a
    plaintext column as `column(name, type)` to have that type convert it.

    `compute` takes a list of tuples, and returns for each a tuple to write, or None to leave the
    row alone. It runs with no lock held. The rows to write are then locked and read again, and one
    that has changed meanwhile is computed again under the lock, so no concurrent change to
    `reads` is overwritten. The comparison is made in Python: SQL's `=` ignores case under some
    collations, and does not exist for JSON.

    `where` narrows the rows by their stored values, as in `column("x").is_(None)`. No position is
    saved: a run is safe to repeat, and so resumes, if `where` or `compute` passes over done rows.

    With `commit`, or on a connection that autocommits (Alembic's `autocommit_block`), each batch
    is a transaction, and whatever the caller had begun is committed too; `skip_refused` then
    counts the rows that break a constraint and goes on. Otherwise all happens in the caller's
    transaction.

    A rewrite is no edit: triggers are held off, with a warning for any that cannot be. Each batch
    is read back, and undone with an error unless the stored columns of `writes` hold what was sent
    and `reads` and the row's other ciphertexts are as they were.

    `progress` is the verb beside the bar on a terminal, or None for no bar. Neither `echo` nor a
    database error shows a value; `compute` answers for its own errors.
    """
    if mentions(where, writes):
        where = unplanned(where)
    stored = StoredTable(connection, table, [*reads, *writes], where)
    transactions = Transactions(stored, commit)
    swap = _Swap(
        stored, reads, Writer(connection, table, reads, writes), compute, transactions.are_short
    )
    tolerated = (Conflict,) if skip_refused else ()
    total = Rewritten()
    for batch in batches(stored, reads, part, transactions, batch_size, progress):
        total.read += len(batch.rows)
        if not (planned := _plan(batch, compute)):
            continue
        if not transactions.are_short:
            total.written += transactions.write(partial(swap.run, planned, wait=True))[0]
            continue
        # To wait for one row while holding others could deadlock the application's transactions.
        written, missed = 0, list(planned)
        with suppress(*tolerated):
            written, missed = transactions.write(partial(swap.run, planned, wait=False))
        total.written += written
        for key in missed:
            alone = partial(swap.run, {key: planned[key]}, wait=True)
            try:
                total.written += transactions.write(alone)[0]
            except tolerated:
                total.refused += 1
    return total


_Plan = dict[Key, tuple[Values, Sequence[Any]]]
"""The values that were read and those to write, for each row."""


def _plan(batch: Batch, compute: Compute) -> _Plan:
    results = zip(batch.keys, batch.rows, compute(batch.rows), strict=True)
    return {key: (old, new) for key, old, new in results if new is not None}


class _Swap:
    """The compare-and-swap of one batch."""

    def __init__(
        self,
        stored: StoredTable,
        reads: Sequence[Named],
        writer: Writer,
        compute: Compute,
        is_short: bool,
    ) -> None:
        self._stored = stored
        self._select = stored.select(reads)
        self._writer = writer
        self._is_short = is_short
        self._compute = compute
        self._all_stored = all(isinstance(read, str) for read in reads)

    def run(self, planned: _Plan, *, wait: bool) -> tuple[int, list[Key]]:
        """Returns how many rows it wrote, and the keys of those that are locked or gone."""
        with self._writer.without_triggers(briefly=self._is_short):
            now = self._stored.lock(self._select, list(planned), wait)
            ready = {
                k: planned[k] for k in now if k in planned and self._same(planned[k][0], now[k])
            }
            if changed := [key for key in now if key not in ready]:
                ready |= _plan(Batch(changed, [now[key] for key in changed]), self._compute)
            self._writer.write({key: new for key, (_, new) in ready.items()})
        return len(ready), [key for key in planned if key not in now]

    def _same(self, before: Values, now: Values) -> bool:
        # Python's == cannot tell 1 from True in a document, or 1.0 from 1.00.
        return before == now and (self._all_stored or repr(before) == repr(now))
