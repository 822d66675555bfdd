"""How the values of an encrypted column sort, and how many rows a sort may decrypt."""

from __future__ import annotations

from typing import Any

from sqla_searchcrypt.indexes.scanning import DEFAULT_ROWS, Scanning
from sqla_searchcrypt.sql.evaluate import searches
from sqla_searchcrypt.sql.evaluate.builder import Builder
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr
from sqla_searchcrypt.sql.evaluate.sql_types import OPAQUE
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.runtime.fetching import CandidateLimit
from sqla_searchcrypt.sql.types import refusals


def sort_key(
    ctx: Context, column: EncryptedExpr, what: object, scan: Scanning | None, compares: bool = False
) -> searches.Key | None:
    """Returns the key by which decrypted values sort, or None if they sort as they are.

    `compares` is for `<`, `min` and `max`, for which MariaDB and MySQL take an enum as text.
    """
    codec, plain = column.field.codec, column.type.plain_type
    if not codec.indexable:
        raise refusals.operation(column.label, what)
    natural = None
    if codec.kind == "enum":
        enum: Any = plain
        on = ctx.database
        as_declared = on.compares_enums_as_declared if compares else on.sorts_enums_as_declared
        natural = searches.enum_key(codec, enum.enums if as_declared and enum.native_enum else None)
    elif codec.kind == "uuid":
        natural = _as_the_database_sorts(ctx, column)
    return searches.sort_key(codec, natural, scan.order if scan else None)


def _as_the_database_sorts(ctx: Context, column: EncryptedExpr) -> searches.Key:
    builder, values = Builder(ctx.dialect, lambda part: None, lambda bind: id), ClientExpr(OPAQUE)
    keys = builder.sort_key(builder.from_held(values, column.type.plain_type))
    return lambda value: Batch(1, {values: [value]}, None)[keys][0]


def sorting_limit(column: EncryptedExpr, scan: Scanning | None) -> CandidateLimit:
    """Returns the limit on the rows that are decrypted in order to sort or group by a column."""
    hint, label = "raise Scan(max_rows=…)", column.label
    if column.searchable.buckets:
        hint = f"give {label} a narrower bucket or none"
    elif column.field.codec.range_bits:
        hint = f"add a RangeIndex() to {label}; or {hint}"
    elif exact := refusals.exact_index(column.searchable):
        hint = f"to group by {label} without sorting, add a {exact}; or {hint}"
    return CandidateLimit(scan.max_rows if scan else DEFAULT_ROWS, hint)
