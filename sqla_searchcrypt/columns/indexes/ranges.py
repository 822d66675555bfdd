"""The declaration of a range index."""

from __future__ import annotations

from collections.abc import Sequence

from sqla_searchcrypt.columns.indexes.declaration import ColumnIndex
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.ranges import RangeTerms
from sqla_searchcrypt.indexes.terms import Terms


class RangeIndex(ColumnIndex):
    """Serves ranges, sorting, grouping and `==`, from terms in the sibling `<column>_ope`.

    The terms show the database the order of the values, and more: see docs/security.md.
    """

    def __init__(
        self, *, key_id: int = 1, column: str | None = None, standby: bool = False
    ) -> None:
        super().__init__(key_id, column, standby)

    def terms(self, field: Field, before: Sequence[Terms]) -> RangeTerms:
        if field.codec.range_bits is None:
            raise SchemaError(
                "a RangeIndex needs an integer, float, date, datetime, time, interval, or a"
                " Numeric with its precision (up to 38) and scale"
            )
        return RangeTerms(
            field=field,
            bits=field.codec.range_bits,
            column=self.column or f"{field.column}_ope",
            key_id=self.key_id,
            standby=self.standby,
        )
