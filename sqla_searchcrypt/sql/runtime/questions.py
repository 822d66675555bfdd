"""What a statement asks about each row's decrypted values, and the verdicts that answer it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, TypeVar

from sqla_searchcrypt.errors import DecryptionError, InvalidValue, SearchCryptError, WrongKey
from sqla_searchcrypt.fields.field import Field, located
from sqla_searchcrypt.keys import current_tenant
from sqla_searchcrypt.sql.runtime.parameters import Row

T = TypeVar("T")
Columns = Sequence[Sequence[Any]]
"""A batch of rows, as one sequence for each column."""
Judge = Callable[[Columns], Sequence[Any]]
"""Each row's verdict, from its decrypted values: true, false or None, or else a sort key."""

UNREADABLE: Any = object()
# Beyond this many rows, their primary keys no longer help the database to find them.
_MOST_KEYS = 1000


@dataclass(eq=False)
class Question:
    label: str
    fields: Sequence[Field]
    judge: Callable[[Row], Judge]
    only_true: bool
    """Whether the statement treats false and NULL alike, so that only matches are named."""
    hint: str
    """What would help where there are too many rows to decrypt."""
    lenient: bool = False
    """Whether a row that gets no verdict can do nothing but drop out of the result."""
    max_rows: int | None = None
    """Of `Scan()`, where no index narrows the rows."""
    outputs: dict[str, Callable[[Answer], Any]] = field(default_factory=dict)
    """How to fill each placeholder."""
    reads_table: bool = False
    """Whether the database has to test every row, although an index narrows what is decrypted."""

    @property
    def wants_keys(self) -> bool:
        """Whether naming rows by primary key can save the statement a second pass."""
        return self.reads_table or self.max_rows is not None


class Answer:
    """The verdicts on one question, in one execution."""

    def __init__(self, question: Question, row: Row) -> None:
        self.question = question
        self.verdicts: dict[str, Any] = {}
        """By handle. The empty one stands for a row in which every cell is NULL."""
        self.keys: list[Any] | None = []
        """The primary keys of the rows in `verdicts`, while they are few."""
        self.waits = False
        """Whether the rows are to be judged only when they are fetched."""
        self.derived: Any = None
        """Kept by one output for the next."""
        self._unreadable: set[str] = set()
        self._judge = self._located(lambda: question.judge(row))

    def judge(self, cells: Columns, values: Columns) -> Sequence[Any]:
        """`values` are the decrypted `cells`, or UNREADABLE where no key of the tenant fits."""
        if current_tenant() is None or not any(UNREADABLE in column for column in values):
            return self._located(lambda: self._judge(values))
        if not self.question.lenient:
            raise WrongKey(
                f"{self.question.label}: the answer depends on a row that this tenant's keys do"
                " not open. Add the tenant's own condition beside this one, or give this process"
                " the tenant's newest key"
            )
        verdicts: list[Any] = []
        for stored, row in zip(zip(*cells, strict=True), zip(*values, strict=True), strict=True):
            if UNREADABLE in row:
                self._unreadable.add(self._handle(stored))
                verdicts.append(None)
            else:
                verdicts += self._located(lambda: self._judge([[v] for v in row]))  # noqa: B023
        return verdicts

    def record(self, rows: Iterable[tuple[Any, Sequence[Any], Any]]) -> None:
        """Takes each row's verdict, cells and primary key."""
        verdicts, keys = self.verdicts, []
        for verdict, cells, key in rows:
            if verdicts.setdefault(self._handle(cells), verdict) != verdict:
                raise self._forged()
            keys.append(key)
        if self.keys is not None:
            self.keys += keys
            if len(self.keys) > _MOST_KEYS or None in keys:
                self.keys = None

    def record_nulls(self) -> None:
        """An outer join can make a row of NULLs, which no look-up reads."""
        nulls = [[None]] * len(self.question.fields)
        (verdict,) = self.judge(nulls, nulls)
        if verdict or not self.question.only_true:
            self.verdicts[""], self.keys = verdict, None

    def fill(self, row: Row) -> None:
        if not self._unreadable.isdisjoint(self.verdicts):
            raise self._forged()
        for name, compute in self.question.outputs.items():
            row[name] = self._located(lambda: compute(self))  # noqa: B023

    def _handle(self, cells: Sequence[Any]) -> str:
        fields = self.question.fields
        if len(fields) == 1:
            return "" if cells[0] is None else fields[0].handle(cells[0])
        return "".join(f.handle(c) for f, c in zip(fields, cells, strict=True) if c is not None)

    def _forged(self) -> Exception:
        error = DecryptionError("two different cells start with the same nonce, so one is forged")
        return located(error, self.question.label)

    def _located(self, compute: Callable[[], T]) -> T:
        return unquoted(self.question.label, compute)


def unquoted(label: str, compute: Callable[[], T]) -> T:
    """Runs a computation on decrypted values. Its error names the column, and quotes no value."""
    try:
        return compute()
    except InvalidValue as error:
        raise (error if str(error).startswith(label) else located(error, label)) from None
    except SearchCryptError:
        raise
    except Exception as error:
        # The keys that `Scan(order=…)` returns compare by the application's own code.
        failure = type(error).__name__
    raise InvalidValue(f"{label}: comparing its values raised {failure}")


def columns_of(rows: Sequence[Sequence[Any]]) -> list[Sequence[Any]]:
    """`zip(*rows)` would make an iterator for each row, and so set off the garbage collector."""
    return [list(map(itemgetter(place), rows)) for place in range(len(rows[0]))]


def decrypted(field: Field, cells: Sequence[Any]) -> Sequence[Any]:
    """Under a tenant, a cell that no key fits may be another tenant's, and is UNREADABLE."""
    try:
        return field.decrypt_many(cells)
    except WrongKey:
        if current_tenant() is None:
            raise
    return [_decrypted_or_not(field, cell) for cell in cells]


def _decrypted_or_not(field: Field, cell: Any) -> Any:
    try:
        return field.decrypt(cell)
    except WrongKey:
        return UNREADABLE
