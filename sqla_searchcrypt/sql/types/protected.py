"""The bases of the column types: what a statement needs to know about a protected column."""

from __future__ import annotations

import copyreg
from functools import cached_property, partial
from typing import Any
from uuid import UUID

from sqlalchemy import (
    BindParameter,
    Column,
    Date,
    DateTime,
    Float,
    Integer,
    Interval,
    Numeric,
    String,
    Time,
    column,
    literal,
)
from sqlalchemy.engine import Dialect
from sqlalchemy.exc import NoReferenceError
from sqlalchemy.sql import operators
from sqlalchemy.types import Concatenable, TypeEngine

from sqla_searchcrypt.errors import SchemaError, UnsupportedQuery
from sqla_searchcrypt.fields.codecs.choosing import layers
from sqla_searchcrypt.fields.id_field import IdField
from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.sql.compat.bases import ColumnBoundType
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import (
    EncryptedComparator,
    EncryptedTextComparator,
    IdComparator,
)
from sqla_searchcrypt.sql.types.storage import ciphertext_storage, id_storage

CHECKS = "searchcrypt_checks"
"""The key, in a column's `info`, of the name and the condition of each CHECK constraint."""

_COMPUTED = (Integer, Numeric, Float, String, Date, DateTime, Time, Interval)
_UNBOUND = (
    "{} takes its keys from its table and column, so it must be the type of a Table's Column;"
    " elsewhere, use that column's own `.type`"
)


class Unsent:
    """A value for a protected column: an expression can hold it, and no driver can send it."""

    __slots__ = ("_type", "_value")

    def __init__(self, value: Any, type_: TypeEngine[Any]) -> None:
        self._value = value
        self._type = type_

    def __clause_element__(self) -> BindParameter[Any]:
        return literal(self._value, self._type)

    def __str__(self) -> str:
        # Some drivers send the text of any object that they do not know.
        raise UnsupportedQuery(
            "a value for an encrypted or id column cannot go straight to the driver;"
            " assign it to the column, or compare it with the column"
        )


class ProtectedType(ColumnBoundType):
    """`impl` and any other public attribute are the plain type's; `impl_instance` is storage."""

    cache_ok = True
    # A tool that reads this from the class finds nothing, and goes on to the plain class.
    impl: Any = TypeEngine
    plain_type: TypeEngine[Any]
    origin: Column[Any] | None = None
    """The column that this one was copied from, in another table of the same MetaData."""

    if hasattr(operators, "OperatorClass"):
        # The compiler refuses what cannot work, and says why better than SQLAlchemy's warning.
        operator_classes = operators.OperatorClass.ANY

    def __getattr__(self, name: str) -> Any:
        source = vars(self).get("impl_instance" if name.startswith("_") else "plain_type")
        if source is None or name.startswith("__"):
            raise AttributeError(name)
        return getattr(source, name)

    def adapt(self, cls: Any, **kw: Any) -> Any:
        """Keeps this type where a dialect would swap in a `String` class that stores plaintext."""
        return self.copy() if issubclass(cls, ProtectedType) else self

    def bind_processor(self, dialect: Dialect) -> Any:
        """Wraps a value as `Unsent`, for libraries that process it and then compare with it."""
        return lambda value: None if value is None else Unsent(value, self)


class CiphertextType(ProtectedType):
    is_text = False
    bound: Searchable | None = None

    @property
    def comparator_factory(self) -> Any:  # type: ignore[override]
        is_text = isinstance(column("plain", self.plain_type).comparator, Concatenable.Comparator)
        return EncryptedTextComparator if is_text else EncryptedComparator

    @property
    def operand_type(self) -> TypeEngine[Any]:
        # SQLAlchemy writes other SQL around a Boolean or an ARRAY, which would not suit storage.
        is_computed = isinstance(layers(self.plain_type)[-1], _COMPUTED)
        return self.plain_type if is_computed else self.impl_instance

    @property
    def searchable(self) -> Searchable:
        if self.bound is None:
            raise SchemaError(_UNBOUND.format("an encrypted type"))
        return self.bound

    def load_dialect_impl(self, dialect: Dialect) -> TypeEngine[Any]:
        return ciphertext_storage(self.is_text, dialect.name)

    def result_processor(self, dialect: Dialect, coltype: object) -> Any:
        field = self.searchable.field
        if field.binding:
            # A statement that selects the bound values too reads it through another type.
            return partial(_refuse_unbound, field.label)
        load = field.conversion.loader(dialect)
        return field.decrypt if load is None else lambda stored: load(field.decrypt(stored))

    def process_bind_param(self, value: Any, dialect: Dialect) -> Any:
        # A value that the compiler knew how to place never comes this way.
        raise UnsupportedQuery(
            f"{self.searchable.field.label}: a value can only be assigned to this column"
            " or compared with it"
        )


def _refuse_unbound(label: str, stored: Any) -> None:
    if stored is not None:
        raise refusals.unbound_read(label)


class IdType(ProtectedType):
    comparator_factory = IdComparator
    own: IdField | None = None
    is_filled_by_trigger = False

    @cached_property
    def ids(self) -> IdField:
        """The ids of the column that this one refers to or records, or else its own."""
        if self.column is None or self.own is None:
            raise SchemaError(_UNBOUND.format("ExternalUUID"))
        for foreign_key in self.column.foreign_keys:
            try:
                target = foreign_key.column.type
            except NoReferenceError:
                raise SchemaError(
                    f"{self.own.label} uses the keys of {foreign_key.target_fullname},"
                    " so that column must be in the same MetaData"
                ) from None
            if isinstance(target, IdType) and target.column is not self.column:
                return target.ids
        recorded = self._recorded(self.column, self.own)
        return self.own if recorded is None else recorded.ids

    def _recorded(self, column: Column[Any], own: IdField) -> IdType | None:
        """Returns the ids of a column's original, if it is a copy that makes no ids of its own."""
        origin = self.origin
        if origin is None or not isinstance(origin.type, IdType):
            return None
        is_history = any(
            getattr(column, flag) is False and getattr(origin, flag) is not False
            for flag in ("autoincrement", "unique")
        )
        # Any uuid7 id can be stored under the copy's own keys, so such rows may already exist.
        shares = self.is_filled_by_trigger or (is_history and not own.stores_uuid)
        return origin.type if shares else None

    @property
    def python_type(self) -> type:
        return UUID

    def load_dialect_impl(self, dialect: Dialect) -> TypeEngine[Any]:
        stores_uuid = self.ids.stores_uuid if self.own else self.impl_instance.python_type is UUID
        return id_storage(stores_uuid, dialect.name)

    def process_bind_param(self, value: Any, dialect: Dialect) -> Any:
        return self.ids.to_stored(value)

    def result_processor(self, dialect: Dialect, coltype: object) -> Any:
        to_external = self.ids.to_external
        from_driver = self.impl_instance.result_processor(dialect, coltype)
        return to_external if from_driver is None else lambda raw: to_external(from_driver(raw))


def _reduce_comparator(comparator: Any) -> Any:
    """Pickles a comparator with its type, since its column is unpickled only after it."""
    return type(comparator), (comparator.expr,), (None, {"type": comparator.type})


copyreg.pickle(EncryptedComparator, _reduce_comparator)
copyreg.pickle(EncryptedTextComparator, _reduce_comparator)
copyreg.pickle(IdComparator, _reduce_comparator)


def is_plain(type_: object, kind: type) -> bool:
    """Returns whether the database holds this kind of type, as ours only pass for one."""
    return isinstance(type_, kind) and not isinstance(type_, ProtectedType)
