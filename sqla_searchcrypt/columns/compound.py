"""One blind index over several encrypted columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self, overload

from sqlalchemy import Column, Table, inspect
from sqlalchemy.orm import Mapper
from sqlalchemy.schema import SchemaItem
from sqlalchemy.sql.elements import ColumnElement

from sqla_searchcrypt.columns.arguments import (
    checked_bits,
    checked_key_id,
    checked_name,
    checked_slow,
)
from sqla_searchcrypt.columns.members import properties
from sqla_searchcrypt.crypto.blind_terms import Slow
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.messages import Transform
from sqla_searchcrypt.fields.transforms import exact
from sqla_searchcrypt.indexes.composite import CompoundTerms
from sqla_searchcrypt.sql.compat.bases import Attachable
from sqla_searchcrypt.sql.types.comparators import CompoundOperators
from sqla_searchcrypt.sql.types.protected import CiphertextType


class CompoundIndex(Attachable):
    """Serves exact matches on a tuple of encrypted columns, from the sibling `<name>_bidx`.

    As an attribute of a mapped class it takes the attribute's name, and is compared as
    `Patient.ssn_born == (ssn, born)`. As an argument of a Table, it is compared itself, or as
    `index.of(alias)`. `transforms` gives a transform for any of the columns. For example::

        ssn_born = CompoundIndex("ssn", "born", unique=True)
    """

    __visit_name__ = "compound_index"
    __hash__ = SchemaItem.__hash__

    def __init__(
        self,
        *columns: str,
        bits: int | None = None,
        name: str | None = None,
        transforms: Mapping[str, Transform] | None = None,
        slow: bool | Slow = False,
        unique: bool = False,
        key_id: int = 1,
        column: str | None = None,
        standby: bool = False,
    ) -> None:
        if not all(isinstance(c, str) for c in columns) or not 2 <= len(set(columns)) == len(
            columns
        ):
            raise SchemaError("a CompoundIndex takes the names of two or more different columns")
        if not set(transforms or ()) <= set(columns):
            raise SchemaError("the keys of transforms= must be among the CompoundIndex's columns")
        self.columns = columns
        self.given_name = checked_name(name)
        self.attribute: str | None = None
        self.bits = checked_bits(bits, unique)
        self.transforms = dict(transforms or {})
        self.slow = checked_slow(slow)
        self.unique = unique
        self.key_id = checked_key_id(key_id)
        self.given_column = column
        self.standby = standby
        self.table: Table | None = None

    @property
    def name(self) -> str:
        """Goes into the index's key."""
        return self.given_name or self.attribute or "_".join(self.columns)

    @property
    def column(self) -> str:
        return self.given_column or f"{self.name}_bidx"

    def __set_name__(self, owner: type, attribute: str) -> None:
        self.attribute = attribute

    def attach_to(self, parent: object) -> None:
        if not isinstance(parent, Table):
            raise SchemaError("a CompoundIndex belongs to a table or class, not to one column")
        self.table = parent

    def terms(self, members: Sequence[Column[Any]]) -> CompoundTerms:
        fields = []
        for member in members:
            if not isinstance(member.type, CiphertextType):
                raise SchemaError(
                    f"{member} is not encrypted, so it cannot be in the CompoundIndex {self.name};"
                    " give the encrypted column a BlindIndex, and put both in a plain Index"
                )
            fields.append(member.type.searchable.field)
        for name, field in zip(self.columns, fields, strict=True):
            if not field.codec.indexable and self.transforms.get(name, exact) is exact:
                raise SchemaError(f"{field.label} needs a transform to be in a CompoundIndex")
            if field.backend is not fields[0].backend:
                raise SchemaError(f"{field.label} and {fields[0].label} need the same backend")
            if field.owner != fields[0].owner:
                raise SchemaError(f"{field.label} and {fields[0].label} need the same owner=")
            if field.owner and field.row_columns != fields[0].row_columns:
                raise SchemaError(f"{field.label} and {fields[0].label} need the same bind_to=")
        named = zip(self.columns, fields, strict=True)
        return CompoundTerms(
            members=tuple(fields),
            transforms={f.column: self.transforms[n] for n, f in named if n in self.transforms},
            name=self.name,
            column=self.column,
            bits=self.bits,
            slow=self.slow,
            unique=self.unique,
            key_id=self.key_id,
            standby=self.standby,
        )

    def terms_on(self, table: str, columns: Mapping[str, Column[Any]]) -> CompoundTerms:
        """Builds this index on the columns that a migration script gives in `on=`."""
        if set(self.columns) != set(columns):
            raise SchemaError(f"{table}: on= must give the type of each of {self.columns}")
        return self.terms([columns[name] for name in self.columns])

    def _operators(self, members: Sequence[Any]) -> CompoundOperators:
        compounds = members[0].type.searchable.compounds
        serving = (i for i in compounds if i.name == self.name and not i.standby)
        index = next(serving, None)
        if index is None:
            raise SchemaError(
                f"the CompoundIndex {self.name} is on standby, and cannot be searched"
            )
        return CompoundOperators(members, index)

    @overload
    def __get__(self, instance: None, owner: Any) -> CompoundOperators: ...
    @overload
    def __get__(self, instance: object, owner: Any) -> tuple[Any, ...]: ...
    def __get__(self, instance: object, owner: Any) -> Self | CompoundOperators | tuple[Any, ...]:
        mapper = inspect(owner, raiseerr=False)
        if not isinstance(mapper, Mapper):
            return self  # a mixin, or a class that is still being mapped
        keys = [prop.key for prop in properties(mapper, self.columns)]
        if instance is not None:
            return tuple(getattr(instance, key) for key in keys)
        members = [getattr(owner, key) for key in keys]
        return self if self.standby or not _declared(members, self) else self._operators(members)

    def __set__(self, instance: object, value: Any) -> None:
        raise AttributeError(f"{self.name} follows from its columns: set {self.columns} instead")

    def of(self, table: Any) -> CompoundOperators:
        """Returns this index's comparison operators on a Table or on an alias of it."""
        return self._operators([table.c[name] for name in self.columns])

    def _of_own_table(self) -> CompoundOperators:
        if self.table is None:
            raise SchemaError(f"the CompoundIndex {self.name} is not in a table or mapped class")
        return self.of(self.table)

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, (tuple, list)) and self.table is None:
            return self is other
        return self is other if isinstance(other, SchemaItem) else self._of_own_table() == other

    def __ne__(self, other: object) -> Any:
        equal = self == other
        return not equal if isinstance(equal, bool) else ~equal

    def in_(self, values: Any) -> ColumnElement[bool]:
        return self._of_own_table().in_(values)

    def not_in(self, values: Any) -> ColumnElement[bool]:
        return self._of_own_table().not_in(values)


def _declared(members: Sequence[Any], declaration: CompoundIndex) -> bool:
    searchable = getattr(members[0].type, "bound", None)
    return bool(searchable and any(i.name == declaration.name for i in searchable.compounds))
