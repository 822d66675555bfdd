"""Finds the keys of stored rows whose owners may be NULL, erased or unknown, and makes none."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from sqla_searchcrypt.crypto.backends import Cipher
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.ownership import owners_in
from sqla_searchcrypt.keys import Keyring, active_keyring
from sqla_searchcrypt.keys.active import derived_from
from sqla_searchcrypt.keys.owners import Erased


def rings_of(field: Field, aads: Sequence[bytes]) -> list[Keyring | Erased | None]:
    """Returns each row's ring, by one look-up. It is None for a NULL owner or one with no key."""
    if field.owner is None:
        return [active_keyring()] * len(aads)
    owners = owners_in(aads)
    rings = field.owner.rings(owner for owner in owners if owner is not None)
    return list(map(rings.get, owners))


def keys_of_readable(
    field: Field, values: Sequence[Any], aads: Sequence[bytes]
) -> Iterator[tuple[int, Keyring, Cipher]]:
    """Yields the position, the ring and the cipher of each value that is not None."""
    last = None
    for position, ring in enumerate(rings_of(field, aads)):
        if values[position] is not None and isinstance(ring, Keyring):
            if ring is not last:
                last, cipher = ring, cipher_under(ring, field)
            yield position, ring, cipher


def cipher_under(ring: Keyring, field: Field) -> Cipher:
    return derived_from(ring, field, field._derive_cipher)
