"""What stands in the way of replacing a column, and how all of it is told at once."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Column, Connection, Table

from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.backends.base import Backend
from sqla_searchcrypt.migrate.backends.dependent import Dependent
from sqla_searchcrypt.migrate.stopping import MigrationStopped, print_notice


@dataclass(frozen=True)
class Obstacle:
    subject: str
    """The table or column that the obstacle is about, such as `patient.email`."""
    problem: str
    hint: str
    stops: bool = True
    """Whether it stops the migration. Otherwise it is printed as a warning."""

    def __str__(self) -> str:
        return f"{self.subject}: {self.problem}; {self.hint}"


@dataclass(frozen=True)
class Replacement:
    """A column that is encrypted, decrypted or re-encrypted, or dropped if `new` is None."""

    old: Column[Any]
    """The old column: a plain one as reflected, or when a script runs, its `existing=`."""
    new: Column[Any] | None
    """The model's column, or the script's. An encrypted type here knows its indexes."""
    definition: str = ""
    """The plain column's definition, if the script has it as this database wrote it."""


@dataclass(frozen=True)
class PendingChanges:
    """What a finder is asked about: the changes that one revision makes to one table."""

    connection: Connection
    table: Table
    """The table as the database has it now."""
    replacements: Sequence[Replacement]
    at_upgrade: bool
    """Whether a script is running, up or down, as opposed to being generated."""
    goes_first: Callable[[Dependent], bool] = lambda dependent: False
    """Whether the revision will have taken this off by the time that it replaces the column."""
    unsettled: Collection[str] = ()
    """The columns that the revision adds or changes before then."""

    @property
    def backend(self) -> Backend:
        return backend_of(self.connection.dialect)


def refuse(obstacles: Iterable[Obstacle], told: set[Obstacle] | None = None) -> None:
    """Prints the warnings, and raises one error that lists all the rest.

    `told` gathers the warnings, so that none is printed twice.
    """
    told = set() if told is None else told
    found = [obstacle for obstacle in dict.fromkeys(obstacles) if obstacle not in told]
    for warning in (obstacle for obstacle in found if not obstacle.stops):
        print_notice(f"warning: {warning}")
        told.add(warning)
    if stops := [obstacle for obstacle in found if obstacle.stops]:
        raise MigrationStopped(
            "this stands in the way:" + "".join(f"\n- {obstacle}" for obstacle in stops)
        )
