"""Finds what each key is still needed for."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from sqlalchemy import Connection, inspect

from sqla_searchcrypt.fields.field import bound_columns
from sqla_searchcrypt.keys import active_keyring
from sqla_searchcrypt.maintenance.decrypting import decrypt_readable, undecoded
from sqla_searchcrypt.maintenance.drift import find_drift
from sqla_searchcrypt.maintenance.findings import counted
from sqla_searchcrypt.maintenance.inventory import Protected
from sqla_searchcrypt.maintenance.recognition import holds_ciphertexts
from sqla_searchcrypt.maintenance.row_history import has_history, over_all_versions
from sqla_searchcrypt.rows import scan
from sqla_searchcrypt.rows.stored import Values

# Few enough to hold in memory even if every value is large.
_ROWS_AT_ONCE = 100


@dataclass
class KeyUsage:
    """`uses` says what needs each master key. While there are `doubts`, any key may be needed."""

    uses: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    ids: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    """The id columns, which can do with keys derived from the master key."""
    leftovers: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    """The siblings that are no longer read, but still hold terms under the key."""
    doubts: list[str] = field(default_factory=list)


def find_key_usage(
    connection: Connection, models: list[Protected], *, where: Any = None, whole_database: bool
) -> KeyUsage:
    """Reads every row. With `whole_database`, it also looks for what the models leave out."""
    usage = KeyUsage()
    usage.uses[active_keyring().primary].append("new values: it is the primary key")
    for model in models:
        drift = find_drift(connection, model)
        usage.doubts += map(str, drift.problems)
        with_history = has_history(connection, model.table)
        counts = _count_values(connection, drift.sound, where, with_history)
        for (column, key_id), count in counts.items():
            place = model.label(column) + (" and its history" if with_history else "")
            values = counted(count, "value")
            if key_id is None:
                usage.doubts.append(f"{place}: {values} cannot be read; run `searchcrypt check`")
            else:
                usage.uses[key_id].append(f"{values} of {place}")
        for index in model.indexes:
            if index.outgoing:
                usage.leftovers[index.key_id].append(model.label(index.column))
            else:
                usage.uses[index.key_id].append(f"the index {model.label(index.column)}")
        for column, ids in model.ids.items():
            is_kept = ids.key_id in active_keyring().retired and ids.has_keys()
            if not is_kept:
                usage.ids[ids.key_id].append(f"the ids of {model.label(column)}")
    if whole_database:
        usage.doubts += (
            f"{place}: it looks encrypted, but is not so in these models; name its model too"
            for place in _undeclared_ciphertexts(connection, models)
        )
    return usage


def _count_values(
    connection: Connection, model: Protected, where: Any, with_history: bool
) -> Counter[tuple[str, int | None]]:
    columns = [field.column for field in model.fields] + bound_columns(model.fields)
    if not columns:
        return Counter()
    ciphers = {undecoded(field): field.cipher() for field in model.fields}

    def count(rows: Iterable[Values]) -> Counter[tuple[str, int | None]]:
        counts: Counter[tuple[str, int | None]] = Counter()
        remaining = iter(rows)
        while batch := list(islice(remaining, _ROWS_AT_ONCE)):
            for (raw, cipher), cells in zip(
                ciphers.items(), zip(*batch, strict=True), strict=False
            ):
                aads = raw.aads(batch, columns)
                _, failures = decrypt_readable(raw, cells, aads)
                counts.update(
                    (raw.column, None if n in failures else cipher.key_id_of_sound(cell, aads[n]))
                    for n, cell in enumerate(cells)
                    if cell is not None
                )
        return counts

    if with_history:
        return over_all_versions(connection, model.table, columns, where, count)
    batches = scan(
        connection, model.table, reads=columns, where=where, commit=True, progress="reading"
    )
    return count(row for batch in batches for row in batch.rows)


def _undeclared_ciphertexts(connection: Connection, models: list[Protected]) -> Iterator[str]:
    inspector = inspect(connection)
    default = inspector.default_schema_name
    known = {
        (model.table.schema or default, model.table.name, column)
        for model in models
        for column in [f.column for f in model.fields] + [i.column for i in model.indexes]
    }
    for schema in {default, *(model.table.schema or default for model in models)}:
        for (_, table), columns in inspector.get_multi_columns(schema).items():
            unknown = (c for c in columns if (schema, table, c["name"]) not in known)
            for column in unknown:
                if holds_ciphertexts(connection, table, schema, column):
                    yield f"{table}.{column['name']}"
