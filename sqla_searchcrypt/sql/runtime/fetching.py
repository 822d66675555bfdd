"""Reads the rows that the database returns for a SELECT which Python finishes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from operator import itemgetter, length_hint
from typing import Any

from sqla_searchcrypt.errors import InvalidValue, UnsupportedQuery, WrongKey
from sqla_searchcrypt.fields.field import located
from sqla_searchcrypt.keys import current_tenant
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr
from sqla_searchcrypt.sql.evaluate.leaves import Leaf, leaves_in, nodes_in
from sqla_searchcrypt.sql.evaluate.searches import Search
from sqla_searchcrypt.sql.evaluate.select import ClientSelect
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import EXECUTION, Execution, TooFewRows
from sqla_searchcrypt.sql.runtime.tally import Tally

LIMIT_OPTION = "searchcrypt_max_candidates"
FEW_ROWS = 256
"""Up to this many rows are fetched in one round trip, and more through a cursor."""
BATCH_ROWS, _BATCH_BYTES = 4000, 2**23
_ALL_ROWS = 2**63 - 1
# PostgreSQL's types that psycopg reads alike in both of its formats.
_BINARY_TYPES = {16, 17, 20, 21, 23, 25, 701, 1043, 1082, 1114, 1700, 2950}
_OTHER_TENANT = (
    "the answer depends on a row that this tenant's keys do not open. Add the tenant's own"
    " condition beside this one, or give this process the tenant's newest key"
)

Rows = Sequence[Sequence[Any]]


@dataclass(frozen=True)
class CandidateLimit:
    """How many rows a statement may decrypt in order to filter, group or sort them."""

    max_rows: int
    hint: str
    """What would help where there are too many."""


@dataclass(eq=False)
class Fetch:
    """One query's columns, and the SELECT that Python applies to its rows."""

    label: str
    """Names the encrypted columns, for errors."""
    select: ClientSelect
    outputs: Sequence[ClientExpr]
    limits: Sequence[CandidateLimit] = ()
    candidates: ClientExpr | None = None
    """Holds for the rows that are decrypted, if not all are."""
    columns: Mapping[Leaf, int] = field(default_factory=dict)
    header: Mapping[Leaf, int] = field(default_factory=dict)
    """The leaves that only the header row carries. The last column is 1 in that row."""
    size_name: str | None = None
    """The placeholder of the query's LIMIT, if it has one of ours."""
    matches: Sequence[ClientExpr] = ()
    """If there are any, only a row for which one of them holds counts as kept."""
    locks: bool = False
    was_large: bool = False
    is_binary_safe: bool = False
    """These two are learnt from the last execution, and only choose how rows are fetched."""
    type_codes: Sequence[Any] = ()
    """The driver's type of each output's first leaf, which a result processor may ask for."""

    def __post_init__(self) -> None:
        self.nodes = nodes_in([*self.outputs, *self.select.expressions()])
        self._searches = [node for node in self.nodes if isinstance(node, Search)]

    def prepare(self, rows: list[Row], execution: Execution) -> None:
        """Checks the searched values, and says how many rows to ask for."""
        execution.connected()
        parameters = execution.parameters
        with naming_errors(self.label):
            for search in self._searches:
                search.prepare(parameters)
            size = parameters[self] = self._size(execution)
        for row in rows if self.size_name else ():
            row[str(self.size_name)] = size

    def _size(self, execution: Execution) -> int:
        most, growth = self._most(execution), execution.growth[self]
        ceiling = _ALL_ROWS if most is None or self.candidates else most + 1
        needed = self.select.innermost.rows_needed(execution.parameters)
        if self.size_name is None:
            return _ALL_ROWS
        if needed is None:
            is_large = growth or self.was_large or execution.options.get("stream_results")
            return ceiling if is_large else min(FEW_ROWS, ceiling)
        # Spare rows save a second query, but must not be locked.
        wanted = needed * 2**growth if self.locks else (needed + needed // 2 + 8) * 8**growth
        return int(min(wanted, ceiling))

    def _most(self, execution: Execution | None) -> int | None:
        if not self.limits:
            return None
        most = min(limit.max_rows for limit in self.limits)
        most = execution.options.get(LIMIT_OPTION, most) if execution else most
        if not isinstance(most, int) or most < 0:
            raise InvalidValue(f"{LIMIT_OPTION} takes an int of 0 or more")
        return most

    def is_large(self, execution: Execution) -> bool:
        """Returns whether the query is worth a cursor."""
        return self.size_name is not None and execution.parameters[self] > FEW_ROWS

    def note_types(self, description: Sequence[Sequence[Any]]) -> None:
        """Learns the types of the query's columns, and whether they can be fetched in binary."""
        places = {**self.columns, **self.header}
        origins = (leaves_in([output]) for output in self.outputs)
        self.type_codes = [description[places[own[0]]][1] if own else None for own in origins]
        self.is_binary_safe = all(column[1] in _BINARY_TYPES for column in description)

    def run(self, chunks: Iterable[Rows], parameters: Any) -> Iterator[Batch]:
        """Yields the rows of the SELECT, given those of the query."""
        if self.header:
            chunks = self._after_header(iter(chunks), parameters)
        batches = (self.batch(rows, parameters) for rows in chunks if rows)
        return self.finish(batches, parameters)

    def batch(self, rows: Rows, parameters: Any) -> Batch:
        """Turns rows into columns. `zip(*rows)` would set off the garbage collector."""
        columns: dict[Any, Any] = {
            leaf: list(map(itemgetter(at), rows)) for leaf, at in self.columns.items()
        }
        return Batch(len(rows), columns, parameters)

    def finish(self, batches: Iterable[Batch], parameters: Any) -> Iterator[Batch]:
        """Yields the rows of the SELECT, with their outputs computed."""
        nulls = Batch(1, dict.fromkeys(self.columns, (None,)), parameters)
        tally = getattr(parameters.get(EXECUTION), "tally", None)
        batches, kept = (
            self._counted(batches, parameters, tally),
            tally and partial(self._kept, tally),
        )
        with naming_errors(self.label):
            for batch in self.select.run(batches, nulls, kept):
                for output in self.outputs:
                    batch[output]
                yield batch

    def _kept(self, tally: Tally, batch: Batch) -> Batch:
        verdicts = zip(*(batch[match] for match in self.matches), strict=True)
        tally.kept += sum(map(any, verdicts)) if self.matches else batch.size
        return batch

    def _after_header(self, chunks: Iterator[Rows], parameters: Any) -> Iterable[Rows]:
        earlier: list[Rows] = []
        for rows in chunks:
            earlier.append([row for row in rows if not row[-1]])
            for header in (row for row in rows if row[-1]):
                parameters.update({leaf: header[at] for leaf, at in self.header.items()})
                return chain(earlier, chunks)
        raise UnsupportedQuery(f"{self.label}: the database left out a row that it was asked for")

    def _counted(
        self, batches: Iterable[Batch], parameters: Any, tally: Tally | None
    ) -> Iterator[Batch]:
        size, most = parameters.get(self, _ALL_ROWS), self._most(parameters.get(EXECUTION))
        is_page = self.select.innermost.rows_needed(parameters) is not None
        count = decrypted = 0
        for batch in batches:
            count += batch.size
            if tally:
                tally.read += batch.size
            before = decrypted
            decrypted += sum(map(bool, batch[self.candidates])) if self.candidates else batch.size
            if most is not None and decrypted > most:
                if is_page and most > before:
                    yield batch.take(range(most - before))
                raise self._too_many(most)
            if count == size and not is_page:
                break
            yield batch
        self.was_large = count >= FEW_ROWS
        if count == size:
            raise TooFewRows(self)

    def _too_many(self, most: int) -> UnsupportedQuery:
        hints = dict.fromkeys(limit.hint for limit in self.limits)
        return UnsupportedQuery(
            f"{self.label}: this statement has more than {most:,} candidates to decrypt. Narrow it"
            f" with a condition on a plain column, joined by AND; or {'; or '.join(hints)};"
            f" or raise the execution option {LIMIT_OPTION}"
        )


@contextmanager
def naming_errors(label: str) -> Iterator[None]:
    """Adds the columns' names to an error from the evaluator, which does not know them."""
    try:
        yield
    except InvalidValue as error:
        if any(column in str(error) for column in label.split(", ")):
            raise
        raise located(error, label) from None
    except WrongKey as error:
        if current_tenant() is None or _OTHER_TENANT in str(error):
            raise
        raise WrongKey(f"{label}: {_OTHER_TENANT}") from None


def chunks_of(fetchmany: Callable[[int], Rows], is_large: bool) -> Iterator[Rows]:
    """Fetches all rows, in chunks of a few megabytes where there may be many."""
    size = 64 if is_large else FEW_ROWS + 2
    while rows := fetchmany(size):
        yield rows
        if len(rows) < size:
            return
        sample = rows[:: len(rows) // 16 + 1]
        row_bytes = sum(sum(map(length_hint, row)) for row in sample) // len(sample)
        size = max(1, min(BATCH_ROWS, _BATCH_BYTES // (row_bytes + 1)))
