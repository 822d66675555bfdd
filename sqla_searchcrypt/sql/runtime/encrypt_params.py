"""The step of a plan that computes terms and encrypts, for all rows of a write at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import Dialect

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.field import Field, located
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.runtime.checks import Checks
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import Execution, Plan


class ParameterEncryption:
    def __init__(self, plan: Plan, dialect: Dialect) -> None:
        self.plan, self.dialect = plan, dialect
        self.cells: dict[Field, list[str]] = defaultdict(list)
        self.terms: dict[Terms, list[tuple[list[str | None], str]]] = defaultdict(list)
        self.aads: dict[str, str] = {}
        """For the bind of each bound cell, the name under which a row has its associated data."""
        self.conversions: dict[str, Callable[[Any], Any]] = {}
        """What the type of a user's bind does to its value."""
        self.held: set[str] = set()
        """The binds whose values are computed, and so skip the column's decorators."""
        self.checks: dict[Field, tuple[Checks, list[str | None]]] = {}
        self.follows_read = False
        """Whether the values are for the rows that a read has found."""
        plan.writes.append(self.run)

    def check(self, column: Any, name: str | None) -> None:
        """Has a column's CHECK constraints enforced on a bind, where None stands for NULL."""
        field = column.type.searchable.field
        if field not in self.checks:
            self.checks[field] = Checks(column, self.dialect), []
        self.checks[field][1].append(name)

    def is_idle(self, execution: Execution) -> bool:
        """Returns whether no row will take the values, since the read has found none."""
        return self.follows_read and execution.has_no_rows

    def encrypt(self, field: Field, name: str) -> None:
        self.cells[field].append(name)
        self.plan.cells.append(name)

    def index(self, index: Terms, cells: list[str | None], target: str) -> None:
        """Fills the bind `target` from the binds `cells`, where None stands for NULL."""
        self.terms[index].append((cells, target))

    def run(self, rows: list[Row], execution: Execution) -> None:
        if self.is_idle(execution):
            rows[0].update((name, None) for names in self.cells.values() for name in names)
            return
        for field, names in self.cells.items():
            self._convert(field, names, rows)
            assigned = [name for name in names if name not in self.held]
            given = [row[name] for name in assigned for row in rows]
            if (held := field.conversion.written(given, self.dialect)) is not given:
                _store(rows, assigned, list(held))
            for name in self.held.intersection(names):
                _store(rows, [name], [field.conversion.copied(r[name], self.dialect) for r in rows])
        # Encrypting comes first in order to check the values, and is stored last.
        sealed = [
            (names, self._encrypted(field, names, rows)) for field, names in self.cells.items()
        ]
        for checks, cells in self.checks.values():
            checks.run([cell and row[cell] for cell in cells for row in rows])
        for index, slots in self.terms.items():
            values = [value for cells, _ in slots for value in _values(index, cells, rows)]
            aads = self._aads_of_terms(slots, rows) if index.owner else None
            _store(rows, [target for _, target in slots], index.for_rows(values, aads))
        for names, ciphertexts in sealed:
            _store(rows, names, ciphertexts)

    def _aads_of_terms(self, slots: list[Any], rows: list[Row]) -> list[bytes]:
        names = [next(filter(None, map(self.aads.get, cells)), None) for cells, _ in slots]
        return [row[name] if name else b"" for name in names for row in rows]

    def _convert(self, field: Field, names: list[str], rows: list[Row]) -> None:
        try:
            for name in filter(self.conversions.__contains__, names):
                for row in rows:
                    row[name] = self.conversions[name](row[name])
        except InvalidValue as error:
            raise located(error, field.label) from None

    def _encrypted(self, field: Field, names: list[str], rows: list[Row]) -> list[Any]:
        aads = [row[self.aads[name]] for name in names for row in rows] if field.binding else None
        return field.encrypt_many([row[name] for name in names for row in rows], aads)


def _values(index: Terms, cells: list[str | None], rows: list[Row]) -> Sequence[Any]:
    return index.values_of([[cell and row[cell] for row in rows] for cell in cells])


def _store(rows: list[Row], names: list[str], results: list[Any]) -> None:
    remaining = iter(results)
    for name in names:
        for row, result in zip(rows, remaining, strict=False):
            row[name] = result
