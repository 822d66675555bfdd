"""Keeps ciphertexts and siblings in step in every VALUES and SET clause."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Join, null
from sqlalchemy.sql import visitors
from sqlalchemy.sql.elements import ColumnClause, Null
from sqlalchemy.sql.functions import next_value
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.indexes.composite import CompoundTerms
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql import ids, refusals
from sqla_searchcrypt.sql.building.bound_types import CiphertextType, IdType
from sqla_searchcrypt.sql.building.storage import wire_type
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling.carriers import Carrier, ColumnCarrier, carrier_of, unwrapped
from sqla_searchcrypt.sql.compiling.comparisons import as_bind
from sqla_searchcrypt.sql.compiling.compilation import Rewriting
from sqla_searchcrypt.sql.runtime.sealing import Sealing

Assignments = dict[Any, Any]


@dataclass(frozen=True)
class Cell:
    """A Python value, found at execution under this bind name."""

    name: str


class CellType(TypeEngine[Any]):
    """Marks a user's bind as a Cell. Unlike the bind's identity, its type outlives copying."""

    def __init__(self, name: str, column_type: CiphertextType) -> None:
        self.name = name
        self.searchable = column_type.searchable
        self.is_text = column_type.is_text


# What one row assigns to an encrypted column; None is SQL's NULL.
Source = Cell | Carrier | None


class Write:
    """One VALUES or SET clause.

    `given` are the keys of the parameters that come with the execution. `default` is the
    attribute of a column that supplies a value that is left out, if this clause has one.
    """

    def __init__(
        self,
        sql: Rewriting,
        statement: Any,
        *,
        given: Collection[str] = (),
        default: str | None = None,
        multi_values: bool = False,
        own_names: bool = False,
    ) -> None:
        self.sql = sql
        self.statement = statement
        self.table = statement.table
        self.given = given
        self.default = default
        self.multi_values = multi_values
        self.own_names = own_names
        self.encrypted = [c for c in self.table.c if isinstance(c.type, CiphertextType)]
        self.sealing = Sealing(sql.plan, sql.dialect)
        self.expected: set[str] = set()
        """The binds that SQLAlchemy will make by itself, and that `sealing` will encrypt."""

    def rewritten(self, rows: list[Assignments]) -> list[Assignments]:
        rows = [self._by_column(row) for row in rows]
        first = set(rows[0])
        for number, row in enumerate(rows):
            self._check_ids(row)
            self._check_order_of_assignment(row)
            written_directly = self._take_siblings(row)
            sources = {}
            for column in self.encrypted:
                if column in first or column.key in self.given or self._has_default(column):
                    sources[column.type.bound.field] = self._assign(row, column, number)
            self._assign_compounds(row, sources, number)
            for column, value in written_directly:
                _check_agrees(column, value, row)
        return rows

    def _by_column(self, row: Assignments) -> Assignments:
        """The row, keyed by the target's own Column objects wherever it names them."""
        keyed = {}
        for given, value in row.items():
            key = private.as_assignment_key(given)
            table = getattr(key, "table", None)
            ours = table is None or self.statement.is_insert or self.table.is_derived_from(table)
            column = self.table.c.get(getattr(key, "key", key)) if ours else None
            if column is None or isinstance(self.table, Join):
                _refuse_if_protected(key)
            keyed[key if column is None else column] = value
        return keyed

    def _has_default(self, column: Any) -> bool:
        return self.default is not None and getattr(column, self.default, None) is not None

    def _take_siblings(self, row: Assignments) -> list[tuple[Any, Any]]:
        siblings = [c for c in self.table.c if isinstance(c, private.SiblingColumn)]
        for sibling in siblings:
            if sibling.key in self.given:
                raise _direct_write(sibling)
        return [(sibling, row.pop(sibling)) for sibling in siblings if sibling in row]

    def _name(self, key: str, number: int) -> str:
        """The name that SQLAlchemy gives a bind, which defaults and overrides go by."""
        if self.own_names:
            return self.sql.plan.fresh_name()
        return f"{key}_m{number}" if self.multi_values else key

    def _assign(self, row: Assignments, column: Any, number: int) -> Source:
        searchable = column.type.searchable
        self.sql.written.add(searchable.field)
        source = self._source(row, column, number)
        if isinstance(source, Cell):
            self.sealing.encrypt(searchable.field, source.name)
        for index in searchable.indexes:
            self._assign_sibling(row, index, [source], number)
        return source

    def _source(self, row: Assignments, column: Any, number: int) -> Source:
        if column not in row:
            if self.own_names:
                label = column.type.searchable.field.label
                raise refusals.operation(label, "its default inside a CTE", "give it a value")
            name = f"{column.key}_m{number}" if number else column.key
            self.expected.add(name)
            return Cell(name)

        value = private.as_expression(row[column])
        if isinstance(unwrapped(value), Null):
            return None
        if (bind := as_bind(value)) is not None:
            anonymous = private.is_anonymous(bind)
            name = self._name(column.key, number) if anonymous else self.sql.plan.fresh_name()
            if not anonymous:
                # Other columns' defaults look for the value under the user's name for it.
                self.sql.plan.operand([bind], "one")
            row[column] = private.edited(bind, type=CellType(name, column.type))
            return Cell(name)

        carrier = carrier_of(value)
        if not isinstance(carrier, ColumnCarrier) or carrier.source is not column.type.column:
            raise refusals.operation(
                column.type.searchable.field.label,
                "assigning the result of SQL or another column",
                "compute the value in Python and assign that",
            )
        row[column] = carrier.ciphertext(self.sql)
        return carrier

    def _assign_sibling(
        self, row: Assignments, index: Terms, sources: list[Source], number: int
    ) -> None:
        sibling = self.table.c.get(index.column)
        if sibling is None:
            raise refusals.operation(index.label, "a write without its indexes", "use its Table")
        carriers = [source for source in sources if isinstance(source, ColumnCarrier)]
        if carriers:
            if len(carriers) < len(sources) or len({c.column.table for c in carriers}) > 1:
                raise _partial_write(index)
            row[sibling] = carriers[0].term(self.sql, index)
        elif sources == [None]:
            row[sibling] = null()
        else:
            name = self._name(sibling.key, number)
            row[sibling] = self.sql.plan.placeholder(wire_type(index.is_text), name)
            cells = [source.name if isinstance(source, Cell) else None for source in sources]
            self.sealing.index(index, cells, name)

    def _assign_compounds(self, row: Assignments, sources: dict[Any, Source], number: int) -> None:
        compounds = dict.fromkeys(i for c in self.encrypted for i in c.type.searchable.compounds)
        for index in compounds:
            missing = [field for field in index.fields if field not in sources]
            if self.default != "default":
                if len(missing) == len(index.fields):
                    continue
                if missing:
                    sources = {**sources, **self._read_back(index, missing)}
            self._assign_sibling(row, index, [sources.get(f) for f in index.fields], number)

    def _read_back(self, index: CompoundTerms, missing: list[Any]) -> dict[Any, Source]:
        """A flush sets only what changed, so the other members are read from the locked row."""
        key = private.flushed_key(self.statement) if self.default == "onupdate" else None
        if key is None:
            raise _partial_write(index)
        columns = [c for field in missing for c in self.encrypted if c.type.bound.field is field]
        names = self.sealing.read_back(self.sql, columns, key)
        return dict(zip(missing, map(Cell, names), strict=True))

    def _check_ids(self, row: Assignments) -> None:
        for column, value in row.items():
            value = private.as_expression(value)
            bind = as_bind(value)
            if not isinstance(getattr(column, "type", None), IdType):
                ids.refuse_any([value] if bind is None else [], "copying it to another column")
            elif bind is not None and not isinstance(value, Null):
                # The type decodes the id, and refuses a bare integer.
                row[column] = private.edited(bind, type=column.type)
            elif not isinstance(value, next_value):
                ids.require_alike([column, value], "assigning the result of SQL")

    def _check_order_of_assignment(self, row: Assignments) -> None:
        """MySQL lets each assignment see the ones before it, and siblings are assigned last."""
        if self.default == "default" or not self.sql.flavour.is_mysql:
            return
        assigned = [c for c in self.encrypted if c in row or c.key in self.given]
        for target, value in row.items():
            parts = visitors.iterate(private.as_expression(value))
            read = {part for part in parts if isinstance(part, ColumnClause)}
            for column in assigned:
                if column in read and column is not target:
                    raise refusals.operation(
                        column.type.searchable.field.label,
                        "reading it in the SET clause that writes it",
                        "use two statements",
                    )


def concerns(statement: Any) -> bool:
    """Whether the statement writes to, or could copy from, a table with protected columns."""
    tables = [statement.table]
    if mapper := private.target_mapper(statement):
        tables += mapper.tables
    columns = [column for table in tables for column in table.c]
    if any(isinstance(column.type, (CiphertextType, IdType)) for column in columns):
        return True
    parts = private.assigned_expressions(statement)
    return any(isinstance(getattr(p, "type", None), (CiphertextType, IdType)) for p in parts)


def check_insert_from_select(insert: Any) -> None:
    """The database copies rows by itself, so nothing in them can be encrypted or indexed."""
    named = [insert.table.c[name] for name in private.from_select_names(insert)]
    for column in insert.table.c:
        if isinstance(column, private.SiblingColumn) and column in set(named):
            raise _direct_write(column)
        if isinstance(column.type, CiphertextType):
            searchable = column.type.searchable
            defaulted = column.default is not None and insert.include_insert_from_select_defaults
            if column in set(named) or defaulted or searchable.compounds:
                raise refusals.operation(
                    searchable.field.label, "INSERT from SELECT", "load the rows and insert them"
                )
    for pair in zip(named, insert.select.selected_columns, strict=False):
        ids.require_alike(pair, "INSERT from SELECT with anything but its own ids")


def _refuse_if_protected(key: Any) -> None:
    if isinstance(key, private.SiblingColumn):
        raise _direct_write(key)
    if carrier := carrier_of(key):
        raise refusals.operation(
            carrier.label, "a write through a join", "update its own table directly"
        )


def _check_agrees(sibling: Any, value: Any, row: Assignments) -> None:
    """Lets `set_=dict(statement.excluded)` through, which names the siblings as well."""
    ours, theirs = row.get(sibling), unwrapped(value)
    if not (
        isinstance(ours, ColumnClause)
        and isinstance(theirs, ColumnClause)
        and (ours.table, ours.name) == (theirs.table, theirs.name)
    ):
        raise _direct_write(sibling)


def _direct_write(sibling: Any) -> UnsupportedQuery:
    return UnsupportedQuery(
        f"{sibling.table.description}.{sibling.name} holds index terms and cannot be written"
        " directly: write the encrypted column, and its terms follow"
    )


def _partial_write(index: Terms) -> UnsupportedQuery:
    return UnsupportedQuery(
        f"{index.label} share the compound index {index.column}, so a statement cannot set only"
        " some of them: set them all in the same way, or change the object through the ORM"
    )
