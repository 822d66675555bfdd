"""The cursor from which SQLAlchemy reads the rows of a SELECT that Python finishes."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, islice
from typing import Any

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.runtime.fetching import Fetch, Rows, chunks_of
from sqla_searchcrypt.sql.runtime.plan import Execution


class FinishedCursor:
    """Stands in for the driver's cursor, whose columns are the leaves and not the outputs."""

    arraysize = 1
    rowcount = -1
    on_close: Callable[[], None] | None = None

    def __init__(
        self, cursor: Any, fetch: Fetch, names: Sequence[str], execution: Execution
    ) -> None:
        self._cursor, self._connection = cursor, execution.connected()
        self._fetch, self._execution = fetch, execution
        is_large = fetch.is_large(execution)
        self._chunks: Iterable[Rows] = chunks_of(self._fetchmany, is_large)
        # Some drivers take long to describe a result, so a small one is described only once.
        if is_large or not fetch.type_codes:
            if not cursor.description:  # That of a stream may come only with its first rows.
                self._chunks = chain(list(islice(self._chunks, 1)), self._chunks)
            fetch.note_types(cursor.description)
        self.description = [
            (name, code, None, None, None, None, None)
            for name, code in zip(names, fetch.type_codes, strict=True)
        ]
        self._rows: Any = chain.from_iterable(self._finished())

    def _finished(self) -> Any:
        fetch = self._fetch
        for batch in fetch.run(self._chunks, self._execution.parameters):
            yield zip(*(batch[output] for output in fetch.outputs), strict=True)

    def _fetchmany(self, size: int) -> Rows:
        with private.handling_errors(self._connection, self._cursor):
            return self._cursor.fetchmany(size)  # type: ignore[no-any-return]

    def finish(self) -> None:
        """Computes all rows now, and closes the driver's cursor."""
        try:
            rows = deque(self._rows)
        finally:
            self.close()
        self.rowcount, self._rows = len(rows), iter(rows)

    def fetchone(self) -> Any:
        return next(self._rows, None)

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return list(islice(self._rows, size or self.arraysize))

    def fetchall(self) -> list[Any]:
        return list(self._rows)

    @property
    def is_open(self) -> bool:
        return self._cursor is not None

    def close(self) -> None:
        cursor, self._cursor = self._cursor, None
        if cursor is not None and self.on_close:
            self.on_close()
        if cursor is not None and not self._connection.invalidated:
            cursor.close()

    async def _async_soft_close(self) -> None:
        """SQLAlchemy calls this on the buffered result of an async driver."""
