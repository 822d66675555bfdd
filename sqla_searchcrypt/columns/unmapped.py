"""Lets code that walks a model's table get past the siblings, which are never mapped."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column
from sqlalchemy.orm import Mapper

from sqla_searchcrypt.columns.siblings import columns_behind
from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.compat.bases import UnusableAttribute
from sqla_searchcrypt.sql.compat.private import SiblingColumn
from sqla_searchcrypt.sql.types.stages import visible_column


class SiblingAttribute(UnusableAttribute):
    """Reads as None on an object, so `getattr(row, column.name)` works and shows no term."""

    def __init__(self, sibling: Column[Any]) -> None:
        self._label = f"{sibling.table.name}.{sibling.name}"

    def __get__(self, instance: object, owner: Any) -> Any:
        return self if instance is None else None

    def __set__(self, instance: object, value: Any) -> None:
        # None is what a copy of another row brings along.
        if value is not None:
            raise self.refusal()

    def refusal(self) -> UnsupportedQuery:
        return UnsupportedQuery(
            f"{self._label} holds index terms: set and search the encrypted column instead"
        )


def stand_in_for_siblings(mapper: Mapper[Any], class_: type) -> None:
    """Gives a mapped class a placeholder attribute for each sibling that still lacks one."""
    columns: list[Any] = [column for table in mapper.tables for column in table.c]
    siblings = [column for column in columns if isinstance(column, SiblingColumn)]
    for sibling in siblings:
        if not any(sibling.key in vars(base) for base in class_.__mro__):
            # Past the metaclass, which would take it for a new field of the model.
            type.__setattr__(class_, sibling.key, SiblingAttribute(sibling))
    if not siblings or "get_property_by_column" in vars(mapper):
        return
    look_up = mapper.get_property_by_column

    def get_property_by_column(column: Any) -> Any:
        """Returns a column's attribute, which for a sibling is the one whose value it indexes."""
        return look_up(visible_column(columns_behind(column)[0]))

    vars(mapper)["get_property_by_column"] = get_property_by_column
