"""The cursor from which SQLAlchemy reads the rows of a SELECT that Python finishes."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from itertools import chain, islice
from typing import Any

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.evaluate.leaves import leaves_in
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
        chunks = chunks_of(self._fetchmany, fetch.is_large(execution))
        # Some drivers describe a streamed result only once a part of it has been fetched.
        self._chunks = chunks if cursor.description else chain([next(chunks, [])], chunks)
        fetched = cursor.description
        fetch.note_types(fetched)
        places = {**fetch.columns, **fetch.header}
        # A result processor may ask for the driver's type of a value that is passed on.
        origins = (leaves_in([output])[:1] for output in fetch.outputs)
        self.description = [
            (name, fetched[places[origin[0]]][1] if origin else None, *[None] * 5)
            for name, origin in zip(names, origins, strict=True)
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
