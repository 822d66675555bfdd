"""Declares the external ids of rows that store a random nonce of their own."""

from __future__ import annotations

from typing import Any, Self, overload
from uuid import UUID

from sqlalchemy import Column, ColumnDefault, Integer, inspect
from sqlalchemy.orm import Mapper
from sqlalchemy.sql.elements import ColumnElement

from sqla_searchcrypt.columns.arguments import checked_key_id, checked_key_name
from sqla_searchcrypt.columns.members import properties
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.id_field import NoncedIdField
from sqla_searchcrypt.sql import hooks
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.runtime import tenancy
from sqla_searchcrypt.sql.types.id_pairs import INFO_KEY, IdPair, PairType
from sqla_searchcrypt.sql.types.protected import is_plain

_SCHEMES = ("uuid8", "aes", "cycle-walk")


class NoncedUUID:
    """The UUID made from a row's integer `id` and its random `nonce`, two BIGINT columns.

    As an attribute of a mapped class it can be read, selected and compared. Assigning a UUID sets
    both columns; under "aes" any UUID will do, so ids that are already published can be adopted.
    For Core, `NoncedUUID(...).of(table)` is the expression. The nonce gets a random default.
    For example::

        public_id = NoncedUUID("id", "nonce")
    """

    def __init__(
        self,
        id: str,
        nonce: str,
        scheme: str = "uuid8",
        *,
        key_id: int = 1,
        key_name: tuple[str, str] | None = None,
    ) -> None:
        if scheme not in _SCHEMES:
            raise SchemaError(f"NoncedUUID takes one of the schemes {', '.join(_SCHEMES)}")
        self.columns = (id, nonce)
        self.name: str | None = None
        self.scheme = scheme
        self.key_id = checked_key_id(key_id)
        self.key_name = checked_key_name(key_name)
        hooks.install()

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def attach(self, id_: Column[Any], nonce: Column[Any]) -> PairType:
        known: PairType | None = nonce.info.get(INFO_KEY)
        # A copy of a table has the original's `info`, and needs keys of its own.
        if known is not None and known.column is nonce:
            return known
        if not all(is_plain(column.type, Integer) for column in (id_, nonce)):
            raise SchemaError(f"{id_} and {nonce} must be BigInteger columns for a NoncedUUID")
        ids = NoncedIdField(id_.table.name, id_.name, self.scheme, self.key_id, self.key_name)
        if nonce.default is None:
            private.attach(ColumnDefault(_NewNonce(ids)), nonce)
        nonce.info[INFO_KEY] = type_ = PairType(nonce, ids)
        return type_

    def of(self, table: Any) -> ColumnElement[UUID]:
        """Returns the UUID's expression on a Table, or on an alias or subquery of it."""
        id_, nonce = (table.c[name] for name in self.columns)
        return IdPair(id_, nonce, self.attach(*(next(iter(c.base_columns)) for c in (id_, nonce))))

    def _on(self, mapper: Mapper[Any]) -> tuple[list[str], PairType]:
        found: list[Any] = properties(mapper, self.columns)
        return [prop.key for prop in found], self.attach(*(prop.columns[0] for prop in found))

    @overload
    def __get__(self, instance: None, owner: Any) -> ColumnElement[UUID]: ...
    @overload
    def __get__(self, instance: object, owner: Any) -> UUID | None: ...
    def __get__(self, instance: object, owner: Any) -> Self | ColumnElement[UUID] | UUID | None:
        entity = inspect(owner, raiseerr=False)
        if entity is None:
            return self  # a mixin, or a class that is still being mapped
        keys, type_ = self._on(entity.mapper)
        if instance is None:
            return _Attribute(owner, keys, type_, self.name)
        tenancy.check_load(inspect(instance))
        id_, nonce = (getattr(instance, key) for key in keys)
        return None if id_ is None or nonce is None else type_.ids.from_pair(id_, nonce)

    def __set__(self, instance: object, value: UUID | str) -> None:
        keys, type_ = self._on(inspect(type(instance)))
        if value is not None:
            for key, number in zip(keys, type_.ids.pair(type_.ids.to_stored(value)), strict=True):
                setattr(instance, key, number)


class _NewNonce:
    """Generates a column's nonces. It is a class, since SQLAlchemy's wrapper of a method cannot be
    pickled.
    """

    def __init__(self, ids: NoncedIdField) -> None:
        self.ids = ids

    def __call__(self, context: Any) -> int:
        return self.ids.new_nonce()


class _Attribute(IdPair):
    inherit_cache = True

    def __init__(self, entity: Any, keys: list[str], type_: PairType, name: str | None) -> None:
        id_, nonce = (getattr(entity, key).expression for key in keys)
        super().__init__(id_, nonce, type_)
        self.attributes, self.key = keys, name

    def adapt_to_entity(self, alias: Any) -> _Attribute:
        """Returns this attribute on an alias of its class, as `aliased()` asks."""
        return _Attribute(alias.entity, self.attributes, self.type, self.key)
