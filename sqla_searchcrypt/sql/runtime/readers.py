"""What turns the columns of a result into values, a batch of rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from sqlalchemy.engine import Dialect

from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.id_field import IdField
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import Reader
from sqla_searchcrypt.sql.runtime.questions import Columns


def decrypting(field: Field, dialect: Dialect) -> Reader:
    reader = Reader(lambda cells, row: field.decrypt_many(cells), field.decrypt)
    return loading(reader, field, dialect)


def loading(reader: Reader, field: Field, dialect: Dialect) -> Reader:
    """Adds what the column's declared type does to a value."""
    load = field.conversion.loader(dialect)
    if load is None:
        return reader
    return Reader(lambda cells, row: list(map(load, reader.read(cells, row))))


def externalising(ids: IdField) -> Reader:
    return Reader(lambda stored, row: ids.to_external_many(stored), ids.to_external)


def computing(compute: Callable[[Row, Columns], Iterable[Any]], fields: Sequence[Field]) -> Reader:
    """With several fields, each value is their cells in hex, each ending in ";"."""

    def read(cells: Sequence[Any], row: Row) -> list[Any]:
        if len(fields) == 1:
            return list(compute(row, [fields[0].decrypt_many(cells)]))
        parts = zip(*(as_text(cell).split(";") for cell in cells), strict=True)
        columns = [from_hex(*pair) for pair in zip(fields, parts, strict=False)]
        return list(compute(row, columns))

    return Reader(read)


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else bytes(value).decode()


def from_hex(field: Field, cells: Iterable[str]) -> list[Any]:
    stored: list[Any] = [bytes.fromhex(cell) or None for cell in cells]
    if field.backend.is_text:
        stored = [cell and cell.decode(errors="replace") for cell in stored]
    return field.decrypt_many(stored)
