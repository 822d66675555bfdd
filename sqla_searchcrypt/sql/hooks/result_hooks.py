"""The result of a protected statement, which decrypts a column at a time as rows are fetched."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

from sqlalchemy import CursorResult

from sqla_searchcrypt.errors import KeyUnavailable, SearchCryptError
from sqla_searchcrypt.keys import current_tenant
from sqla_searchcrypt.sql.evaluate.unreadable import Skip

_BATCH_SIZE = 2000
_FIRST_BATCH_SIZE = 16


class ProtectedResult(CursorResult[Any]):
    """Rows that were read ahead wait in the context, and an unreadable one as its error."""

    __slots__ = ()
    context: Any

    def read_ahead(self, size: int | None = None) -> int:
        """Fetches and decrypts rows, or all of them, and returns how many are waiting."""
        rows = super()._fetchall_impl() if size is None else super()._fetchmany_impl(size)
        if size is None:
            self.rowcount = len(rows)  # The driver forgets its count with the closed cursor.
        unread = self.context.searchcrypt_unread
        try:
            unread += self._read(rows)
        except SearchCryptError:
            for row in rows:
                try:
                    unread += self._read([row])
                except SearchCryptError as error:
                    unread.append(error)
        return len(unread)

    def splice_horizontally(self, other: Any) -> Any:
        return _already_read(super().splice_horizontally(other))

    def splice_vertically(self, other: Any) -> Any:
        return _already_read(super().splice_vertically(other))

    def _read(self, rows: Sequence[Any]) -> Sequence[Any]:
        readers = self.context.searchcrypt_readers
        if not (readers and rows):
            return rows
        parameters = self.context.searchcrypt_parameters
        if len(rows) == 1 and Skip not in parameters:  # The commonest result, made short.
            row = list(rows[0])
            for position, reader in readers.items():
                cell = row[position]
                row[position] = (
                    reader.one(cell) if reader.one else reader.read([cell], parameters)[0]
                )
            return [tuple(row)]
        # `zip(*rows)` would make an iterator for each row, and so set off the garbage collector.
        columns: list[Any] = [list(map(itemgetter(at), rows)) for at in range(len(rows[0]))]
        for position, reader in readers.items():
            columns[position] = reader.read(columns[position], parameters)
        return list(zip(*columns, strict=True))

    def _waiting(self, most: int | None) -> list[Any]:
        now, then = current_tenant(), self.context.searchcrypt_tenant
        if now is not then and now != then:
            raise KeyUnavailable(
                "these rows were queried under another tenant, or in a tenant() block that has"
                " ended: fetch them inside the block, for instance with .all()"
            )
        unread = self.context.searchcrypt_unread
        if not unread or self.closed:
            return []
        rows = [unread.popleft() for _ in range(min(len(unread), most or len(unread)))]
        for row in rows:
            if isinstance(row, Exception):
                raise row
        return rows

    def _fetchiter_impl(self) -> Iterator[Any]:
        size = _FIRST_BATCH_SIZE
        while True:
            if rows := self._waiting(1):
                yield rows[0]
            elif not self.read_ahead(self._yield_per or size):
                return
            else:
                size = min(4 * size, _BATCH_SIZE)

    def _fetchone_impl(self, hard_close: bool = False) -> Any:
        if rows := self._waiting(1):
            return rows[0]
        row = super()._fetchone_impl(hard_close)
        return row if row is None else self._read([row])[0]

    def _fetchmany_impl(self, size: int | None = None) -> Any:
        rows = self._waiting(size or 1) if size != 0 else []
        if rows and len(rows) == (size or 1):
            return rows
        return [*rows, *self._read(super()._fetchmany_impl(size and size - len(rows)))]

    def _fetchall_impl(self) -> Any:
        waiting = self._waiting(None)
        rows = self._read(super()._fetchall_impl())
        return [*waiting, *rows] if waiting else rows


def _already_read(spliced: Any) -> Any:
    """Keeps the rows that splicing has fetched and buffered from being decrypted twice."""
    spliced.context.searchcrypt_readers = None
    return spliced
