"""One round trip: the statement returns its candidates, and the coincidences are dropped on fetch.

Where they turn out to be many, it is run again after an ordinary look-up.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

from sqla_searchcrypt.sql.runtime.lookup import BATCH_SIZE, Batch, Lookup
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.runtime.questions import Answer

_NO_LIMIT = 2**63 - 1


@dataclass
class SiftingLookup(Lookup):
    places: Sequence[int]
    """Where the statement's result has the cell of each of `fields`."""
    most: str
    """The parameter of the LIMIT that the statement was given."""
    _waiting: Row = field(default_factory=dict)
    """The placeholders of a statement that is told no verdicts, which are always the same."""

    def run(self, rows: list[Row], execution: Execution) -> None:
        if execution.attempt or len(rows) > 1:
            for row in rows:
                row[self.most] = _NO_LIMIT
            return super().run(rows, execution)
        execution.connected()
        (row,), most = rows, min(self.limit(execution), BATCH_SIZE)
        row[self.most] = most + 1
        answers = [Answer(question, row) for question in self.questions]
        if not self._waiting:
            filled: Row = {}
            for answer in answers:
                answer.waits = True
                answer.fill(filled)
            self._waiting = filled
        row.update(self._waiting)

        def sieve(found: Batch) -> Batch | None:
            if len(found) > most:
                return None
            verdicts = self.judge(answers, [[one[at] for one in found] for at in self.places])
            return list(compress(found, map(all, zip(*verdicts, strict=True))))

        execution.sieve = sieve
