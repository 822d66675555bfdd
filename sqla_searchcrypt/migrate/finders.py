"""The functions that look for obstacles, at autogenerate and again at upgrade."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from sqla_searchcrypt.migrate.bindings import unreliable_bound_columns
from sqla_searchcrypt.migrate.collations import ignored_differences
from sqla_searchcrypt.migrate.dependents import dependent_obstacles, rewriting_obstacles
from sqla_searchcrypt.migrate.misplaced_ciphertexts import ciphertexts_under_other_keys
from sqla_searchcrypt.migrate.obstacles import Obstacle, Survey
from sqla_searchcrypt.migrate.postgresql_losses import misread_arrays

FINDERS: tuple[Callable[[Survey], Iterable[Obstacle]], ...] = (
    dependent_obstacles,
    rewriting_obstacles,
    unreliable_bound_columns,
    ignored_differences,
    misread_arrays,
    ciphertexts_under_other_keys,
)


def obstacles_in(survey: Survey) -> list[Obstacle]:
    return [obstacle for finder in FINDERS for obstacle in finder(survey)]
