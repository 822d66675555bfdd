"""The siblings to audit, from the models or from the database alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Column, Connection, Executable, Select, inspect, select
from sqlalchemy.sql.elements import Grouping

from sqla_searchcrypt.crypto.range_terms import WIDTHS
from sqla_searchcrypt.maintenance.inventory import Protected
from sqla_searchcrypt.maintenance.recognition import siblings_among, untyped
from sqla_searchcrypt.rows.failures import guarded

_TERMS_TO_JUDGE_BY = 1000


@dataclass(frozen=True, eq=False)
class Target:
    """One sibling. The indexes of one encrypted column have the same `source`."""

    column: Column[Any]
    source: tuple[str, ...]
    is_range: bool
    bits: int
    unique: bool

    @property
    def label(self) -> str:
        return f"{self.column.table.fullname}.{self.column.name}"

    def select(self, *columns: Any, where: Any) -> Select[Any]:
        """From the rows that have a term."""
        query = select(*columns).where(self.column.is_not(None))
        return query if where is None else query.where(Grouping(where))

    def fetch(self, connection: Connection, query: Executable) -> Sequence[Any]:
        return guarded(connection, self.label, lambda: connection.execute(query).all())


def declared_targets(models: list[Protected]) -> Iterator[Target]:
    for model in models:
        table = untyped(model.table.name, model.table.schema, (i.column for i in model.indexes))
        for index in model.indexes:
            yield Target(
                table.c[index.column],
                source=(table.fullname, *(field.column for field in index.fields)),
                is_range=index.sorts,
                bits=index.real_bits,
                unique=index.unique,
            )


def discovered_targets(connection: Connection) -> Iterator[Target]:
    """In the default schema. Widths are inferred from the terms, and sources from the names."""
    inspector = inspect(connection)
    for name in inspector.get_table_names():
        trees = inspector.get_indexes(name)
        table = untyped(name, None, siblings_among(name, trees))
        others = [c["name"] for c in inspector.get_columns(name) if c["name"] not in table.c]
        for column in table.c:
            query = select(column).where(column.is_not(None)).distinct().limit(_TERMS_TO_JUDGE_BY)
            terms = _fetch_terms(connection, name, query)
            if terms is None:
                continue
            size = max(map(len, terms), default=0)
            is_range = (
                column.name.endswith("_ope")
                or (
                    not column.name.endswith("_bidx")
                    and size - 1 in WIDTHS
                    # A range term's first byte is only a carry.
                    and all(term[:1] <= b"\x01" for term in terms)
                )
            )
            prefixes = (other for other in others if column.name.startswith(f"{other}_"))
            yield Target(
                column,
                source=(name, max(prefixes, key=len, default=column.name)),
                is_range=is_range,
                bits=max(size - 1, 0) if is_range else _bits_in_use(terms, size),
                unique=any(t["unique"] and t["column_names"] == [column.name] for t in trees),
            )


def _fetch_terms(connection: Connection, table: str, query: Select[Any]) -> list[bytes] | None:
    """None if the column only has a sibling's name."""
    found = guarded(connection, table, lambda: connection.scalars(query).all())
    try:
        return [bytes.fromhex(t) if isinstance(t, str) else memoryview(t).tobytes() for t in found]
    except (TypeError, ValueError):
        return None


def _bits_in_use(terms: list[bytes], size: int) -> int:
    """A term is padded with zero bits, so the last bit that is ever set marks its width."""
    combined = 0
    for term in terms:
        combined |= int.from_bytes(term)
    padding = (combined & -combined).bit_length() - 1 if combined else 8 * size
    return 8 * size - padding
