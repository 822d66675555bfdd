"""Finds what each key is still needed for."""

from __future__ import annotations

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from hmac import compare_digest
from typing import Any, Literal, NamedTuple

from sqlalchemy import Column, Connection, Float, MetaData, PrimaryKeyConstraint, Table, inspect
from sqlalchemy.exc import SAWarning

from sqla_searchcrypt.errors import SearchCryptError, WrongKey
from sqla_searchcrypt.fields.field import bound_columns
from sqla_searchcrypt.keys import Keyring, active_keyring
from sqla_searchcrypt.keys.active import configured_owners
from sqla_searchcrypt.maintenance.decrypting import (
    OwnerErased,
    OwnerUnknown,
    decrypt_readable,
    undecoded,
)
from sqla_searchcrypt.maintenance.drift import HIDDEN_ROWS, find_drift
from sqla_searchcrypt.maintenance.findings import counted
from sqla_searchcrypt.maintenance.inventory import Protected, in_schemas
from sqla_searchcrypt.maintenance.reading import read_all
from sqla_searchcrypt.maintenance.recognition import holds_ciphertexts, may_hold_ciphertexts
from sqla_searchcrypt.rows.backends import backend_of
from sqla_searchcrypt.rows.backends.base import Relation
from sqla_searchcrypt.rows.ciphertexts import is_encrypted_twice, may_be_ciphertext
from sqla_searchcrypt.rows.owners import keys_of_readable
from sqla_searchcrypt.rows.stored import Values
from sqla_searchcrypt.store import table as store_table
from sqla_searchcrypt.store.key_store import configured_store

Place = tuple[str | None, str, str]
"""A schema, a table and a column."""


@dataclass
class KeyUsage:
    """What needs each master key. While anything is `unexplained`, any key may be needed."""

    uses: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    ids: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    """The id columns, which can do with keys derived from the master key."""
    leftovers: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    """The siblings that are no longer read, but still hold terms under the key."""
    owners: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    """What needs each key of the rings that a function gives, which have ids of their own."""
    unexplained: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was taken for the data of other rings."""

    def add(self, key: int | OwnersKey, use: str) -> None:
        (self.owners[key.id] if isinstance(key, OwnersKey) else self.uses[key]).append(use)


class OwnersKey(NamedTuple):
    """A key of an owner's ring that the active ring does not have."""

    id: int


def find_key_usage(
    connection: Connection,
    models: list[Protected],
    *,
    selected: list[Protected] | None = None,
    schemas: Sequence[str] = (),
    where: Any = None,
) -> KeyUsage:
    """Reads every row in every schema of the database.

    The rows that `selected`, `schemas` and `where` pick are known to be this ring's, so one that
    does not decrypt is unexplained. Any other row counts if it does decrypt.
    """
    usage, backend = KeyUsage(), backend_of(connection)
    usage.uses[active_keyring().primary].append("new values: it is the primary key")
    counted_in_full: set[Place] = set()
    for model in in_schemas(connection, models if selected is None else selected, schemas):
        table, drift = model.table, find_drift(connection, model)
        usage.unexplained += map(str, drift.problems)
        for (column, outcome), count in count_values(connection, drift.intact, where).items():
            values = counted(count, "value")
            place = _place(connection, model, column)
            if isinstance(outcome, str):
                usage.unexplained.append(
                    f"{place}: {values} cannot be read; run `searchcrypt check`"
                )
            elif where is None:
                usage.add(outcome, f"{values} of {place}")
        if where is None:
            schema = model.schema or table.schema or backend.schema_of(table.name)
            counted_in_full |= {(schema, table.name, f.column) for f in model.fields}
    connection.execution_options(schema_translate_map=None)
    named = [connection.dialect.default_schema_name, *schemas, *(m.table.schema for m in models)]
    known = sorted(set(filter(None, named)))
    for database in backend.other_databases([m.table.name for m in models], known):
        if _shares_the_ring(connection, database, models, usage):
            known.append(database)
    for relation in backend.relations(known):
        with _noting_failure(connection, usage):
            _examine(connection, relation, models, counted_in_full, usage)
    for model in models:
        _note_declared_keys(model, usage)
    _note_key_store(models, usage, where)
    return usage


@contextmanager
def _noting_failure(connection: Connection, usage: KeyUsage) -> Iterator[None]:
    """Records a failure to read a table as unexplained, and goes on."""
    try:
        yield
    except SearchCryptError as error:
        usage.unexplained.append(str(error))
    connection.rollback()


def _shares_the_ring(
    connection: Connection, database: str, models: list[Protected], usage: KeyUsage
) -> bool:
    """Tells a MariaDB or MySQL database of this application from another application's."""
    trial, names = KeyUsage(), {model.table.name for model in models}
    for relation in backend_of(connection).relations([database]):
        if relation.name in names and not (trial.uses or trial.owners):
            with _noting_failure(connection, usage):
                _examine(connection, relation, models, set(), trial)
    if not (trial.uses or trial.owners):
        usage.notes.append(f"{database}: it has the same tables, but no key fits any value.")
    return bool(trial.uses or trial.owners)


def _note_key_store(models: list[Protected], usage: KeyUsage, where: Any) -> None:
    if configured_owners() is None:
        # A store keeps the keys of owners that have no rows at present.
        usage.unexplained += (
            f"{model.label(field.column)}: it has owner=, so a key store may need the key; name a"
            " module in --models that calls configure(owners=...)"
            for model in models
            for field in model.fields
            if field.owner
        )
    store = configured_store()
    for key_id, count in store._count_by_master_key().items() if store else ():
        keys = f"{counted(count, 'key')} in the key store"
        if key_id is not None:
            usage.uses[key_id].append(keys)
        elif where is None:  # With `where`, the ring may be a tenant's, which wraps none.
            usage.unexplained.append(f"{keys} cannot be unwrapped")


def _note_declared_keys(model: Protected, usage: KeyUsage) -> None:
    for index in (index for index in model.indexes if not index.owner):
        if index.outgoing:
            usage.leftovers[index.key_id].append(model.label(index.column))
        else:
            usage.uses[index.key_id].append(f"the index {model.label(index.column)}")
    for column, ids in model.ids.items():
        is_kept = ids.key_id in active_keyring().retired and ids.has_keys()
        if not is_kept:
            usage.ids[ids.key_id].append(f"the ids of {model.label(column)}")


def _examine(
    connection: Connection,
    relation: Relation,
    models: list[Protected],
    counted_in_full: set[Place],
    usage: KeyUsage,
) -> None:
    """Reads a table by the models of its name, and searches its other columns for ciphertexts."""
    describing = [m for m in models if m.table.name in (relation.name, *relation.ancestors)]
    if not (describing or relation.holds_rows):
        return
    if relation.name == store_table.NAME and configured_store():
        return  # `_note_key_store` counts the keys, and `check` objects to their place.
    table = _reflect(connection, relation)
    every = (f for model in describing for f in model.fields)
    # Models of several schemas may declare a column alike.
    alike = {(f.table, f.column, f.key_name, f.backend, f.binding, f.pad): f for f in every}
    fields = [f for f in alike.values() if all(n in table.c for n in (f.column, *f.row_columns))]
    declared = {f.column for f in fields} | {i.column for m in describing for i in m.indexes}
    undeclared = [
        column
        for column in (table.c if relation.holds_rows else ())
        if column.name not in declared and may_hold_ciphertexts(column.type)
    ]
    unread = [
        f
        for f in fields
        if f.table not in relation.ancestors
        and (relation.schema, relation.name, f.column) not in counted_in_full
    ]
    if (unread or undeclared) and backend_of(connection).may_hide_rows(table.name, table.schema):
        usage.unexplained.append(f"{table.fullname}: {HIDDEN_ROWS}")
    indexes = [index for model in describing for index in model.indexes]
    _count_unselected(connection, Protected(table, unread, indexes, {}), usage)
    key_names = [f.key_name for model in models for f in model.fields]
    usage.unexplained += (
        f"{table.fullname}.{column.name}: it looks encrypted, but is not so in these models; name"
        " its model too"
        for column in undeclared
        if holds_ciphertexts(connection, column, key_names)
    )


def _count_unselected(connection: Connection, model: Protected, usage: KeyUsage) -> None:
    for (column, outcome), count in count_values(connection, model).items():
        values, place = counted(count, "value"), _place(connection, model, column)
        if not isinstance(outcome, str):
            usage.add(outcome, f"{values} of {place}")
        elif outcome in ("damaged", "no key"):
            usage.unexplained.append(f"{place}: {values} cannot be read; run `searchcrypt check`")
        elif outcome == "other key":
            usage.notes.append(f"{place}: took {values} for another ring's, as no key fits.")


def _place(connection: Connection, model: Protected, column: str) -> str:
    return model.label(column) + (
        " and its history" * backend_of(connection).has_history(model.table)
    )


def _reflect(connection: Connection, relation: Relation) -> Table:
    """Reflects a relation's columns, with its primary key if its rows can be paged by that."""
    inspector, dialect = inspect(connection), connection.dialect
    schema = None if relation.schema == dialect.default_schema_name else relation.schema
    with warnings.catch_warnings(action="ignore", category=SAWarning):  # of unknown types
        types = {c["name"]: c["type"] for c in inspector.get_columns(relation.name, schema)}
    key = []
    if relation.holds_rows:
        key = inspector.get_pk_constraint(relation.name, schema)["constrained_columns"]
    if any(isinstance(types[name], Float) for name in key):
        key = []
    stored_type = backend_of(connection).stored_type
    columns = [Column(name, stored_type(type_)) for name, type_ in types.items()]
    return Table(relation.name, MetaData(), *columns, PrimaryKeyConstraint(*key), schema=schema)


Outcome = int | OwnersKey | Literal["other key", "no key", "damaged", "plain"]
"""The id of the key that decrypts a value, or why none does."""


def _why_unreadable(cell: Any, error: type[Exception]) -> Outcome:
    if error is WrongKey:
        return "other key"
    if not may_be_ciphertext(cell):
        return "plain"
    return "no key" if error is OwnerUnknown else "damaged"


def _whose_key(ring: Keyring, key_id: int) -> Outcome:
    """Names a key of an owner's ring. A function may well hand out one of the active ring's."""
    active = active_keyring()
    if key_id not in ring:
        return "no key"
    same = (own for own in active.ids if compare_digest(active.master(own), ring.master(key_id)))
    return next(same, OwnersKey(key_id))


def count_values(
    connection: Connection, model: Protected, where: Any = None
) -> Counter[tuple[str, Outcome]]:
    """Counts the values that are not NULL, for each column and outcome.

    Erased values are left out, and so are sound ones under a store's keys. Under a function's
    rings, an owned index is counted as its values are.
    """
    counts: Counter[tuple[str, Outcome]] = Counter()
    columns = [field.column for field in model.fields] + bound_columns(model.fields)
    raws = {field: undecoded(field) for field in model.fields}

    def count(batch: list[Values]) -> None:
        for (declared, raw), cells in zip(raws.items(), zip(*batch, strict=True), strict=False):
            aads = raw.aads(batch, columns)
            values, failures = decrypt_readable(raw, cells, aads)
            places = [columns.index(name) for name in raw.row_columns]
            owned = [
                i for i in model.indexes if i.owner and i.fields[0] is declared and not i.outgoing
            ]
            for n, error in failures.items():
                if error is not OwnerErased:
                    counts[raw.column, _why_unreadable(cells[n], error)] += 1
            for n, ring, cipher in keys_of_readable(raw, values, aads):
                key_id = cipher.key_id_of_sound(cells[n], aads[n])
                if is_encrypted_twice(raw, values[n], [batch[n][p] for p in places]):
                    counts[raw.column, "damaged"] += 1  # No rotation moves the inner ciphertext.
                elif not raw.owner:
                    counts[raw.column, key_id] += 1
                elif not configured_store():
                    counts[raw.column, _whose_key(ring, key_id)] += 1
                    counts.update((i.column, _whose_key(ring, i.key_id)) for i in owned)

    if columns:
        read_all(connection, model.table, columns, where, count)
    return counts
