"""The look-up: reads and decrypts a table's candidates, just before the statement runs.

It answers all the statement's questions about that table, by each row's handle. A row that it did
not read has no verdict, so it satisfies neither a comparison nor its negation.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

from sqla_searchcrypt.errors import InvalidValue, UnsupportedQuery
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Prepared
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.runtime.questions import Answer, Columns, Question, columns_of, decrypted

LIMIT_OPTION = "searchcrypt_max_candidates"
DEFAULT_LIMIT = 250_000
BATCH_SIZE = 2000

Batch = Sequence[Sequence[Any]]


@dataclass
class Lookup:
    """Each row of `query` starts with a cell for each of `fields`, and its primary key."""

    query: Prepared
    probe: Prepared
    """Returns a row if `query` has more than a given number, and takes no lock."""
    fields: Sequence[Field]
    questions: dict[Question, Sequence[int]]
    """With the positions of their cells."""

    def run(self, rows: list[Row], execution: Execution) -> None:
        for row in rows:
            answers = [Answer(question, row) for question in self.questions]
            self.answer(answers, row, execution)
            for answer in answers:
                answer.fill(row)

    def answer(self, answers: list[Answer], row: Row, execution: Execution) -> None:
        for batch in self.batches(self.query, row, execution):
            columns = columns_of(batch)
            self.record(answers, columns, self.judge(answers, columns))
        for answer in answers:
            answer.record_nulls()

    def judge(self, answers: list[Answer], columns: Columns) -> list[Sequence[Any]]:
        values = [decrypted(*pair) for pair in zip(self.fields, columns, strict=False)]
        return [
            answer.judge([columns[at] for at in places], [values[at] for at in places])
            for answer, places in zip(answers, self.questions.values(), strict=True)
        ]

    def record(self, answers: list[Answer], columns: Columns, verdicts: Columns) -> None:
        keys = columns[len(self.fields)]
        for answer, places, found in zip(answers, self.questions.values(), verdicts, strict=True):
            named = range(len(found))
            rows = compress(named, found) if answer.question.only_true else named
            answer.record((found[n], [columns[at][n] for at in places], keys[n]) for n in rows)

    def batches(self, query: Prepared, row: Row, execution: Execution) -> Iterator[Batch]:
        """All the rows of `query`. Most look-ups have few, and take one round trip."""
        limit = self.limit(execution)
        first = self.read(query, row, execution, min(limit, BATCH_SIZE) + 1)
        if len(first) <= min(limit, BATCH_SIZE):
            yield from [first] if first else []
            return
        if limit <= BATCH_SIZE or self.read(self.probe, row, execution, limit):
            raise self.too_many(limit)
        count = 0
        for batch in self.stream(query, row, execution, limit + 1):
            if (count := count + len(batch)) > limit:
                raise self.too_many(limit)
            yield batch

    def stream(self, query: Prepared, row: Row, execution: Execution, size: int) -> Iterator[Batch]:
        connection = execution.connected()
        # A PostgreSQL cursor needs a transaction.
        lazily = connection.dialect.name != "postgresql" or not private.is_autocommit(connection)
        with execution.execute(query, _parameters(query, row, size), lazily) as result:
            yield from private.raw_batches(result, BATCH_SIZE)

    def read(self, query: Prepared, row: Row, execution: Execution, size: int) -> Batch:
        return private.raw_rows(execution.execute(query, _parameters(query, row, size)))

    def limit(self, execution: Execution) -> int:
        scans = [q.max_rows for q in self.questions if q.max_rows is not None]
        limit = execution.options.get(LIMIT_OPTION, min(scans, default=DEFAULT_LIMIT))
        if not isinstance(limit, int) or limit < 0:
            label = next(iter(self.questions)).label
            raise InvalidValue(f"{label}: {LIMIT_OPTION} takes an int of 0 or more")
        return limit

    def too_many(self, limit: int) -> UnsupportedQuery:
        labels = ", ".join(dict.fromkeys(question.label for question in self.questions))
        hints = dict.fromkeys(question.hint for question in self.questions)
        return UnsupportedQuery(
            f"{labels}: this statement has more than {limit:,} candidates to decrypt. Narrow it"
            f" with a condition on a plain column, joined by AND; or {'; or '.join(hints)};"
            f" or raise the execution option {LIMIT_OPTION}"
        )


def _parameters(query: Prepared, row: Row, size: int) -> Row:
    return {name: row[name] for name in query.binds} | {query.ROWS: size}
