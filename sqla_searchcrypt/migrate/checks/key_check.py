"""Stops a migration that has other keys than the application, before it drops any plaintext."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from hashlib import sha256
from typing import Any
from weakref import WeakKeyDictionary

from alembic.runtime.migration import MigrationContext
from sqlalchemy import Column, inspect

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.crypto.backends.gcm import header_of
from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.keys import active_keyring, current_tenant
from sqla_searchcrypt.keys.active import configured_keyring, configured_owners, requires_tenant
from sqla_searchcrypt.migrate.journal import VERIFIED
from sqla_searchcrypt.migrate.owner_types import learn_owner_types
from sqla_searchcrypt.migrate.reflected import reflect
from sqla_searchcrypt.migrate.schema_map import translated
from sqla_searchcrypt.migrate.scripts.history import History
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.rows.ciphertexts import keys_fit, sample_rows
from sqla_searchcrypt.store.key_store import configured_store

# Once in a run: its own steps outdate what the earlier revisions say about the columns.
_verified: WeakKeyDictionary[MigrationContext, set[str]] = WeakKeyDictionary()


def verify_keys(step: Step, target: Column[Any], where: Any = None) -> None:
    """Raises if the database holds ciphertexts, and the keys for `target` are not theirs.

    Under a tenant, only the rows that `where` picks in the step's own table count.
    """
    if not step.has_rows():
        return
    is_owned = isinstance(target.type, Encrypted) and target.type.owner is not None
    # The process's ring wraps a store's keys, so wrong keys for one may show in the other's cells.
    if configured_store():
        _once(step, b"store" + configured_keyring()._fingerprint, partial(_verify_owners, step))
    elif is_owned and configured_owners():
        _once(step, b"owners", partial(_verify_owners, step))
    if not is_owned or (configured_store() and not requires_tenant()):
        _once(step, active_keyring()._fingerprint, partial(_verify_ring, step, where))


def _once(step: Step, keys: bytes, verify: Callable[[], None]) -> None:
    mark = sha256(b"verified" + keys).hexdigest()
    done = _verified.setdefault(step.context, set())
    if mark in done or (step.journal and step.journal.state(mark)):
        return
    verify()
    done.add(mark)
    if step.journal:
        step.journal.mark(mark, VERIFIED)


def _verify_owners(step: Step) -> None:
    """Stops a wrong or empty store, which would give the owners second keys."""
    misfit = None
    for field, _, opens in _trials(step, None, owned=True):
        if opens:
            return
        misfit = field
    if misfit:
        raise KeyUnavailable(
            f"{step.description}: these owners' keys do not decrypt the values that {misfit.label}"
            " already has; give configure(owners=...) the application's key store or function"
        )


def _verify_ring(step: Step, where: Any) -> None:
    header = header_of(active_keyring().primary)
    under_primary: list[tuple[Field, bool]] = []
    others: list[tuple[Field, bool]] = []
    for field, cell, opens in _trials(step, where, owned=False):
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


def _trials(step: Step, where: Any, *, owned: bool) -> Iterator[tuple[Field, Any, bool]]:
    history, inspector = History(step.context, strict=False), inspect(step.connection)
    own = history.of(step.table, step.declared_schema)
    for declared, past in history.tables():
        schema = step.schema if past is own else translated(step.connection, declared)
        table, rows = past.layout.table, where if past is own else None
        if current_tenant() is not None and past is not own and not owned:
            continue
        if not past.layout.types or not inspector.has_table(table, schema):
            continue
        stored = {column["name"] for column in inspector.get_columns(table, schema)}
        for name in sorted(stored & set(past.layout.types)):
            field = past.layout.field_of(name)
            names = [name, *field.row_columns]
            if not stored.issuperset(names) or owned != bool(field.owner):
                continue
            if owned:
                learn_owner_types([field], reflect(step.connection, table, schema))
            for cell, *bound in sample_rows(step.connection, table, schema, names, rows):
                if (opens := keys_fit(field, cell, *bound)) is not None:
                    yield field, cell, opens
