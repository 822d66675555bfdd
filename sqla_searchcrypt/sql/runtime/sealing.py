"""The step of a plan that computes terms and encrypts, for all rows of a write at once."""

from __future__ import annotations

from collections import defaultdict
from itertools import zip_longest
from typing import Any

from sqlalchemy import Dialect, bindparam, select, text

from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.composite import CompoundTerms
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling.compilation import Rewriting
from sqla_searchcrypt.sql.runtime.lookup import inherited_options
from sqla_searchcrypt.sql.runtime.plan import Plan, Row


class Sealing:
    def __init__(self, plan: Plan, dialect: Dialect) -> None:
        self.plan = plan
        self.dialect = dialect
        self.cells: dict[Field, list[str]] = defaultdict(list)
        self.terms: dict[Terms, list[tuple[list[str | None], str]]] = defaultdict(list)
        plan.writes.append(self.run)

    def encrypt(self, field: Field, name: str) -> None:
        self.cells[field].append(name)
        self.plan.cells.append(name)

    def index(self, index: Terms, cells: list[str | None], target: str) -> None:
        """Fills the bind `target` from the binds `cells`, where None stands for NULL."""
        self.terms[index].append((cells, target))

    def run(self, rows: list[Row], context: Any) -> None:
        for field, names in self.cells.items():
            given = [row[name] for name in names for row in rows]
            if (held := field.conversion.written(given, self.dialect)) is not given:
                _store(rows, names, list(held))
        # Encrypting comes first in order to check the values, and is stored last.
        sealed = [
            (names, field.encrypt_many([row[name] for name in names for row in rows]))
            for field, names in self.cells.items()
        ]
        for index, slots in self.terms.items():
            values = [value for cells, _ in slots for value in _values(index, cells, rows)]
            _store(rows, [target for _, target in slots], index.for_rows(values))
        for names, ciphertexts in sealed:
            _store(rows, names, ciphertexts)

    def read_back(self, sql: Rewriting, columns: list[Any], key: dict[Any, Any]) -> list[str]:
        """Has `columns` of the row with this key read before the write; returns their names."""
        names = [self.plan.fresh_name() for _ in columns]
        self.plan.unsent.update(names)
        operand = self.plan.operand(list(key.values()), "list")
        query = (
            select(*(private.raw_column(column.name, column.table) for column in columns))
            .where(*(column == bindparam(bind.key) for column, bind in key.items()))
            .with_for_update(key_share=True)
        )
        # SQLite has no row locks, and its driver begins a transaction only for a write.
        lock = columns[0].table.delete().where(text("0"))
        needs_lock = sql.dialect_name == "sqlite"

        def read(rows: list[Row], context: Any) -> None:
            options, connection = inherited_options(context), context.root_connection
            if needs_lock:
                connection.execute(lock, execution_options=options)
            for row in rows:
                values = operand.values("", row)
                by_name = {bind.key: v for bind, v in zip(key.values(), values, strict=True)}
                found = connection.execute(query, by_name, execution_options=options).first()
                # A row that is gone is for the UPDATE to report.
                for name, column, cell in zip_longest(names, columns, found or ()):
                    row[name] = column.type.searchable.field.decrypt(cell)

        self.plan.searches.append(read)
        return names


def _values(index: Terms, cells: list[str | None], rows: list[Row]) -> list[Any]:
    if isinstance(index, CompoundTerms):
        return [tuple(cell and row[cell] for cell in cells) for row in rows]
    (cell,) = cells
    assert cell is not None
    return [row[cell] for row in rows]


def _store(rows: list[Row], names: list[str], results: list[Any]) -> None:
    remaining = iter(results)
    for name in names:
        for row, result in zip(rows, remaining, strict=False):
            row[name] = result
