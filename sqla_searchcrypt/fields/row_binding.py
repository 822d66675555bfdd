"""What ties a ciphertext to its row: associated data, made from some of the row's plain columns."""

from __future__ import annotations

from binascii import unhexlify
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from uuid import UUID

from sqla_searchcrypt.crypto.hierarchy import pack
from sqla_searchcrypt.errors import DecryptionError
from sqla_searchcrypt.fields.ownership import OwnedAad, Owner, owners_in
from sqla_searchcrypt.keys.owners import portable_text

# Not UTF-8, so no value has it. Empty associated data would let an unbound cell in.
_NOTHING = b"\xff"
# How `pack` starts, for one text of each length below that of a UUID with hyphens.
_PACKED_STARTS = [pack(bytes(size))[:12] for size in range(36)]


@dataclass(frozen=True)
class RowBinding:
    """Builds associated data from the text of stored values, so it needs no column's type."""

    columns: tuple[str, ...]
    as_ciphersweet: bool
    owner: Owner | None = None

    @cached_property
    def row_columns(self) -> tuple[str, ...]:
        """The columns that are read with a cell: `columns`, and then the owner's."""
        return tuple(dict.fromkeys([*self.columns, *([self.owner.column] if self.owner else [])]))

    def aad(self, stored: Sequence[Any]) -> bytes:
        """Gives the associated data for the `row_columns`, as a driver sends or returns them."""
        return self._with_owner(self._of_texts([self._text(value) for value in stored]), stored)

    def split(self, joined: Any) -> tuple[Any, bytes]:
        """Returns the cell and its associated data, from the form in which a statement selects
        them.

        That is the cell and then, for each column, a comma and its text in hex, or `-` for NULL.
        It is parsed from the end, which SQL wrote, so no stored cell can bring its own.
        """
        try:
            data = joined.encode() if isinstance(joined, str) else bytes(joined)
            cell, *parts = data.rsplit(b",", len(self.row_columns))
            texts = [None if part == b"-" else bytes.fromhex(part.decode()) for part in parts]
        except (TypeError, ValueError):
            texts = []
        if len(texts) != len(self.row_columns):
            raise DecryptionError("the value was read without the columns that it is bound to")
        return cell, self._with_owner(self._of_texts(texts), texts)

    def split_many(self, joined: Sequence[Any]) -> tuple[list[Any], list[bytes]]:
        """Applies `split` to each cell, with a shortcut for `gcm` with one short bound value."""
        if len(self.columns) == 1 and not (self.as_ciphersweet or self.owner):
            with suppress(TypeError, ValueError, IndexError):
                parts = [bytes(value).rpartition(b",") for value in joined]
                texts = [unhexlify(digits) for _, _, digits in parts]
                aads = [_PACKED_STARTS[len(text)] + text for text in texts]
                return [cell for cell, _, _ in parts], aads
        pairs = list(map(self.split, joined))
        return [cell for cell, _ in pairs], [aad for _, aad in pairs]

    def split_owned(self, joined: Sequence[Any]) -> tuple[list[Any], list[bytes] | None, list[Any]]:
        """Returns the cells, any associated data and the owners, quickly if nothing is bound."""
        assert self.owner
        if not self.columns:
            with suppress(TypeError, ValueError):
                parts = [bytes(value).rsplit(b",", 1) for value in joined]
                digits = [text for _, text in parts]
                distinct = dict.fromkeys(digits)
                ids = dict(zip(distinct, self.owner.ids(map(unhexlify, distinct)), strict=True))
                return [cell for cell, _ in parts], None, [ids[text] for text in digits]
        cells, aads = self.split_many(joined)
        return cells, aads, owners_in(aads)

    def of_no_row(self) -> tuple[str, bytes]:
        """Returns what `split` takes after a cell and the associated data, for values of no row."""
        ending = ",fefe" * len(self.columns)
        return ending, self.split(ending)[1]

    def _with_owner(self, aad: bytes, values: Sequence[Any]) -> bytes:
        if self.owner is None:
            return aad
        return OwnedAad.of(
            aad, *self.owner.ids([values[self.row_columns.index(self.owner.column)]])
        )

    def _of_texts(self, texts: Sequence[bytes | None]) -> bytes:
        if not (texts := texts[: len(self.columns)]):
            return b""
        if self.as_ciphersweet:
            return texts[0] or _NOTHING
        return pack(*[_NOTHING if text is None else portable_text(text) for text in texts])

    def _text(self, stored: Any) -> bytes | None:
        if stored is None:
            return None
        if type(stored) is int or isinstance(stored, UUID):
            return str(stored).encode()
        if isinstance(stored, str):
            return stored.encode(errors="surrogatepass")
        raise DecryptionError(
            f"it is bound to {', '.join(self.row_columns)}, which must hold integers, text or"
            f" UUIDs, and not {type(stored).__name__}"
        )
