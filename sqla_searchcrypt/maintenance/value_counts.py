"""Counts the values of a table by the key that decrypts them."""

from __future__ import annotations

from collections import Counter
from typing import Any, Literal

from sqlalchemy import Connection

from sqla_searchcrypt.errors import WrongKey
from sqla_searchcrypt.fields.field import bound_columns
from sqla_searchcrypt.maintenance.decrypting import decrypt_readable, undecoded
from sqla_searchcrypt.maintenance.inventory import Protected
from sqla_searchcrypt.maintenance.reading import read_all
from sqla_searchcrypt.rows.ciphertexts import is_encrypted_twice, may_be_ciphertext
from sqla_searchcrypt.rows.stored import Values

Outcome = int | Literal["other key", "damaged", "plain"]
"""The id of the key that decrypts a value, or why none does."""


def count_values(
    connection: Connection, model: Protected, where: Any = None
) -> Counter[tuple[str, Outcome]]:
    """The number of values that are not NULL, for each column and outcome."""
    counts: Counter[tuple[str, Outcome]] = Counter()
    columns = [field.column for field in model.fields] + bound_columns(model.fields)
    ciphers = {undecoded(field): field.cipher() for field in model.fields}

    def count(batch: list[Values]) -> None:
        for (raw, cipher), cells in zip(ciphers.items(), zip(*batch, strict=True), strict=False):
            aads = raw.aads(batch, columns)
            values, failures = decrypt_readable(raw, cells, aads)
            places = [columns.index(name) for name in raw.bind_to]
            for n, cell in enumerate(cells):
                if n in failures:
                    counts[raw.column, _why_unreadable(cell, failures[n])] += 1
                elif is_encrypted_twice(raw, values[n], [batch[n][p] for p in places]):
                    counts[raw.column, "damaged"] += 1  # No rotation moves the inner ciphertext.
                elif cell is not None:
                    counts[raw.column, cipher.key_id_of_sound(cell, aads[n])] += 1

    if columns:
        read_all(connection, model.table, columns, where, count)
    return counts


def _why_unreadable(cell: Any, error: type[Exception]) -> Outcome:
    if error is WrongKey:
        return "other key"
    return "damaged" if may_be_ciphertext(cell) else "plain"
