"""Has `sqlalchemy.ext.mutable` track an encrypted column as it would the plain type inside it.

It picks columns by their type, so it would otherwise pass them over, and edits would be lost.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

from sqlalchemy import Column
from sqlalchemy.orm import Mapper

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.sql.compat import private

# Kept, since the extension notes on a column that it is already tracked.
_as_plain: WeakKeyDictionary[Encrypted, Column[Any]] = WeakKeyDictionary()


def track_plain_types(mapper: Mapper[Any], class_: type) -> None:
    stand_ins = []
    for prop in mapper.column_attrs:
        column = prop.columns[0]
        if isinstance(column, Column) and isinstance(column.type, Encrypted):
            plain = _as_plain.setdefault(column.type, Column(column.type.plain_type))
            stand_ins.append(SimpleNamespace(key=prop.key, columns=[plain], expression=plain))
    as_plain = SimpleNamespace(column_attrs=stand_ins, iterate_properties=(), non_primary=False)
    for listener in private.mutable_listeners(mapper) if stand_ins else ():
        listener(as_plain, class_)
