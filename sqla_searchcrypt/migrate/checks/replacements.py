"""Looks for the obstacles to replacing a column, at autogenerate and again at upgrade."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from sqlalchemy import ARRAY, Enum, String, column, select
from sqlalchemy import table as table_clause

from sqla_searchcrypt.columns.domains import without_domains
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.fields.codecs.arrays import ArrayCodec
from sqla_searchcrypt.migrate.checks.bindings import unreliable_bound_columns
from sqla_searchcrypt.migrate.checks.collations import ignored_differences
from sqla_searchcrypt.migrate.checks.dependents import dependent_obstacles, rewriting_obstacles
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle, PendingChanges
from sqla_searchcrypt.migrate.reflected import could_store
from sqla_searchcrypt.rows.ciphertexts import has_lookalikes, may_be_ciphertext, sample


def misread_arrays(pending: PendingChanges) -> Iterator[Obstacle]:
    """Reports the arrays that encrypting would change. Other values are tested row by row."""
    for change in pending.replacements:
        stored = pending.table.c.get(change.old.name)
        if stored is None or change.new is None or not isinstance(change.new.type, Encrypted):
            continue
        is_array = isinstance(change.new.type.searchable.field.codec, ArrayCodec)
        type_ = without_domains(stored.type, is_array=is_array)
        if not isinstance(type_, ARRAY):
            continue
        rows = table_clause(pending.table.name, column(stored.name), schema=pending.table.schema)
        for loss in pending.backend.losses(rows.c[0], type_, pending.connection.dialect):
            if pending.connection.scalar(
                select(1).select_from(rows).where(loss.condition).limit(1)
            ):
                yield Obstacle(f"{pending.table.fullname}.{stored.name}", loss.problem, loss.hint)


def ciphertexts_under_other_keys(pending: PendingChanges) -> Iterator[Obstacle]:
    """Warns if a column that a script is to encrypt seems to hold ciphertexts.

    Without their keys, which may be a tenant's, that cannot be proved.
    """
    table = pending.table
    for change in pending.replacements if pending.at_upgrade else ():
        stored = table.c.get(change.old.name)
        if stored is None or change.new is None or isinstance(change.old.type, Encrypted):
            continue
        is_text = isinstance(stored.type, String) and not isinstance(stored.type, Enum)
        if not is_text and not could_store(stored, is_text=False):
            continue
        label, place = f"{table.fullname}.{stored.name}", (table.name, table.schema, stored.name)
        values = sample(pending.connection, *place)
        if values and all(map(may_be_ciphertext, values)):
            problem = "its values look like ciphertexts already"
            hint = "if they are, undo this revision, and use declare_column() in its place"
            yield Obstacle(label, problem, hint, stops=False)
        elif has_lookalikes(pending.connection, *place, is_text=is_text):
            problem = "some of its values look like ciphertexts, and would be encrypted twice"
            hint = (
                "if a release wrote them before its migration, undo this revision and put their"
                " plaintext back, as docs/migrations.md shows"
            )
            yield Obstacle(label, problem, hint, stops=False)


_CHECKS: tuple[Callable[[PendingChanges], Iterable[Obstacle]], ...] = (
    dependent_obstacles,
    rewriting_obstacles,
    unreliable_bound_columns,
    ignored_differences,
    misread_arrays,
    ciphertexts_under_other_keys,
)


def obstacles_in(pending: PendingChanges) -> list[Obstacle]:
    return [obstacle for finder in _CHECKS for obstacle in finder(pending)]
