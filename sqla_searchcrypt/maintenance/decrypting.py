"""Decrypts a batch of one column's cells, of which some may be unreadable."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqla_searchcrypt.errors import DecryptionError
from sqla_searchcrypt.fields.codecs.strings import BytesCodec
from sqla_searchcrypt.fields.field import Field

Failures = dict[int, type[DecryptionError]]
"""The position of each cell that cannot be read, and why not."""


def decrypt_readable(
    field: Field, cells: Sequence[Any], aads: Sequence[bytes]
) -> tuple[list[Any], Failures]:
    """Decrypts the cells, with None for each that fails, and says which failed and why."""
    try:
        return field.decrypt_many(cells, aads), {}
    except DecryptionError:
        pass  # The error does not say which cells are at fault.
    values: list[Any] = []
    failures: Failures = {}
    for position, cell in enumerate(cells):
        try:
            values.append(field.decrypt(cell, aads[position]))
        except DecryptionError as error:
            failures[position] = type(error)
            values.append(None)
    return values, failures


def undecoded(field: Field) -> Field:
    """Returns the field as one of bytes, for work that must not depend on its declared type."""
    return Field(
        field.table,
        field.column,
        BytesCodec(),
        field.backend.name,
        field.key_name,
        field.bind_to,
        field.pad,
        field.owner,
    )
