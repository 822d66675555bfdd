"""Finds what would be lost, broken or set off if a column were replaced."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator

from sqlalchemy import Connection, Table, select

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.migrate.catalogue import dependents_of
from sqla_searchcrypt.migrate.catalogue.dependent import SETTING, UNIQUE, Dependent
from sqla_searchcrypt.migrate.layout import indexes_of
from sqla_searchcrypt.migrate.obstacles import Obstacle, Replacement, Survey
from sqla_searchcrypt.rows.triggers import unheld_triggers


def dependent_obstacles(survey: Survey) -> Iterator[Obstacle]:
    table = survey.table
    for change in survey.replacements:
        names = [change.old.name, *(index.column for index in indexes_of(change.old))]
        for dependent in dependents_of(survey.connection, table, names):
            if not survey.goes_first(dependent) and not _is_provided_for(dependent, change):
                # What only names a column has had ciphertexts already, and is no worse off.
                lives_on = dependent.by_name and change.new is not None and _is_encrypted(change)
                yield obstacle_of(table, dependent, lives_on)


def obstacle_of(table: Table, dependent: Dependent, lives_on: bool = False) -> Obstacle:
    way_out = dependent.way_out
    if lives_on:
        way_out = "see that it suits the new column"
    elif dependent.clause:
        holder = f", column={dependent.holder!r}" if dependent.holder else ""
        schema = f", schema={table.schema!r}" if table.schema else ""
        arguments = f"{table.name!r}, {dependent.clause!r}{holder}{schema}"
        way_out = f"drop it before this operation, with searchcrypt.drop_constraint({arguments})"
    problem = dependent.problem or f"{dependent} uses {dependent.column}"
    subject = f"{table.fullname}.{dependent.column}"
    return Obstacle(subject, problem, way_out, dependent.stops and not lives_on)


def _is_encrypted(change: Replacement) -> bool:
    return isinstance(change.old.type, Encrypted)


def _is_provided_for(dependent: Dependent, change: Replacement) -> bool:
    if not dependent.is_inline:
        return dependent.kind == SETTING
    stays_unique = change.new is not None and any(i.unique for i in indexes_of(change.new))
    return dependent.clause in change.definition or (dependent.kind == UNIQUE and stays_unique)


def rewriting_obstacles(survey: Survey) -> Iterator[Obstacle]:
    if any(change.new is not None for change in survey.replacements):
        yield from obstacles_to_filling(survey.connection, survey.table, (), survey.goes_first)


def obstacles_to_filling(
    connection: Connection,
    table: Table,
    writes: Collection[str] = (),
    goes_first: Callable[[Dependent], bool] = lambda dependent: False,
) -> list[Obstacle]:
    """To writing every row. `writes` leaves out the columns that are still to be added."""
    found = [
        Obstacle(
            table.fullname,
            unheld.problem,
            unheld.way_out,
            stops=not unheld.only_checks and has_rows(connection, table),
        )
        for unheld in unheld_triggers(connection, table, writes)
        if not goes_first(Dependent("trigger", unheld.name, ""))
    ]
    if not table.primary_key:
        way_out = "give it one in an earlier revision"
        found.append(Obstacle(table.fullname, "rewriting rows takes a primary key", way_out))
    return found


def has_rows(connection: Connection, table: Table) -> bool:
    return connection.scalar(select(1).select_from(table).limit(1)) is not None
