"""Re-encrypts a table's values under the primary key."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, func

from sqla_searchcrypt.crypto.backends.gcm import header_of
from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.fields.field import Field, bound_columns
from sqla_searchcrypt.keys import active_keyring
from sqla_searchcrypt.maintenance.decrypting import OwnerErased, decrypt_readable, undecoded
from sqla_searchcrypt.maintenance.inventory import Protected
from sqla_searchcrypt.rows import Part, rewrite_rows
from sqla_searchcrypt.rows.backends import backend_of
from sqla_searchcrypt.rows.ciphertexts import keys_fit
from sqla_searchcrypt.rows.owners import keys_of_readable
from sqla_searchcrypt.rows.stored import StoredTable, Values
from sqla_searchcrypt.store.key_store import configured_store

_CELLS_TO_TRY = 20


@dataclass(frozen=True)
class Rotated:
    """The result of a rotation. `unreadable` counts each column's values that were left alone."""

    read: int
    written: int
    unreadable: Counter[str]


def rotating(model: Protected) -> list[Field]:
    """Lists the fields that a rotation rewrites. In a store, an owner's key never changes."""
    return [field for field in model.fields if not (field.owner and configured_store())]


def rotation_order(
    connection: Connection, models: list[Protected], schema: str | None
) -> list[Protected]:
    """Tables come first, so that their views have nothing to write. A view needs a primary key."""
    views = [
        m for m in models if backend_of(connection).is_view(m.table.name, m.table.schema or schema)
    ]
    return [m for m in models if m not in views] + [m for m in views if m.table.primary_key]


def verify_primary_key(connection: Connection, model: Protected, where: Any = None) -> None:
    """Raises if the application writes with another key of the same id.

    Rotating would then put every row under a key that the application lacks, and that may exist
    nowhere else. Only `gcm` values name their key.
    """
    for field in (f for f in model.fields if f.backend.name == "gcm" and not f.owner):
        header = header_of(primary := active_keyring().primary)
        reads = [field.column, *field.bind_to]
        stored = StoredTable(connection, model.table, reads, where)
        claims = func.substr(stored.table.c[field.column], 1, len(header)) == header
        found = stored.fetch(stored.select(reads).where(claims).limit(_CELLS_TO_TRY))
        if found and all(keys_fit(field, *row) is False for _, row in found):
            raise KeyUnavailable(
                f"{model.label(field.column)}: its values under key {primary} do not decrypt with"
                f" this key {primary}, so nothing was rotated; use the application's keys, and"
                " for one tenant's keys select that tenant's rows"
            )


def rotate_table(
    connection: Connection, model: Protected, *, where: Any = None, part: Part | None = None
) -> Rotated:
    """Puts each value under the primary key of its row's ring, and commits each batch.

    Terms and ids stay as they are, on the keys that their models name.
    """
    fields = list(map(undecoded, rotating(model)))
    if not fields:
        return Rotated(0, 0, Counter())
    columns = [field.column for field in fields]
    reads = [*columns, *bound_columns(fields)]
    unreadable: Counter[str] = Counter()

    def renewed(field: Field, cells: Values, aads: list[bytes]) -> list[Any]:
        plaintexts, failures = decrypt_readable(field, cells, aads)
        unreadable.update(field.column for why in failures.values() if why is not OwnerErased)
        new = list(cells)
        for n, ring, cipher in keys_of_readable(field, plaintexts, aads):
            if cipher.key_id_of_sound(cells[n], aads[n]) != ring.primary:
                # `reseal` keeps the handle by which a running query names the row.
                new[n] = cipher.reseal(cells[n], plaintexts[n], aads[n])
        return new

    def compute(rows: list[Values]) -> list[Values | None]:
        aads = [field.aads(rows, reads) for field in fields]
        new_rows = zip(*map(renewed, fields, zip(*rows, strict=True), aads), strict=True)
        return [
            None if new == row[: len(new)] else new for row, new in zip(rows, new_rows, strict=True)
        ]

    done = rewrite_rows(
        connection,
        model.table,
        reads=reads,
        writes=columns,
        compute=compute,
        where=where,
        part=part,
        commit=True,
        progress="rotating",
    )
    return Rotated(done.read, done.written, unreadable)
