"""The compound index: a keyed hash of several columns."""

from __future__ import annotations

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from sqla_searchcrypt.crypto.blind_terms import compound_message
from sqla_searchcrypt.crypto.hierarchy import COMPOUND_COLUMN
from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.messages import Transform, transformed
from sqla_searchcrypt.fields.transforms import exact
from sqla_searchcrypt.indexes.hashed import HashedTerms
from sqla_searchcrypt.indexes.terms import Spelling, shown


@dataclass(eq=False, kw_only=True)
class CompoundTerms(HashedTerms):
    """A compound index, whose values are tuples with one item for each member."""

    members: tuple[Field, ...]
    transforms: Mapping[str, Transform]
    """The transforms, by the member's column name."""

    def __post_init__(self) -> None:
        given = [self.transforms.get(field.column) for field in self.members]
        self.declared_exact += tuple(place for place, t in enumerate(given) if t is exact)
        self.transforms = {name: t for name, t in self.transforms.items() if t is not exact}

    @property
    def fields(self) -> tuple[Field, ...]:
        return self.members

    @property
    def key_path(self) -> tuple[str, str, str]:
        return self.members[0].key_name[0], COMPOUND_COLUMN, self.name

    @property
    def exact(self) -> bool:
        floats = self.transforms or any(f.codec.python_type is float for f in self.members)
        return self.wide and not (floats and self.is_text)

    @property
    def member_transforms(self) -> Mapping[str, Transform]:
        return self.transforms

    @property
    def default_column(self) -> str:
        return f"{self.name}_bidx"

    def spelling(self) -> Spelling:
        untouched = {self.members[place].column: exact for place in self.declared_exact}
        transforms = shown(transforms=({**self.transforms, **untouched}, {}))
        keywords = {"name": self.name} | self._keywords() | transforms
        return Spelling("CompoundIndex", [field.column for field in self.members], keywords)

    def on_fields(self, fields: Sequence[Field]) -> Self:
        names = {old.column: new.column for old, new in zip(self.members, fields, strict=True)}
        transforms = {names[name]: transform for name, transform in self.transforms.items()}
        return replace(self, members=tuple(fields), transforms=transforms)

    def values_of(self, columns: Sequence[Sequence[Any]]) -> Sequence[Any]:
        return list(zip(*columns, strict=True))

    def parts(self, values: Any) -> tuple[Any, ...]:
        """Gives each member as it is compared: None for NULL and `...` for what no row can hold."""
        if not isinstance(values, (tuple, list)) or len(values) != len(self.members):
            raise InvalidValue(f"give a tuple of {len(self.members)} values, one for each column")
        return tuple(map(self._part, self.members, values))

    def _part(self, field: Field, value: Any) -> Any:
        if value is None:
            return None
        transform = self.transforms.get(field.column)
        if transform is not None:
            return transformed(field.codec, transform, value)
        return ... if field.codec.canonical(value) is None else field.codec.compound_member(value)

    def message(self, value: Any) -> bytes | None:
        parts = self.parts(value)
        # As in SQL, a row with a NULL member never breaks uniqueness: its term is NULL.
        if any(part is ... or (part is None and self.unique) for part in parts):
            return None
        if not self.is_text:
            # CipherSweet prints a float to 14 digits; our own backend keeps all of it.
            parts = tuple(struct.pack("<d", p) if type(p) is float else p for p in parts)
        names = [field.key_name[1] for field in self.members]
        return compound_message(list(zip(names, parts, strict=True)))

    def _for_search(self, values: Sequence[Any]) -> list[Any]:
        if self.unique and any(None in self.parts(value) for value in values):
            raise InvalidValue(
                "a unique CompoundIndex holds no term for a row with a NULL member;"
                " test that column with is_(None)"
            )
        if self.owner and any(set(self.parts(value)) == {None} for value in values):
            raise InvalidValue(
                "with owner=, members that are all NULL have no term; test each with is_(None)"
            )
        return super()._for_search(values)
