"""The blind index: a keyed hash of one column."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqla_searchcrypt.fields import transforms
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.messages import Transform, message_of
from sqla_searchcrypt.indexes.hashed import HashedTerms
from sqla_searchcrypt.indexes.terms import Spelling, shown

SHARED_TABLE = "@shared"


@dataclass(eq=False, kw_only=True)
class BlindTerms(HashedTerms):
    field: Field
    transform: Transform | None = None
    entropy: float = math.inf
    """The entropy of the transformed values, in bits. Only the planner uses it."""

    UNNAMED = "bidx"

    def __post_init__(self) -> None:
        if self.transform is transforms.exact:
            self.transform, self.declared_exact = None, (0,)

    @property
    def fields(self) -> tuple[Field, ...]:
        return (self.field,)

    @property
    def key_path(self) -> tuple[str, str, str]:
        if self.shared is not None:
            return SHARED_TABLE, self.shared, self.UNNAMED
        return *self.field.key_name, self.name

    @property
    def planned_as(self) -> tuple[int, float]:
        return self.real_bits, self.entropy

    @property
    def exact(self) -> bool:
        # fips makes the value an HMAC key, so b"a" and b"a\0" get the same term at any width.
        any_length = self.transform is not None or self.field.codec.python_type in (str, bytes)
        return self.wide and not (any_length and self.field.backend.name == "fips")

    @property
    def member_transforms(self) -> Mapping[str, Transform]:
        return {self.field.column: self.transform} if self.transform else {}

    @property
    def default_column(self) -> str:
        infix = "" if self.name == self.UNNAMED else f"_{self.name}"
        return f"{self.field.column}{infix}_bidx"

    def settings(self) -> list[Any]:
        return super().settings() + ([] if self.shared is None else [self.shared])

    def recipe(self) -> dict[str, Any]:
        codec, backend = self.field.codec, self.field.backend
        # Integers hash alike whatever their size, and so do decimals.
        family = codec.kind.partition("(")[0]
        kind = family if family in ("int", "decimal") else codec.kind
        return {
            "key": self.key_path,
            "key_id": self.key_id,
            "bits": self.bits,
            "slow": self.slow,
            "backend": (backend.is_text, backend.name == "fips"),
            "type": kind,
            # A transform is given the values themselves, such as an enum's members.
            "transform": self.transform and (self.transform, codec.python_type),
        }

    def spelling(self) -> Spelling:
        name = [] if self.name == self.UNNAMED else [self.name]
        transform = transforms.exact if self.declared_exact else self.transform
        keywords = self._keywords() | shown(transform=(transform, None), shared=(self.shared, None))
        return Spelling("BlindIndex", name, keywords)

    def message(self, value: Any) -> bytes | None:
        if self.transform is None:
            return self.field.codec.canonical(value)
        return message_of(self.field.codec, self.transform, value)
