"""An encrypted column of a table that a trigger fills with another table's cells."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from sqla_searchcrypt.errors import DecryptionError
from sqla_searchcrypt.fields.field import Field


class CopiedField(Field):
    """Has the original's keys. Cells that were written before the trigger still open."""

    def __init__(self, own: Field, key_name: tuple[str, str]) -> None:
        vars(self).update(vars(own), key_name=key_name)
        self.own = own

    def decrypt(self, stored: Any, aad: bytes = b"") -> Any:
        with suppress(DecryptionError):
            return super().decrypt(stored, aad)
        return self.own.decrypt(stored, aad)

    def decrypt_many(self, cells: Sequence[Any], aads: Sequence[bytes] | None = None) -> list[Any]:
        with suppress(DecryptionError):
            return super().decrypt_many(cells, aads)
        return list(map(self.decrypt, cells, aads or [b""] * len(cells)))
