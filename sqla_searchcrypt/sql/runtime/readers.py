"""What turns the columns of a result into values, a batch of rows at a time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from sqlalchemy.engine import Dialect

from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.id_field import IdField
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr
from sqla_searchcrypt.sql.evaluate.sql_types import OPAQUE
from sqla_searchcrypt.sql.evaluate.unreadable import read_cells
from sqla_searchcrypt.sql.runtime.fetching import Fetch
from sqla_searchcrypt.sql.runtime.packing import Unpacked
from sqla_searchcrypt.sql.runtime.plan import Reader


def decrypting(field: Field, dialect: Dialect) -> Reader:
    reader = Reader(partial(read_cells, field.decrypt_many), field.decrypt)
    return loading(reader, field, dialect)


def loading(reader: Reader, field: Field, dialect: Dialect) -> Reader:
    """Adds what the column's declared type does to a value."""
    load = field.conversion.loader(dialect)
    if load is None:
        return reader
    return Reader(lambda cells, row: list(map(load, reader.read(cells, row))))


def externalising(ids: IdField) -> Reader:
    return Reader(lambda stored, row: ids.to_external_many(stored), ids.to_external)


def unpacking(label: str, fetches: Sequence[Fetch]) -> Reader:
    """Returns the reader for a column of packed values."""
    packed = ClientExpr(OPAQUE)
    value = Unpacked(label, packed, fetches, lambda values: next(iter(values), None))
    return Reader(lambda texts, parameters: Batch(len(texts), {packed: texts}, parameters)[value])
