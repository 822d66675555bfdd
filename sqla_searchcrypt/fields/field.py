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
from sqla_searchcrypt.fields.ownership import Owner, in_groups, owners_in
from sqla_searchcrypt.fields.row_binding import RowBinding
from sqla_searchcrypt.keys import Keyring, current_tenant, derived
from sqla_searchcrypt.keys.active import derived_from
from sqla_searchcrypt.keys.owners import ERASED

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
    """Encrypts and decrypts under the active keys, or the row's owner's. It holds no key itself.

    The owner of a cell comes with its associated data, from `aads`. An erased one's reads as None.
    """

    owner: Owner | None = None  # for a field that an earlier release pickled

    def __init__(
        self,
        table: str,
        column: str,
        codec: Codec,
        backend: str,
        key_name: tuple[str, str] | None = None,
        bind_to: tuple[str, ...] = (),
        pad: int | None = None,
        owner: Owner | None = None,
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
        self.owner = owner
        self.binding = (
            RowBinding(bind_to, self.backend.is_text, owner) if bind_to or owner else None
        )

    @property
    def row_columns(self) -> tuple[str, ...]:
        """The plain columns without which a cell does not open: `bind_to`, and the owner's."""
        return self.binding.row_columns if self.binding else ()

    def aads(self, rows: Sequence[Sequence[Any]], names: Sequence[object]) -> list[bytes]:
        """Returns each row's associated data. The rows hold the stored values of the columns
        `names`.
        """
        if self.binding is None:
            return [b""] * len(rows)
        places = list(map(names.index, self.row_columns))
        return [self.binding.aad([row[place] for place in places]) for row in rows]

    def cipher(self) -> Cipher:
        if self.owner:
            raise KeyUnavailable(f"{self.label} has owner=, so only a row can name its key")
        if not self.backend.commits and current_tenant() is not None:
            raise KeyUnavailable(
                f"the {self.backend.name!r} backend commits to no key, so it cannot keep tenants"
                " apart; use 'gcm', 'boring' or 'fips'"
            )
        return derived(self, self._derive_cipher)

    def ciphers(self, aads: Sequence[bytes], *, writing: bool = False) -> list[Cipher | None]:
        """Returns the cipher of each row, or None where the row's owner has been erased."""
        if self.owner is None:
            return [self.cipher()] * len(aads)
        owners = owners_in(aads)
        ciphers = self._owners_ciphers(owners, writing)
        return [ciphers[owner] for owner in owners]

    def _owners_ciphers(self, owners: Sequence[Any], writing: bool) -> dict[Any, Any]:
        assert self.owner
        rings, derive = self.owner.rings(owners, writing=writing), self._derive_cipher
        return {
            owner: None if (ring := rings[owner]) is ERASED else derived_from(ring, self, derive)
            for owner in dict.fromkeys(owners)
        }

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
            return refill(encoded, self._seal(present, _beside(encoded, aads)) if present else [])
        except (InvalidValue, KeyUnavailable) as error:
            raise located(error, self.label) from None

    def _seal(self, plaintexts: list[bytes], aads: Sequence[bytes] | None) -> list[Any]:
        if self.owner is None or aads is None:
            return self.cipher().encrypt_many(plaintexts, aads)
        ciphers = self._owners_ciphers(owners := owners_in(aads), writing=True)
        return in_groups(
            owners,
            lambda owner, own: ciphers[owner].encrypt_many(
                [plaintexts[n] for n in own], [aads[n] for n in own]
            ),
        )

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
            if self.owner:
                return self._decrypt_owned([stored], [aad])[0]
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
        if len(cells) < _SMALLEST_BATCH and not self.owner:
            return list(map(self.decrypt, cells, aads or repeat(b"")))
        values = []
        try:
            if self.owner:
                return self._decrypt_owned(cells, aads)
            for start in range(0, len(cells), _SLAB_SIZE):
                slab = slice(start, start + _SLAB_SIZE)
                values += self._decrypt_slab(cells[slab], aads and aads[slab])
        except SearchCryptError as error:
            raise self._located(error) from None
        return values

    def are_present(self, cells: Sequence[Any]) -> list[Any]:
        """Gives True for each cell that a statement selected, or None if it is NULL or erased."""
        present = [cell for cell in cells if cell is not None]
        if not (self.owner and self.binding and present):
            return refill(cells, [True] * len(present))
        try:
            owners = self.binding.split_owned(present)[2]
            rings = self.owner.rings(owners)
            return refill(cells, [rings[owner] is not ERASED or None for owner in owners])
        except SearchCryptError as error:
            raise located(error, self.label) from None

    def rebound_many(
        self, cells: Sequence[Any], old_aads: Sequence[bytes], new_aads: Sequence[bytes]
    ) -> list[Stored | None]:
        """Encrypts cells again for their rows' new values. An erased owner's become NULL."""

        def move(stored: Any, plaintext: bytes, old: Any, new: Any, cipher: Any) -> Any:
            if self.owner and old.owner != new.owner:
                # With its old handle, a verdict on it would also hold for an erased owner's copy.
                return cipher.encrypt(plaintext, new)
            return cipher.reseal(stored, plaintext, new)

        rows = [row for row in zip(cells, old_aads, new_aads, strict=True) if row[0] is not None]
        try:
            openers = self.ciphers([old for _, old, _ in rows]) if rows else []
            opened = [
                (stored, cipher.decrypt(stored, old), old, new)
                for (stored, old, new), cipher in zip(rows, openers, strict=True)
                if cipher is not None
            ]
            sealers = self.ciphers([row[-1] for row in opened], writing=True) if opened else []
            moved = [move(*row, cipher) for row, cipher in zip(opened, sealers, strict=True)]
        except SearchCryptError as error:
            raise self._located(error) from None
        return refill(cells, refill(openers, moved))

    def _located(self, error: SearchCryptError) -> SearchCryptError:
        if self.binding and isinstance(error, DecryptionError):
            bound = " and ".join(self.row_columns)
            error = type(error)(f"{error}; or it was not written for this row's {bound}")
        return located(error, self.label)

    def _decrypt_slab(self, cells: Sequence[Any], aads: Sequence[bytes] | None) -> list[Any]:
        present = [cell for cell in cells if cell is not None]
        if not present:
            return list(cells)
        aads = _beside(cells, aads)
        if self.binding and not (aads and all(aads)):
            present, aads = self.binding.split_many(present)
        return refill(cells, self._open(self.cipher(), present, aads))

    def _decrypt_owned(self, cells: Sequence[Any], aads: Sequence[bytes] | None) -> list[Any]:
        assert self.binding
        present = [cell for cell in cells if cell is not None]
        if not present:
            return list(cells)
        aads = _beside(cells, aads)
        if aads and all(aads):
            owners = owners_in(aads)
        else:
            present, aads, owners = self.binding.split_owned(present)
        ciphers = self._owners_ciphers(owners, writing=False)

        def open_(owner: Any, own: list[int]) -> list[Any]:
            if (cipher := ciphers[owner]) is None:
                return []
            return self._open(cipher, [present[n] for n in own], aads and [aads[n] for n in own])

        return refill(cells, in_groups(owners, open_))

    def _open(self, cipher: Cipher, cells: list[Any], aads: Sequence[bytes] | None) -> list[Any]:
        plaintexts = cipher.open_batch(cells, aads) if len(cells) >= _SMALLEST_BATCH else None
        if plaintexts is not None:
            return decode_many(self.codec, plaintexts)
        return list(map(self.codec.decode, map(cipher.decrypt, cells, aads or repeat(b""))))

    def handle(self, stored: Any) -> str:
        """Names a ciphertext by the start of its nonce, which outlasts a change of key."""
        part = stored[self.backend.handle]
        return (part.encode() if isinstance(part, str) else bytes(part)).hex()


def _beside(gappy: Sequence[Any], aads: Sequence[bytes] | None) -> Sequence[bytes] | None:
    """Returns those of `aads` whose place in `gappy` is not None."""
    return aads and [aad for item, aad in zip(gappy, aads, strict=True) if item is not None]


def bound_columns(fields: Iterable[Field]) -> list[str]:
    """Lists the plain columns that must be read with these fields, to decrypt them."""
    return list(dict.fromkeys(name for field in fields for name in field.row_columns))


def refill(gappy: Sequence[Any], results: list[Any]) -> list[Any]:
    """Spreads `results` over the places of `gappy` that are not None."""
    if len(results) == len(gappy):
        return results
    remaining = iter(results)
    return [None if item is None else next(remaining) for item in gappy]
