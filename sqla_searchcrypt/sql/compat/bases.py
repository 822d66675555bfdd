"""Base classes that turn SQLAlchemy's private protocols into ordinary methods."""

from __future__ import annotations

import copy
from typing import Any, Self, cast

from sqlalchemy import Column, ColumnOperators, Constraint
from sqlalchemy.engine import Dialect
from sqlalchemy.schema import SchemaItem
from sqlalchemy.sql.elements import ColumnElement
from sqlalchemy.sql.visitors import InternalTraversal
from sqlalchemy.types import TypeDecorator, TypeEngine

from sqla_searchcrypt.sql.compat import private


class Attachable(SchemaItem):
    """An argument of a Table or a Column."""

    def attach_to(self, parent: object) -> None:
        raise NotImplementedError

    def _set_parent(self, parent: Any, **kw: Any) -> None:
        self.attach_to(parent)


class ColumnArgument(Attachable, Constraint):
    """A Constraint, because SQLAlchemy keeps those when it copies or merges a column."""

    @property
    def position(self) -> int:
        """Grows in the order of declaration, and is the same in a copy."""
        return self._creation_order

    def _copy(self, **kw: Any) -> Self:
        return copy.copy(self)


class ColumnBoundType(TypeDecorator[Any]):
    """Each column gets a copy of its own, since one type object may be declared on many."""

    cache_ok = True
    column: Column[Any] | None = None

    @property
    def _static_cache_key(self) -> Any:
        return type(self), id(self.column)

    @property
    def operand_type(self) -> TypeEngine[Any]:
        """The type that SQLAlchemy goes by to type an operation, or to evaluate it in memory."""
        return self.impl_instance

    @property
    def _type_affinity(self) -> Any:
        return self.operand_type._type_affinity

    def _with_collation(self, *args: Any, **kw: Any) -> Any:
        return self.operand_type._with_collation(*args, **kw)

    def wire_processor(self, dialect: Dialect) -> Any:
        """Returns the conversion of a parameter to the driver's value, for SQLAlchemy alone."""
        return super().bind_processor(dialect)

    def _cached_bind_processor(self, dialect: Dialect) -> Any:
        return self._cached_custom_processor(
            dialect, "wire", lambda adapted: cast(Self, adapted).wire_processor(dialect)
        )

    def _set_parent_with_dispatch(self, parent: Any, **kw: Any) -> None:
        with private.keeping_mutable_type(parent):
            super()._set_parent_with_dispatch(parent, **kw)


class IdAndNonce(ColumnElement[Any]):
    """Two columns as one expression, which SQLAlchemy can cache and adapt to aliases."""

    __visit_name__ = "id_pair"
    _traverse_internals = [
        ("id", InternalTraversal.dp_clauseelement),
        ("nonce", InternalTraversal.dp_clauseelement),
        ("type", InternalTraversal.dp_type),
        ("key", InternalTraversal.dp_string),
    ]

    def __init__(
        self, id_: ColumnElement[int], nonce: ColumnElement[int], type_: TypeEngine[Any]
    ) -> None:
        self.id, self.nonce, self.type = id_, nonce, type_
        self._propagate_attrs = id_._propagate_attrs

    @property
    def _expression_label(self) -> str | None:
        return self.key

    @property
    def _from_objects(self) -> list[Any]:
        return [*self.id._from_objects, *self.nonce._from_objects]


class UnusableAttribute(ColumnOperators):
    """A class attribute that raises `refusal()` in any expression or assignment."""

    def refusal(self) -> Exception:
        raise NotImplementedError

    def operate(self, op: Any, *other: Any, **kwargs: Any) -> Any:
        raise self.refusal()

    def _bulk_update_tuples(self, value: Any) -> Any:
        raise self.refusal()
