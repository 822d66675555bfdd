"""The declaration of a range index."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal
from typing import Any

from sqla_searchcrypt.columns.indexes.declaration import ColumnIndex
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.bucketing import Width, bucketing_for
from sqla_searchcrypt.indexes.buckets import BucketTerms
from sqla_searchcrypt.indexes.ranges import RangeTerms
from sqla_searchcrypt.indexes.terms import Terms, shown


class RangeIndex(ColumnIndex):
    """Serves ranges, sorting, grouping and `==`, from terms in the sibling `<column>_ope`.

        age = mapped_column(Encrypted(Integer()), RangeIndex(bucket=25))
        seen = mapped_column(Encrypted(DateTime()), RangeIndex(bucket=timedelta(days=7)))

    The terms show the database the order of the values, and more: see docs/security.md. With
    `bucket` they show only which bucket of that width a row is in. Answers stay exact, since the
    buckets at the ends of a range are decrypted.
    """

    def __init__(
        self,
        *,
        bucket: Width | None = None,
        key_id: int = 1,
        column: str | None = None,
        standby: bool = False,
    ) -> None:
        super().__init__(key_id, column, standby)
        if bucket is not None and not _is_positive(bucket):
            raise SchemaError("bucket takes a number or a timedelta, finite and above zero")
        self.bucket = bucket

    def terms(self, field: Field, before: Sequence[Terms]) -> RangeTerms:
        if field.codec.range_bits is None:
            raise SchemaError(
                "a RangeIndex needs an integer, float, date, datetime, time, interval, or a"
                " Numeric with its precision (up to 38) and scale"
            )
        common: dict[str, Any] = {
            "field": field,
            "column": self.column or f"{field.column}_ope",
            "key_id": self.key_id,
            "standby": self.standby,
        }
        if self.bucket is None:
            return RangeTerms(bits=field.codec.range_bits, **common)
        bucketing = bucketing_for(field.codec, self.bucket)
        name = f"@range/{bucketing.width}"
        return BucketTerms(
            name=name, bits=bucketing.bits, bucket=self.bucket, bucketing=bucketing, **common
        )

    def arguments(self) -> dict[str, Any]:
        return shown(bucket=(self.bucket, None)) | super().arguments()


def _is_positive(width: Any) -> bool:
    if type(width) is timedelta:
        return width > timedelta(0)
    return type(width) in (int, float, Decimal) and 0 < float(Decimal(width)) < math.inf
