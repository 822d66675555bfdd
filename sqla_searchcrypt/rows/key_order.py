"""Reads a table in the order of its primary key, in batches of bounded size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, Table, func, select

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.rows.failures import guarded
from sqla_searchcrypt.rows.parts import Part
from sqla_searchcrypt.rows.stored import Key, Named, StoredTable, Values, unplanned
from sqla_searchcrypt.rows.transactions import Transactions

BATCH_SIZE = 1000
_BATCH_BYTES = 16 * 1024 * 1024
# One value may be megabytes long, so batches start small and grow while their rows are short.
_FIRST_BATCH_SIZE = 16
_GROWTH = 8


class Batch(NamedTuple):
    """A batch of rows, in which `rows[n]` has the stored primary key `keys[n]`."""

    keys: list[Key]
    rows: list[Values]


def scan(
    connection: Connection,
    table: Table,
    *,
    reads: Sequence[Named],
    where: Any = None,
    part: Part | None = None,
    commit: bool = False,
    batch_size: int = BATCH_SIZE,
    progress: str | None = None,
) -> Iterator[Batch]:
    """Yields every row once, with no locks. The arguments are those of `rewrite_rows`.

    With `commit`, the transaction ends after each read, so that a long scan holds no snapshot.
    """
    stored = StoredTable(connection, table, reads, where)
    return batches(stored, reads, part, Transactions(stored, commit), batch_size, progress)


def both_ends(
    connection: Connection, table: Table, *, reads: Sequence[Named], rows: int, where: Any = None
) -> Batch:
    """Reads up to `rows` rows, half with the lowest keys and half with the highest."""
    stored = StoredTable(connection, table, reads, where)
    statement = stored.select(reads)
    found = dict(stored.fetch(statement.order_by(*stored.key).limit(rows // 2)))
    descending = (column.desc() for column in stored.key)
    found.update(stored.fetch(statement.order_by(*descending).limit(rows - rows // 2)))
    return Batch(list(found), list(found.values()))


def batches(
    stored: StoredTable,
    reads: Sequence[Named],
    part: Part | None,
    transactions: Transactions,
    batch_size: int,
    progress: str | None,
) -> Iterator[Batch]:
    if batch_size < 1:
        raise InvalidValue("batch_size must be 1 or more")
    statement = stored.select(reads)
    if part and stored.has_integer_key:
        statement, part = statement.where(unplanned(part.of_integers(stored.key[0]))), None
    rest, limit = statement, min(batch_size, _FIRST_BATCH_SIZE)
    with _progress_bar(stored, statement, progress) as bar:
        while True:
            found = transactions.read(rest.order_by(*stored.key).limit(limit))
            mine = [row for row in found if part.holds(row[0])] if part else found
            if mine:
                yield Batch([key for key, _ in mine], [values for _, values in mine])
            bar.update(len(found))
            if len(found) < limit:
                return
            rest = statement.where(stored.after(found[-1][0]))
            size = sum(size_of(values) for _, values in found)
            limit = max(1, min(batch_size, limit * _GROWTH, limit * _BATCH_BYTES // size))


def size_of(values: Values) -> int:
    """Estimates a row's size in bytes."""
    return 16 + sum([len(value) for value in values if type(value) in (bytes, str)])


def _progress_bar(stored: StoredTable, statement: Any, verb: str | None) -> Any:
    # Here, so that applications, which never show a bar, do not pay for the import.
    from tqdm import tqdm

    # `disable=None` shows the bar on a terminal only, and only then are the rows counted.
    bar = tqdm(desc=f"{verb} {stored.label}", unit=" rows", disable=None if verb else True)
    if not bar.disable:
        connection, count = (
            stored.connection,
            select(func.count()).select_from(statement.subquery()),
        )
        bar.reset(guarded(connection, stored.label, lambda: connection.scalar(count)))
    return bar
