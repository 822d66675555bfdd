"""Looks for obstacles when a script runs: first for the whole revision, then for each step."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from types import CodeType
from typing import Any
from weakref import WeakKeyDictionary

from alembic.runtime.migration import MigrationContext
from sqlalchemy import Column, Connection, Table, inspect

from sqla_searchcrypt.migrate import layout, schema_map
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.checks.defaults import constant_default, no_value
from sqla_searchcrypt.migrate.checks.dependents import (
    has_rows,
    obstacles_to_filling,
    special_kind,
    special_obstacle,
)
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle, PendingChanges, Replacement, refuse
from sqla_searchcrypt.migrate.checks.replacements import obstacles_in
from sqla_searchcrypt.migrate.reflected import reflect
from sqla_searchcrypt.migrate.scripts.look_ahead import Plan, Planned, calling_script
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.migrate.steps import revision

_REPLACING = ("encrypt_column", "decrypt_column", "reencrypt_column")


@dataclass
class _Seen:
    lines: dict[CodeType, int] = field(default_factory=dict)
    """How far each function has been read."""
    warnings: set[Obstacle] = field(default_factory=set)


_seen: WeakKeyDictionary[MigrationContext, _Seen] = WeakKeyDictionary()


def stop_at(context: MigrationContext, obstacles: Iterable[Obstacle]) -> None:
    refuse(obstacles, _seen.setdefault(context, _Seen()).warnings)


def check_step(step: Step, change: Replacement) -> None:
    if not step.is_offline and not step.state:
        stop_at(
            step.context,
            obstacles_in(PendingChanges(step.connection, step.reflect(), [change], True)),
        )


def check_filling(step: Step, writes: Collection[str] = ()) -> None:
    if not step.is_offline:
        stop_at(step.context, obstacles_to_filling(step.connection, step.reflect(), writes))


def check_revision(context: MigrationContext) -> None:
    """Checks the rest of the running script unless an interrupted run has begun to change
    things.
    """
    frame, lines = calling_script(), _seen.setdefault(context, _Seen()).lines
    if frame is None or context.as_sql or context.bind is None:
        return
    if frame.f_lineno <= lines.get(frame.f_code, 0) or revision.is_resumed(context):
        return
    plan = Plan(frame)
    stop_at(context, _PlanChecker(context.bind).obstacles(plan.planned))
    lines[frame.f_code] = plan.last_line


def definition_for(connection: Any, definition: Mapping[str, str] | None) -> str:
    """Picks a script's `definition=` for the database of `connection`, which only needs a
    dialect.
    """
    return (definition or {}).get(backend_of(connection.dialect).name, "")


@dataclass
class _PlanChecker:
    """Finds the obstacles to planned calls, and remembers what the earlier ones will have done."""

    connection: Connection
    replaced: set[tuple[Any, str]] = field(default_factory=set)
    encrypted: dict[tuple[Any, str], str] = field(default_factory=dict)

    def obstacles(self, planned: list[Planned]) -> list[Obstacle]:
        found: list[Obstacle] = []
        for call in (call for call in planned if "table" in call.arguments):
            with schema_map.resolved(self.connection, call.arguments.get("schema")) as schema:
                found += self._to(call, call.arguments["table"], schema)
        return found

    def _to(self, call: Planned, name: str, schema: str | None) -> Iterator[Obstacle]:
        connection, given = self.connection, call.arguments
        if call.function == "create_index":
            columns = [self.encrypted.get(((name, schema), str(c))) for c in given["columns"]]
            if (kind := special_kind(given)) and any(columns):
                yield special_obstacle(name, next(filter(None, columns)), given["name"], kind)
        elif not inspect(connection).has_table(name, schema):
            return
        elif call.function == "add_index" and given.get("fill", True):
            if not getattr(given.get("index"), "standby", False):
                table = reflect(connection, name, schema)
                yield from obstacles_to_filling(connection, table, (), call.goes_first)
        elif call.function == "add_column" and "column" in given:
            yield from _to_adding(connection, call, reflect(connection, name, schema))
        elif change := _replacement(connection, call):
            yield from self._to_replacing(call, change, reflect(connection, name, schema))

    def _to_replacing(self, call: Planned, change: Replacement, table: Table) -> Iterator[Obstacle]:
        place, old = (table.name, table.schema), change.old.name
        if old in table.c and (place, old) not in self.replaced:
            self.replaced.add((place, old))
            unsettled = {column for of, column in call.columns if of == table.name}
            unsettled |= {column for of, column in self.replaced if of == place}
            pending = PendingChanges(
                self.connection, table, [change], True, call.goes_first, unsettled
            )
            yield from obstacles_in(pending)
        if change.new is not None and call.function != "decrypt_column":
            siblings = (index.column for index in layout.indexes_of(change.new))
            self.encrypted |= {(place, name): old for name in (old, *siblings)}


def _to_adding(connection: Connection, call: Planned, table: Table) -> list[Obstacle]:
    new = layout.attached(table.name, call.arguments["column"])
    if not has_rows(connection, table):
        return []
    if (
        call.arguments.get("fill") is not None
        or constant_default(new, connection.dialect) is not None
    ):
        return obstacles_to_filling(connection, table, (), call.goes_first)
    return [] if new.nullable else [no_value(new)]


def _replacement(connection: Connection, call: Planned) -> Replacement | None:
    given = call.arguments
    if call.function in _REPLACING and {"existing", "column"} <= set(given):
        old, new = (layout.attached(given["table"], given[key]) for key in ("existing", "column"))
        return Replacement(old, new, definition_for(connection, given.get("definition")))
    if call.function == "drop_column" and "column" in given:
        return Replacement(layout.attached(given["table"], given["column"]), None)
    if call.function == "drop_plaintext" and "source" in given:
        return Replacement(layout.attached(given["table"], Column(given["source"])), None)
    return None
