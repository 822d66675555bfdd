"""Tells which of a plain column's indexes and constraints cannot follow it into encryption."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

from sqlalchemy import Column, Index, Table, UniqueConstraint

from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.migrate.autogenerate.recreate_constraints import RecreatedConstraints
from sqla_searchcrypt.migrate.catalogue.dependent import CHECK
from sqla_searchcrypt.migrate.layout import indexes_of, member_names
from sqla_searchcrypt.migrate.obstacles import Obstacle
from sqla_searchcrypt.migrate.reflected import dependents
from sqla_searchcrypt.migrate.special_indexes import special_kind, special_obstacle


def unusable_indexes(model: Table, encrypted: Collection[str]) -> Iterator[Obstacle]:
    """Reports the model's indexes that would move onto a sibling, and mean nothing there."""
    for column in (column for column in model.c if column.name in encrypted):
        for item in dependents(model, _with_siblings(column)):
            if isinstance(item, Index) and (kind := special_kind(item.dialect_kwargs)):
                yield special_obstacle(model.fullname, column.name, str(item.name), kind)


def _with_siblings(column: Column[Any]) -> list[str]:
    siblings = ((other.name, terms_of(other)) for other in column.table.c)
    return [
        column.name,
        *(n for n, index in siblings if index and column.name in member_names(index)),
    ]


def no_longer_enforced(
    model: Table, encrypted: Collection[str], constraints: RecreatedConstraints
) -> Iterator[Obstacle]:
    """Warns of each constraint that the script drops, and that the model does not replace."""
    kept = {item.name for item in constraints.to_create}
    for rule in (d for d in constraints.to_drop if d.column in encrypted and d.name not in kept):
        if rule.kind == CHECK:
            hint = "have the application check it"
        elif rule.unique and not _is_unique(next(c for c in model.c if c.name == rule.column)):
            hint = "to keep it, declare BlindIndex(unique=True) or a UniqueConstraint"
        else:
            continue
        problem = f"the script drops {rule}, and only its downgrade brings it back"
        yield Obstacle(f"{model.fullname}.{rule.column}", problem, hint, stops=False)


def _is_unique(column: Column[Any]) -> bool:
    return any(index.unique for index in indexes_of(column)) or any(
        isinstance(item, UniqueConstraint) or getattr(item, "unique", False)
        for item in dependents(column.table, _with_siblings(column))
    )
