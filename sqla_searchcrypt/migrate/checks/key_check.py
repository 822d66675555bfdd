"""Stops a migration that has other keys than the application, before it drops any plaintext."""

from __future__ import annotations

from collections.abc import Iterator
from hashlib import sha256
from typing import Any
from weakref import WeakKeyDictionary

from alembic.runtime.migration import MigrationContext
from sqlalchemy import inspect

from sqla_searchcrypt.crypto.backends.gcm import header_of
from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.keys import active_keyring, current_tenant
from sqla_searchcrypt.migrate.journal import VERIFIED
from sqla_searchcrypt.migrate.schema_map import translated
from sqla_searchcrypt.migrate.scripts.history import History
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.rows.ciphertexts import keys_fit, sample_rows

# Once in a run: its own steps outdate what the earlier revisions say about the columns.
_verified: WeakKeyDictionary[MigrationContext, set[str]] = WeakKeyDictionary()


def verify_keys(step: Step, where: Any = None) -> None:
    """Raises if the database holds ciphertexts, and the active keys are not theirs.

    Under a tenant, only the rows that `where` picks in the step's own table count.
    """
    if not step.has_rows():
        return
    ring = active_keyring()
    mark = sha256(b"verified" + ring._fingerprint).hexdigest()
    done = _verified.setdefault(step.context, set())
    if mark in done or (step.journal and step.journal.state(mark)):
        return
    header = header_of(ring.primary)
    under_primary: list[tuple[Field, bool]] = []
    others: list[tuple[Field, bool]] = []
    for field, cell, opens in _trials(step, where):
        is_primary = not isinstance(cell, str) and bytes(cell[: len(header)]) == header
        (under_primary if is_primary else others).append((field, opens))
        if is_primary and opens:
            break
    trials = under_primary or others
    if trials and not any(opens for _, opens in trials):
        raise KeyUnavailable(
            f"{step.description}: these keys do not decrypt the values that {trials[0][0].label}"
            " already has; run the migration with the application's keys. If those values are"
            " tenants', run it inside tenant() with the keys that all rows of this table are to"
            " have. A table that tenants share needs copy_column(where=) for each tenant instead"
        )
    done.add(mark)
    if step.journal:
        step.journal.mark(mark, VERIFIED)


def _trials(step: Step, where: Any) -> Iterator[tuple[Field, Any, bool]]:
    history, inspector = History(step.context, strict=False), inspect(step.connection)
    own = history.of(step.table, step.declared_schema)
    for declared, past in history.tables():
        schema = step.schema if past is own else translated(step.connection, declared)
        table, rows = past.layout.table, where if past is own else None
        if current_tenant() is not None and past is not own:
            continue
        if not past.layout.types or not inspector.has_table(table, schema):
            continue
        stored = {column["name"] for column in inspector.get_columns(table, schema)}
        for name in sorted(stored & set(past.layout.types)):
            field = past.layout.field_of(name)
            names = [name, *field.bind_to]
            if not stored.issuperset(names):
                continue
            for cell, *bound in sample_rows(step.connection, table, schema, names, rows):
                if (opens := keys_fit(field, cell, *bound)) is not None:
                    yield field, cell, opens
