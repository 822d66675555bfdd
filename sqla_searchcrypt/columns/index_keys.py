"""The one setting that moves every index of a MetaData to another key."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from sqlalchemy import Column, Table

from sqla_searchcrypt.columns import settings
from sqla_searchcrypt.columns.arguments import checked_key_id
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import shortened
from sqla_searchcrypt.indexes.terms import Terms

T = TypeVar("T", bound=Terms)

_INFO_KEY = "searchcrypt_index_key"


@dataclass(frozen=True)
class _Setting:
    read: int
    also_written: int


def set_index_key(
    models: Any, key_id: int, *, moving_to: int | None = None, moving_from: int | None = None
) -> None:
    """Puts every index whose own `key_id` is lower on this key, those declared later too.

    `models` is a declarative base or a MetaData, whose tables must be declared after this call.
    While the indexes move, they are written under both keys and read under `key_id`::

        set_index_key(Base, 1, moving_to=2)    # the first deploy
        set_index_key(Base, 2, moving_from=1)  # the second; key 1 may then leave the ring
        set_index_key(Base, 2)                 # from then on

    Each change needs a migration. docs/operations.md gives the order of the steps.
    """
    other = moving_to if moving_from is None else moving_from
    setting = _Setting(checked_key_id(key_id), checked_key_id(key_id if other is None else other))
    is_ascending = other is None or (other > key_id if moving_from is None else other < key_id)
    if not is_ascending or None not in (moving_to, moving_from):
        raise SchemaError(
            "indexes move to a key with a higher id: first set_index_key(models, 1, moving_to=2),"
            " then set_index_key(models, 2, moving_from=1)"
        )
    settings.store(models, _INFO_KEY, setting, "set_index_key")


def on_their_keys(indexes: Sequence[T], column: Column[Any], table: Table) -> list[T]:
    """Applies `set_index_key` to a column's indexes, and lists the ones that are read first."""
    setting = settings.lookup(column, table, _INFO_KEY)
    if setting is None:
        return list(indexes)
    read = [_at_least(setting.read, index) for index in indexes]
    others = [_at_least(setting.also_written, index) for index in indexes]
    return read + [
        replace(other, standby=True, outgoing=other.key_id < index.key_id)
        for index, other in zip(read, others, strict=True)
        if other.key_id != index.key_id
    ]


def _at_least(key_id: int, index: T) -> T:
    if index.key_id >= key_id:
        return index
    # The suffix stays last, since it tells a sibling's kind where no model is at hand.
    stem, _, suffix = index.column.rpartition("_")
    sibling = f"{stem}_k{key_id}_{suffix}" if stem else f"{suffix}_k{key_id}"
    return replace(index, key_id=key_id, column=shortened(sibling))
