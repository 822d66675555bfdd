"""An id and the nonce beside it, as one expression that reads as a UUID."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column, String, Text, cast, literal_column
from sqlalchemy.engine import Dialect
from sqlalchemy.sql.elements import ColumnElement
from sqlalchemy.sql.visitors import InternalTraversal
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.fields.id_field import NoncedIdField
from sqla_searchcrypt.sql.building.bound_types import IdType

INFO_KEY = "searchcrypt_ids"


class PairType(IdType):
    impl = Text
    cache_ok = True
    ids: NoncedIdField

    def __init__(self, nonce: Column[Any], ids: NoncedIdField) -> None:
        super().__init__()
        self.column = nonce
        self.ids = ids

    def load_dialect_impl(self, dialect: Dialect) -> TypeEngine[Any]:
        return Text()


def nonced_ids(column: Any) -> NoncedIdField | None:
    """The ids whose nonces this column holds, if any."""
    type_ = getattr(column, "info", {}).get(INFO_KEY)
    return type_.ids if type_ else None


class IdPair(ColumnElement[Any]):
    __visit_name__ = "id_pair"
    _traverse_internals = [
        ("id", InternalTraversal.dp_clauseelement),
        ("nonce", InternalTraversal.dp_clauseelement),
        ("type", InternalTraversal.dp_type),
    ]
    type: PairType

    def __init__(self, id_: Any, nonce: Any, type_: PairType) -> None:
        self.id, self.nonce, self.type = id_, nonce, type_
        self._propagate_attrs = id_._propagate_attrs

    @property
    def _from_objects(self) -> list[Any]:
        return [*self.id._from_objects, *self.nonce._from_objects]

    def as_text(self) -> ColumnElement[str]:
        text = cast(self.id, String) + literal_column("':'", String) + cast(self.nonce, String)
        return text.self_group()
