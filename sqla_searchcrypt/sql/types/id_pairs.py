"""An id and the nonce beside it, as one expression that reads as a UUID."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column, Text
from sqlalchemy.engine import Dialect
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.fields.id_field import NoncedIdField
from sqla_searchcrypt.sql.compat.bases import IdAndNonce
from sqla_searchcrypt.sql.types.protected import IdType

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
    """Returns the ids whose nonces a column holds, if any."""
    type_ = getattr(column, "info", {}).get(INFO_KEY)
    return type_.ids if type_ else None


class IdPair(IdAndNonce):
    inherit_cache = True
    type: PairType
