"""The indexes that are declared on one encrypted column."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

from sqlalchemy import Column, Constraint
from sqlalchemy.ext.compiler import compiles

from sqla_searchcrypt.columns.arguments import (
    checked_bits,
    checked_key_id,
    checked_name,
    checked_slow,
)
from sqla_searchcrypt.crypto.blind_terms import Slow
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields import transforms
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.messages import Transform
from sqla_searchcrypt.indexes.blind import BlindTerms
from sqla_searchcrypt.indexes.planner import plan
from sqla_searchcrypt.indexes.ranges import RangeTerms
from sqla_searchcrypt.indexes.terms import Terms, shown
from sqla_searchcrypt.sql.building.bound_types import CiphertextType


class ColumnIndex(Constraint):
    """A Constraint, because SQLAlchemy keeps those when it copies or merges a column."""

    def __init__(self, key_id: int, column: str | None, standby: bool) -> None:
        super().__init__()
        self.key_id = checked_key_id(key_id)
        self.column = column
        self.standby = standby
        self.position = self._creation_order

    def _set_parent(self, parent: Any, **kw: Any) -> None:
        if not isinstance(parent, Column):
            raise SchemaError(f"{type(self).__name__} is an argument of a column, not of a table")
        parent.constraints.add(self)

    def _copy(self, **kw: Any) -> Self:
        return copy.copy(self)

    def terms(self, field: Field, before: Sequence[Terms]) -> Terms:
        """This index on `field`, which already has the indexes `before`."""
        raise NotImplementedError

    def terms_on(self, table: str, columns: Mapping[str, Column[Any]]) -> Terms:
        """This index on the column that a migration script gives in `on=`."""
        if len(columns) != 1:
            raise SchemaError(f"{table}: on= must give the name and type of the one indexed column")
        (column,) = columns.values()
        if not isinstance(column.type, CiphertextType):
            raise SchemaError(f"{column} must be given with an Encrypted type here")
        return self.terms(column.type.searchable.field, [])

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that make this index again, without those left at their default."""
        return shown(
            key_id=(self.key_id, 1), column=(self.column, None), standby=(self.standby, False)
        )

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({', '.join(given)})"


@compiles(ColumnIndex)
def _no_ddl(index: ColumnIndex, compiler: Any, **kw: Any) -> str:
    return ""


class BlindIndex(ColumnIndex):
    """Serves exact matches, from a keyed hash in the sibling `<column>[_<name>]_bidx`.

    The hash is cut to `bits` (16 by default), so that equal terms do not prove equal values;
    `expected_rows`, with the values' `entropy` in bits if it is low, picks the width instead.
    The unnamed index defines `==`, with its `transform`; a named one is searched by `.by(name)`.
    A `standby` index is written but not read, while its sibling is still being filled.
    """

    def __init__(
        self,
        name: str | None = None,
        *,
        bits: int | None = None,
        transform: Transform | None = None,
        slow: bool | Slow = False,
        unique: bool = False,
        key_id: int = 1,
        column: str | None = None,
        expected_rows: int | None = None,
        entropy: float = math.inf,
        standby: bool = False,
    ) -> None:
        super().__init__(key_id, column, standby)
        if expected_rows is not None and (bits is not None or unique):
            raise SchemaError("expected_rows picks the width, so drop bits= and unique=")
        if transform is not None and not callable(transform):
            raise SchemaError("transform takes a function, such as transforms.casefold")
        self.index_name = checked_name(name)
        self.bits = checked_bits(bits, unique)
        self.transform = transform
        self.slow = checked_slow(slow)
        self.unique = unique
        self.expected_rows = expected_rows
        self.entropy = entropy

    def terms(self, field: Field, before: Sequence[Terms]) -> BlindTerms:
        if not field.codec.indexable and self.transform in (None, transforms.exact):
            raise SchemaError(
                "equal values of this type have no one encoding, so a BlindIndex needs a"
                " transform that picks out what to match"
            )
        infix = f"_{self.index_name}" if self.index_name else ""
        return BlindTerms(
            field=field,
            name=self.index_name or BlindTerms.UNNAMED,
            column=self.column or f"{field.column}{infix}_bidx",
            bits=self._width(field, before),
            transform=self.transform,
            slow=self.slow,
            unique=self.unique,
            key_id=self.key_id,
            standby=self.standby,
            entropy=self.entropy,
        )

    def _width(self, field: Field, before: Sequence[Terms]) -> int:
        if self.expected_rows is None:
            return self.bits
        name = self.index_name or BlindTerms.UNNAMED
        # A second sibling of the same index replaces the first, and does not add to it for good.
        others = [i for i in before if not i.sorts and i.name != name]
        advice = plan(
            self.expected_rows,
            entropy=self.entropy,
            others=[(other.real_bits, getattr(other, "entropy", math.inf)) for other in others],
            backend=field.backend.name,
        )
        if advice.best is None:
            raise SchemaError(f"{advice.problem} Choose bits= yourself; see `searchcrypt plan`.")
        return advice.best

    def arguments(self) -> dict[str, Any]:
        planned = self.expected_rows is not None
        return (
            shown(
                name=(self.index_name, None),
                bits=(self.bits, self.bits if self.unique or planned else None),
                transform=(self.transform, None),
                slow=(self.slow, None),
                unique=(self.unique, False),
                expected_rows=(self.expected_rows, None),
                entropy=(self.entropy, math.inf),
            )
            | super().arguments()
        )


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
                "a RangeIndex needs an integer, float, date, datetime, or a Numeric with its"
                " precision (up to 38) and scale"
            )
        return RangeTerms(
            field=field,
            bits=field.codec.range_bits,
            column=self.column or f"{field.column}_ope",
            key_id=self.key_id,
            standby=self.standby,
        )
