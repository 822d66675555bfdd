"""Decrypts a batch of one column's cells, of which some may be unreadable."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqla_searchcrypt.errors import DecryptionError
from sqla_searchcrypt.fields.codecs.strings import BytesCodec
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.ownership import owners_in
from sqla_searchcrypt.keys.owners import ERASED
from sqla_searchcrypt.rows.owners import rings_of

Failures = dict[int, type[DecryptionError]]
"""The position of each cell that cannot be read, and why not."""


class OwnerErased(DecryptionError):
    """The cell's owner has been erased, which is no fault."""


class OwnerUnknown(DecryptionError):
    """The cell's owner has neither a key nor a record of an erasure."""


def decrypt_readable(
    field: Field, cells: Sequence[Any], aads: Sequence[bytes]
) -> tuple[list[Any], Failures]:
    """Decrypts the cells, with None for each that fails, and says which failed and why."""
    failures = _without_keys(field, cells, aads) if field.owner else {}
    cells = [None if position in failures else cell for position, cell in enumerate(cells)]
    try:
        return field.decrypt_many(cells, aads), failures
    except DecryptionError:
        pass  # The error does not say which cells are at fault.
    values: list[Any] = []
    for position, cell in enumerate(cells):
        try:
            values.append(field.decrypt(cell, aads[position]))
        except DecryptionError as error:
            failures[position] = type(error)
            values.append(None)
    return values, failures


def _without_keys(field: Field, cells: Sequence[Any], aads: Sequence[bytes]) -> Failures:
    # A cell whose owner is NULL is left to fail as a moved one does.
    rows = enumerate(zip(cells, owners_in(aads), rings_of(field, aads), strict=True))
    return {
        position: OwnerErased if ring is ERASED else OwnerUnknown
        for position, (cell, owner, ring) in rows
        if cell is not None and owner is not None and (ring is None or ring is ERASED)
    }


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
