"""The look-up, which reads and judges candidates just before the statement that needs them.

The statement is told the verdicts by each row's handle. It must then meet the same rows, which a
snapshot ensures, or else the guard checks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from sqla_searchcrypt.dialects import database_of
from sqla_searchcrypt.dialects.rank_tables import Verdicts
from sqla_searchcrypt.errors import DecryptionError
from sqla_searchcrypt.fields.field import located
from sqla_searchcrypt.keys import current_tenant
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Prepared
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr
from sqla_searchcrypt.sql.evaluate.unreadable import skipping
from sqla_searchcrypt.sql.runtime.fetching import Fetch, Rows, chunks_of, naming_errors
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import Execution

# Beyond this many rows, their primary keys no longer help the database to find them.
_MOST_KEYS = 1000


@dataclass(eq=False)
class Question:
    """What a statement needs to know about each row that a look-up reads."""

    label: str
    verdict: ClientExpr | None
    """A condition or a sort key. With None, the verdict is the row's place in the result."""
    handle: ClientExpr
    """Gives the row's handle, or for a group a list of its rows' handles."""
    only_true: bool
    """Whether the statement treats false and NULL alike, so that only matches are named."""
    key: ClientExpr | None = None
    """Gives the primary key in the same way, where that saves the database a second scan."""
    placeholders: dict[str, Callable[[Verdicts], Any]] = field(default_factory=dict)

    def record(self, batch: Batch, found: Verdicts) -> None:
        """Adds the verdicts on a batch of rows."""
        if self.verdict is None:
            verdicts = range(len(found.by_handle) + 1, len(found.by_handle) + 1 + batch.size)
        else:
            # A cell that does not open, and is let by, must not pass by a match's handle.
            if self.only_true and current_tenant() is None and not skipping(batch.parameters):
                batch = batch.take([at for at, passes in enumerate(batch[self.verdict]) if passes])
            verdicts = batch[self.verdict]  # type: ignore[assignment]
        for handles, verdict in zip(batch[self.handle], verdicts, strict=True):
            for handle in _listed(handles):
                if found.by_handle.setdefault(handle, verdict) != verdict and self.verdict:
                    problem = "two different cells start with the same nonce, so one is forged"
                    raise located(DecryptionError(problem), self.label)
        if self.key is None or found.keys is None:
            found.keys = None
            return
        found.keys += [key for keys in batch[self.key] for key in _listed(keys)]
        if len(found.keys) > _MOST_KEYS or None in found.keys:
            found.keys = None


def _listed(values: Any) -> list[Any]:
    return values if isinstance(values, list) else [values]


@dataclass(eq=False)
class Lookup:
    """A query, and the questions that its rows answer."""

    query: Prepared
    fetch: Fetch
    questions: Sequence[Question]
    subqueries: Sequence[Fetch] = ()
    """Those that read the packed values in its rows."""
    checksum_name: str | None = None
    """If the guard covers it: the placeholder for the sum of the checksums that end its rows."""

    def run(self, rows: list[Row], execution: Execution) -> None:
        """Fills the questions' placeholders."""
        (row,) = rows
        checksum, answers = execution.enlarging(lambda: self._read(rows, execution))
        execution.parameters[self] = answers
        if self.checksum_name:
            row[self.checksum_name] = str(checksum)
        with naming_errors(self.fetch.label):
            for question, found in zip(self.questions, answers, strict=True):
                row.update({name: fill(found) for name, fill in question.placeholders.items()})

    def _read(self, rows: list[Row], execution: Execution) -> tuple[int, list[Verdicts]]:
        fetch, connection, checksum = self.fetch, execution.connected(), 0
        for each in (*self.subqueries, fetch):
            each.prepare(rows, execution)
        is_large = fetch.is_large(execution)
        stream = is_large and database_of(connection.dialect).can_stream(connection)

        def summed(chunks: Iterable[Rows]) -> Iterator[Rows]:
            nonlocal checksum
            for chunk in chunks:
                if self.checksum_name:
                    checksum += sum(found[-1] or 0 for found in chunk)
                    chunk = [found[:-1] for found in chunk] if fetch.header else chunk
                yield chunk

        how = {"stream": stream, "binary": stream and fetch.is_binary_safe}
        with execution.execute_prepared(self.query, rows[0], **how) as result:
            fetch.note_types(result.cursor.description or ())
            chunks = summed(chunks_of(lambda size: private.raw_rows(result, size), is_large))
            answers = self.answers(chunks, execution.parameters)
            for _ in chunks:
                pass  # The guard adds up the rows that a full page did not need, too.
        return checksum, answers

    def answers(self, chunks: Iterable[Rows], parameters: Any) -> list[Verdicts]:
        """Returns the verdicts for each question, given the query's rows."""
        answers = [Verdicts() for _ in self.questions]
        for batch in self.fetch.run(chunks, parameters):
            for question, found in zip(self.questions, answers, strict=True):
                question.record(batch, found)
        nulls = Batch(1, dict.fromkeys(self.fetch.columns, (None,)), parameters)
        for question, found in zip(self.questions, answers, strict=True):
            # An outer join can make a row of NULLs, which no look-up reads.
            if question.verdict and nulls[question.handle][0] == "":
                with naming_errors(self.fetch.label):
                    (verdict,) = nulls[question.verdict]
                if verdict or not question.only_true:
                    found.by_handle[""], found.keys = verdict, None
        return answers
