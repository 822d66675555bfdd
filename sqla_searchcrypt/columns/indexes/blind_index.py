"""The declaration of a blind index."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from sqla_searchcrypt.columns.arguments import checked_bits, checked_name, checked_slow
from sqla_searchcrypt.columns.indexes.declaration import ColumnIndex
from sqla_searchcrypt.crypto.blind_terms import Slow
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields import transforms
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.messages import Transform
from sqla_searchcrypt.indexes.blind import BlindTerms
from sqla_searchcrypt.indexes.planner import plan
from sqla_searchcrypt.indexes.terms import Terms, shown


class BlindIndex(ColumnIndex):
    """Serves exact matches, from a keyed hash in the sibling `<column>[_<name>]_bidx`.

    The hash is cut to `bits` (16 by default), so that equal terms do not prove equal values;
    `expected_rows`, with the values' `entropy` in bits if it is low, picks the width instead.
    The unnamed index defines `==`, with its `transform`; a named one is searched by `.by(name)`.
    A `standby` index is written but not read, while its sibling is still being filled.

    Columns that give the same `shared` name get equal terms for equal values, and can be joined:

        email = mapped_column(EncryptedString(), BlindIndex(unique=True, shared="email"))
        sent_to = mapped_column(EncryptedString(), BlindIndex(bits=256, shared="email"))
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
        shared: str | None = None,
    ) -> None:
        super().__init__(key_id, column, standby)
        if expected_rows is not None and (bits is not None or unique):
            raise SchemaError(
                "a unique index is full width, so drop expected_rows="
                if unique
                else "expected_rows picks the width, so drop either it or bits="
            )
        if transform is not None and not callable(transform):
            raise SchemaError("transform takes a function, such as transforms.casefold")
        self.index_name = checked_name(name)
        self.bits = checked_bits(bits, unique)
        self.transform = transform
        self.slow = checked_slow(slow)
        self.unique = unique
        self.expected_rows = expected_rows
        self.entropy = entropy
        self.shared = checked_name(shared)

    def terms(self, field: Field, before: Sequence[Terms]) -> BlindTerms:
        if not field.codec.indexable and self.transform in (None, transforms.exact):
            raise SchemaError(
                "equal values of this type have no one encoding, so a BlindIndex needs a"
                " transform that picks out what to match"
            )
        infix = f"_{self.index_name}" if self.index_name else ""
        index = BlindTerms(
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
            shared=self.shared,
        )
        if self.shared is not None and not index.wide:
            raise SchemaError("a join trusts equal terms, so shared= needs bits=256 or unique=True")
        if self.shared is not None and not index.exact:
            raise SchemaError(
                "under fips, different texts can have one term at any width, so shared= needs"
                " another backend"
            )
        return index

    def _width(self, field: Field, before: Sequence[Terms]) -> int:
        if self.expected_rows is None:
            return self.bits
        name = self.index_name or BlindTerms.UNNAMED
        # A second sibling of the same index replaces the first, and does not add to it for good.
        others = [i.planned_as for i in before if i.planned_as and i.name != name]
        advice = plan(
            self.expected_rows,
            entropy=self.entropy,
            others=others,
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
                shared=(self.shared, None),
            )
            | super().arguments()
        )
