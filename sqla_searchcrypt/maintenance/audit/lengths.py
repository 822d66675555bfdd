"""What the lengths of a column's cells give away, and the `pad=` that would hide it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Column, Connection, func, inspect, select
from sqlalchemy.sql.elements import Grouping

from sqla_searchcrypt.crypto.backends import BACKENDS, Cipher
from sqla_searchcrypt.crypto.backends.envelope import TextCipher
from sqla_searchcrypt.crypto.backends.padded import MAX_PAD
from sqla_searchcrypt.errors import SearchCryptError
from sqla_searchcrypt.maintenance.inventory import Protected
from sqla_searchcrypt.maintenance.recognition import may_hold_ciphertexts, untyped
from sqla_searchcrypt.rows.ciphertexts import may_be_ciphertext, sample
from sqla_searchcrypt.rows.failures import guarded

_PREFIX_SIZE = 5
_BY_PREFIX = {b.prefix.decode(): b for b in BACKENDS.values() if issubclass(b, TextCipher)}
_TOLERATED_BITS = 0.1
_WIDTHS = [2**power for power in range(3, MAX_PAD.bit_length())]


@dataclass(frozen=True)
class Cells:
    """An encrypted column to audit. Without its model, it is taken to have no padding."""

    column: Column[Any]
    backend: type[Cipher]
    pad: int | None = None


@dataclass(frozen=True)
class LengthAudit:
    """The audit of a column's lengths. `bits` is their entropy, and `rarest` the rows of the
    rarest.

    `index` names the column, under the key that a report's other entries have.
    """

    index: str
    bits: float
    rows: int
    lengths: int
    rarest: int
    verdict: str
    advice: str


def declared_cells(models: Iterable[Protected]) -> Iterator[Cells]:
    """Yields the models' columns that can be padded."""
    for model in models:
        for field in (field for field in model.fields if field.codec.any_length):
            table = untyped(model.table.name, model.schema or model.table.schema, [field.column])
            yield Cells(table.c[field.column], field.backend, field.pad)


def discovered_cells(connection: Connection, schema: str | None) -> Iterator[Cells]:
    """Yields a schema's columns whose first values all look encrypted, or cannot be read."""
    inspector = inspect(connection)
    for table in inspector.get_table_names(schema):
        columns = inspector.get_columns(table, schema)
        for name in (c["name"] for c in columns if may_hold_ciphertexts(c["type"])):
            column = untyped(table, schema, [name]).c[name]
            try:
                found = sample(connection, table, schema, name)
            except SearchCryptError:
                connection.rollback()
                yield Cells(column, BACKENDS["gcm"])  # for `audit_lengths` to say why
                continue
            if found and all(map(may_be_ciphertext, found)):
                start = found[0][:_PREFIX_SIZE]
                backend = _BY_PREFIX[start] if isinstance(start, str) else BACKENDS["gcm"]
                yield Cells(column, backend)


def audit_lengths(connection: Connection, cells: Cells, where: Any) -> LengthAudit:
    label = f"{cells.column.table.fullname}.{cells.column.name}"
    query = _rows_by_length(cells, where)
    try:
        counted = guarded(connection, label, lambda: connection.execute(query).all())
    except SearchCryptError as error:
        # A table that the role may not read, or that `where` does not fit, stops no other's audit.
        connection.rollback()
        return LengthAudit(label, 0, 0, 0, 0, "not read", str(error).removeprefix(f"{label}: "))
    sizes: Counter[int] = Counter()
    for length, rows in counted:
        body = (length - _PREFIX_SIZE) * 3 // 4 if cells.backend.is_text else length
        sizes[max(body - cells.backend.overhead, 0)] += rows
    bits = _entropy(sizes)
    if sizes.total() < 2:
        verdict, advice = "too few rows", ""
    elif bits <= _TOLERATED_BITS:
        verdict, advice = "alike", ""
    else:
        verdict, advice = "telling", _advise(cells, sizes)
    rarest = min(sizes.values(), default=0)
    return LengthAudit(label, round(bits, 3), sizes.total(), len(sizes), rarest, verdict, advice)


def _rows_by_length(cells: Cells, where: Any) -> Any:
    # The "=" at the end of base64 shows the exact number of bytes.
    cell = func.replace(cells.column, "=", "") if cells.backend.is_text else cells.column
    each = select(func.length(cell).label("size")).where(cells.column.is_not(None))
    size = (each if where is None else each.where(Grouping(where))).subquery().c.size
    return select(size, func.count()).group_by(size)


def _entropy(sizes: Counter[int]) -> float:
    total = sizes.total()
    return sum(rows / total * math.log2(total / rows) for rows in sizes.values())


def _advise(cells: Cells, sizes: Counter[int]) -> str:
    """Names the least width that hides nearly all, and its cost."""

    def stored(counts: Counter[int]) -> int:
        return sum((size + cells.backend.overhead) * rows for size, rows in counts.items())

    marker = 0 if cells.pad else 1  # A padded plaintext already has its 0x80.
    for width in _WIDTHS:
        padded: Counter[int] = Counter()
        for size, rows in sizes.items():
            padded[math.ceil((size + marker) / width) * width] += rows
        if (left := _entropy(padded)) <= _TOLERATED_BITS:
            return (
                f"A dump shows {_entropy(sizes):.2f} bits of a value by its length. pad={width}"
                f" would leave {left:.2f}, for {stored(padded) / stored(sizes) - 1:.0%} more bytes."
            )
    return "The lengths differ too much for pad= to hide them; a wide one still blurs them."
