"""Finds what would be lost, broken or set off if a column were replaced."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from sqlalchemy import Connection, Table, select

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.migrate.backends.dependent import CHECK, SETTING, UNIQUE, Dependent
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle, PendingChanges, Replacement
from sqla_searchcrypt.migrate.layout import indexes_of
from sqla_searchcrypt.rows import backends as row_backends


def dependent_obstacles(pending: PendingChanges) -> Iterator[Obstacle]:
    table = pending.table
    for change in pending.replacements:
        names = [change.old.name, *(index.column for index in indexes_of(change.old))]
        for dependent in pending.backend.dependents(pending.connection, table, names):
            if not pending.goes_first(dependent) and not _is_provided_for(dependent, change):
                # What only names a column has had ciphertexts already, and is no worse off.
                lives_on = dependent.by_name and change.new is not None and _is_encrypted(change)
                yield obstacle_of(table, dependent, lives_on)


def rules_that_end(pending: PendingChanges) -> Iterator[Obstacle]:
    """Warns of the constraints on a plain column that its encrypted copy does not have."""
    table = pending.table
    for change in pending.replacements:
        stays_unique = change.new is not None and any(i.unique for i in indexes_of(change.new))
        for rule in pending.backend.dependents(pending.connection, table, [change.old.name]):
            if rule.kind == CHECK:
                hint = "have the application check it"
            elif rule.unique and not stays_unique:
                hint = "to keep it, declare BlindIndex(unique=True) or a UniqueConstraint"
            else:
                continue
            problem = f"{rule} ends with the plain column"
            yield Obstacle(f"{table.fullname}.{rule.column}", problem, hint, stops=False)


def obstacle_of(table: Table, dependent: Dependent, lives_on: bool = False) -> Obstacle:
    hint = dependent.hint
    if lives_on:
        hint = "see that it suits the new column"
    elif dependent.clause:
        holder = f", column={dependent.holder!r}" if dependent.holder else ""
        schema = f", schema={table.schema!r}" if table.schema else ""
        arguments = f"{table.name!r}, {dependent.clause!r}{holder}{schema}"
        hint = f"drop it before this operation, with searchcrypt.drop_constraint({arguments})"
    problem = dependent.problem or f"{dependent} uses {dependent.column}"
    subject = f"{table.fullname}.{dependent.column}"
    return Obstacle(subject, problem, hint, dependent.stops and not lives_on)


def _is_encrypted(change: Replacement) -> bool:
    return isinstance(change.old.type, Encrypted)


def _is_provided_for(dependent: Dependent, change: Replacement) -> bool:
    if not dependent.is_inline:
        return dependent.kind == SETTING
    stays_unique = change.new is not None and any(i.unique for i in indexes_of(change.new))
    return dependent.clause in change.definition or (dependent.kind == UNIQUE and stays_unique)


def rewriting_obstacles(pending: PendingChanges) -> Iterator[Obstacle]:
    if any(change.new is not None for change in pending.replacements):
        yield from obstacles_to_filling(pending.connection, pending.table, (), pending.goes_first)


def obstacles_to_filling(
    connection: Connection,
    table: Table,
    writes: Collection[str] = (),
    goes_first: Callable[[Dependent], bool] = lambda dependent: False,
) -> list[Obstacle]:
    """Finds the obstacles to writing every row. `writes` leaves out columns still to be added."""
    found = [
        Obstacle(
            table.fullname,
            trigger.problem,
            trigger.hint,
            stops=not trigger.only_checks and has_rows(connection, table),
        )
        for trigger in row_backends.backend_of(connection).active_triggers(table, writes)
        if not goes_first(Dependent("trigger", trigger.name, ""))
    ]
    if not table.primary_key:
        hint = "give it one in an earlier revision"
        found.append(Obstacle(table.fullname, "rewriting rows takes a primary key", hint))
    return found


def has_rows(connection: Connection, table: Table) -> bool:
    return connection.scalar(select(1).select_from(table).limit(1)) is not None


def special_kind(options: Mapping[str, Any]) -> str:
    """Names an index's kind, such as FULLTEXT, or returns "" if it compares whole values."""
    for option, value in options.items():
        if option.endswith(("_prefix", "_using")) and value:
            if str(value).lower() not in ("btree", "hash", "unique"):
                return str(value).upper()
        elif option == "postgresql_ops" and value:
            return ", ".join(value.values())
    return ""


def special_obstacle(table: str, column: str, index: str, kind: str) -> Obstacle:
    return Obstacle(
        f"{table}.{column}",
        f"the {kind} index {index} cannot look inside an encrypted column",
        "take the column out of it, in the model and in the script",
    )
