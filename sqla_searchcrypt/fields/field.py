"""An encrypted column: its values to ciphertexts and back."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any

from sqla_searchcrypt.crypto.backends import BACKENDS, Cipher
from sqla_searchcrypt.crypto.backends.padded import PaddedCipher
from sqla_searchcrypt.crypto.hierarchy import field_key
from sqla_searchcrypt.errors import DecryptionError, InvalidValue, KeyUnavailable, SearchCryptError
from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.fields.conversion import Conversion
from sqla_searchcrypt.fields.decoding import decode_many
from sqla_searchcrypt.fields.row_binding import RowBinding
from sqla_searchcrypt.keys import Keyring, current_tenant, derived

Stored = bytes | str

_SMALLEST_BATCH = 3  # For fewer cells, calling the kernel costs more than it saves.
_SLAB_SIZE = 1024  # A longer column goes in slabs, whose buffers stay in the CPU's cache.


def located(error: SearchCryptError, label: str) -> SearchCryptError:
    """Returns the error with the names of the table and column, which lower layers do not know."""
    advice = ""
    if isinstance(error, DecryptionError):
        advice = (
            " (check the keys, the tenant, pad= and, after a rename, key_name=;"
            " `searchcrypt check` finds the rows)"
        )
    return type(error)(f"{label}: {error}{advice}")


class Field:
    """Encrypts and decrypts under the active keys. It holds no key itself."""

    def __init__(
        self,
        table: str,
        column: str,
        codec: Codec,
        backend: str,
        key_name: tuple[str, str] | None = None,
        bind_to: tuple[str, ...] = (),
        pad: int | None = None,
    ) -> None:
        self.table = table
        self.column = column
        self.label = f"{table}.{column}"
        self.codec = codec
        self.conversion = Conversion()
        self.backend: type[Cipher] = BACKENDS[backend]
        self.key_name = key_name or (table, column)
        self.bind_to = bind_to
        self.pad = pad
        self.binding = RowBinding(bind_to, self.backend.is_text) if bind_to else None

    def aads(self, rows: Sequence[Sequence[Any]], names: Sequence[object]) -> list[bytes]:
        """Returns each row's associated data. The rows hold the stored values of the columns
        `names`.
        """
        if self.binding is None:
            return [b""] * len(rows)
        places = list(map(names.index, self.bind_to))
        return [self.binding.aad([row[place] for place in places]) for row in rows]

    def cipher(self) -> Cipher:
        if not self.backend.commits and current_tenant() is not None:
            raise KeyUnavailable(
                f"the {self.backend.name!r} backend commits to no key, so it cannot keep tenants"
                " apart; use 'gcm', 'boring' or 'fips'"
            )
        return derived(self, self._derive_cipher)

    def _derive_cipher(self, ring: Keyring) -> Cipher:
        keys = {key_id: field_key(ring.master(key_id), *self.key_name) for key_id in ring.ids}
        cipher = self.backend(keys, ring.primary)
        return PaddedCipher(cipher, self.pad) if self.pad else cipher

    def encrypt_many(
        self, values: Iterable[Any], aads: Sequence[bytes] | None = None
    ) -> list[Stored | None]:
        if self.binding and (aads is None or not all(aads)):
            raise ValueError(f"{self.label} is bound to its row, and needs associated data")
        encode = self.codec.encode
        try:
            encoded = [None if value is None else encode(value) for value in values]
            present = [plaintext for plaintext in encoded if plaintext is not None]
            return refill(
                encoded,
                self.cipher().encrypt_many(present, _beside(encoded, aads)) if present else [],
            )
        except (InvalidValue, KeyUnavailable) as error:
            raise located(error, self.label) from None

    def encrypt_constants(self, values: Sequence[Any]) -> list[Stored | None]:
        """Encrypts values that a statement selects in the place of cells and that no row stores."""
        if self.binding is None:
            return self.encrypt_many(values)
        ending, aad = self.binding.of_no_row()
        return [
            cell and (cell + ending if isinstance(cell, str) else cell + ending.encode())
            for cell in self.encrypt_many(values, [aad] * len(values))
        ]

    def decrypt(self, stored: Any, aad: bytes = b"") -> Any:
        """Decrypts a cell.

        Without `aad`, it comes joined with its values: see `RowBinding.split`.
        """
        if stored is None:
            return None
        try:
            if self.binding and not aad:
                stored, aad = self.binding.split(stored)
            # This runs for every cell, so it skips `cipher()` where that has nothing to check.
            cipher = derived(self, self._derive_cipher) if self.backend.commits else self.cipher()
            return self.codec.decode(cipher.decrypt(stored, aad))
        except SearchCryptError as error:
            raise self._located(error) from None

    def decrypt_many(self, cells: Sequence[Any], aads: Sequence[bytes] | None = None) -> list[Any]:
        """Decrypts each cell, with its associated data if there are any."""
        if aads is not None and len(aads) != len(cells):
            raise ValueError("there must be associated data for each cell")
        if len(cells) < _SMALLEST_BATCH:
            return list(map(self.decrypt, cells, aads or repeat(b"")))
        values = []
        try:
            for start in range(0, len(cells), _SLAB_SIZE):
                slab = slice(start, start + _SLAB_SIZE)
                values += self._decrypt_slab(cells[slab], aads and aads[slab])
        except SearchCryptError as error:
            raise self._located(error) from None
        return values

    def rebound(self, stored: Any, old_aad: bytes, new_aad: bytes) -> Stored | None:
        """Encrypts a value again for a row whose bound values change. It keeps its handle."""
        if stored is None:
            return None
        try:
            cipher = self.cipher()
            return cipher.reseal(stored, cipher.decrypt(stored, old_aad), new_aad)
        except SearchCryptError as error:
            raise self._located(error) from None

    def _located(self, error: SearchCryptError) -> SearchCryptError:
        if self.binding and isinstance(error, DecryptionError):
            bound = " and ".join(self.bind_to)
            error = type(error)(f"{error}; or it was not written for this row's {bound}")
        return located(error, self.label)

    def _decrypt_slab(self, cells: Sequence[Any], aads: Sequence[bytes] | None) -> list[Any]:
        present = [cell for cell in cells if cell is not None]
        if not present:
            return list(cells)
        aads = _beside(cells, aads)
        if self.binding and not (aads and all(aads)):
            present, aads = self.binding.split_many(present)
        cipher = self.cipher()
        plaintexts = cipher.open_batch(present, aads)
        if plaintexts is not None:
            return refill(cells, decode_many(self.codec, plaintexts))
        one_by_one = map(cipher.decrypt, present, aads or repeat(b""))
        return refill(cells, list(map(self.codec.decode, one_by_one)))

    def handle(self, stored: Any) -> str:
        """Names a ciphertext by the start of its nonce, which outlasts a change of key."""
        part = stored[self.backend.handle]
        return (part.encode() if isinstance(part, str) else bytes(part)).hex()


def _beside(gappy: Sequence[Any], aads: Sequence[bytes] | None) -> Sequence[bytes] | None:
    """Returns those of `aads` whose place in `gappy` is not None."""
    return aads and [aad for item, aad in zip(gappy, aads, strict=True) if item is not None]


def bound_columns(fields: Iterable[Field]) -> list[str]:
    """Lists the plain columns that must be read with these fields, to decrypt them."""
    return list(dict.fromkeys(name for field in fields for name in field.bind_to))


def refill(gappy: Sequence[Any], results: list[Any]) -> list[Any]:
    """Spreads `results` over the places of `gappy` that are not None."""
    if len(results) == len(gappy):
        return results
    remaining = iter(results)
    return [None if item is None else next(remaining) for item in gappy]
