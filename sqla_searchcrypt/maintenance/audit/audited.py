"""The siblings to audit, from the models or from the database alone."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Column, Connection, Executable, Select, and_, func, inspect, select
from sqlalchemy.sql.elements import Grouping

from sqla_searchcrypt.crypto.range_terms import WIDTHS
from sqla_searchcrypt.indexes.terms import Kind, Terms
from sqla_searchcrypt.maintenance.inventory import Protected
from sqla_searchcrypt.maintenance.recognition import siblings_among, untyped
from sqla_searchcrypt.rows.failures import guarded

_PAGE = 10_000
_TERMS_TO_JUDGE_BY = 1000
_BYTES_TO_TELL_FILTERS = 8
_SUFFIXES: dict[str, Kind] = {"_bidx": "blind", "_ope": "range", "_text": "text"}


@dataclass(frozen=True, eq=False)
class Target:
    """One sibling. The indexes of one encrypted column have the same `source`."""

    column: Column[Any]
    source: tuple[str, ...]
    kind: Kind
    bits: int
    unique: bool
    index: Terms | None = None
    """The index as the models declare it, if they were given."""

    @property
    def is_coarse(self) -> bool:
        return self.kind == "range" and self.index is not None and not self.index.exact

    def agrees_with(self, other: Target) -> bool:
        return bool(self.index and other.index and self.index.agrees_with(other.index))

    @property
    def label(self) -> str:
        return f"{self.column.table.fullname}.{self.column.name}"

    def select(self, *columns: Any, where: Any) -> Select[Any]:
        """Selects `columns` from the rows that have a term."""
        query = select(*columns).where(self.column.is_not(None))
        return query if where is None else query.where(Grouping(where))

    def under_one_key(self, where: Any) -> Any:
        """Narrows `where`, for an owned index, to the owner with the most rows."""
        if self.index is None or self.index.owner is None:
            return where
        owner = self.column.table.c[self.index.owner.column]
        largest = (
            self.select(owner, where=where).group_by(owner).order_by(func.count().desc(), owner)
        )
        is_largest = owner == largest.limit(1).correlate(None).scalar_subquery()
        return is_largest if where is None else and_(Grouping(where), is_largest)

    def fetch(self, connection: Connection, query: Executable) -> Sequence[Any]:
        return guarded(connection, self.label, lambda: connection.execute(query).all())

    def counted_terms(self, connection: Connection, where: Any) -> Iterator[tuple[int, int]]:
        """Yields each binary term in order, as an integer, with the number of its rows."""
        column = self.column
        first = self.select(column, func.count(), where=where).group_by(column).order_by(column)
        query = first
        while page := self.fetch(connection, query.limit(_PAGE)):
            yield from ((int.from_bytes(term), rows) for term, rows in page)
            query = first.where(column > bytes(page[-1][0]))


def declared_targets(models: Iterable[Protected]) -> Iterator[Target]:
    for model in models:
        schema = model.schema or model.table.schema
        owners = dict.fromkeys(index.owner.column for index in model.indexes if index.owner)
        table = untyped(model.table.name, schema, [*owners, *(i.column for i in model.indexes)])
        for index in model.indexes:
            yield Target(
                table.c[index.column],
                source=(table.fullname, *(field.column for field in index.fields)),
                kind=index.kind,
                bits=index.real_bits,
                unique=index.unique,
                index=index,
            )


def discovered_targets(connection: Connection, schema: str | None = None) -> Iterator[Target]:
    """Finds a schema's siblings. Widths are inferred from the terms, and sources from names."""
    inspector = inspect(connection)
    for name in inspector.get_table_names(schema):
        trees = inspector.get_indexes(name, schema)
        table = untyped(name, schema, siblings_among(name, trees))
        others = [
            c["name"] for c in inspector.get_columns(name, schema) if c["name"] not in table.c
        ]
        for column in table.c:
            query = select(column).where(column.is_not(None)).distinct().limit(_TERMS_TO_JUDGE_BY)
            terms = _fetch_terms(connection, name, query)
            if terms is None:
                continue
            size = max(map(len, terms), default=0)
            kind = _kind_of(column.name, terms, size)
            prefixes = (other for other in others if column.name.startswith(f"{other}_"))
            yield Target(
                column,
                source=(table.fullname, max(prefixes, key=len, default=column.name)),
                kind=kind,
                bits=_bits_of(kind, terms, size),
                unique=any(t["unique"] and t["column_names"] == [column.name] for t in trees),
            )


def _fetch_terms(connection: Connection, table: str, query: Select[Any]) -> list[bytes] | None:
    """Fetches a column's terms, or returns None if it only has a sibling's name."""
    found = guarded(connection, table, lambda: connection.scalars(query).all())
    try:
        return [bytes.fromhex(t) if isinstance(t, str) else memoryview(t).tobytes() for t in found]
    except (TypeError, ValueError):
        return None


def _kind_of(sibling: str, terms: list[bytes], size: int) -> Kind:
    for suffix, kind in _SUFFIXES.items():
        if sibling.endswith(suffix):
            return kind
    # A range term's first byte is only a carry.
    if size - 1 in WIDTHS and all(term[:1] <= b"\x01" for term in terms):
        return "range"
    return "blind" if size < _BYTES_TO_TELL_FILTERS or _looks_random(terms) else "text"


def _looks_random(terms: list[bytes]) -> bool:
    """Tells whether about half of the bits are set, as they are in hashes but seldom in filters."""
    bits = 8 * sum(len(term[1:-1]) for term in terms)
    ones = sum(int.from_bytes(term[1:-1]).bit_count() for term in terms)
    return abs(ones - bits / 2) <= max(3 * math.sqrt(bits), bits / 5)


def _bits_of(kind: Kind, terms: list[bytes], size: int) -> int:
    if kind != "blind":
        return max(size - 1, 0) if kind == "range" else 8 * size
    # A term is padded with zero bits, so the last bit that is ever set marks its width.
    combined = 0
    for term in terms:
        combined |= int.from_bytes(term)
    padding = (combined & -combined).bit_length() - 1 if combined else 8 * size
    return 8 * size - padding
