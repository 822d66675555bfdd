"""The declaration of a text index."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqla_searchcrypt.columns.indexes.declaration import ColumnIndex
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.indexes.text import TextTerms

MOST_BITS = 4096


class TextIndex(ColumnIndex):
    """Narrows LIKE and its kin, from a filter of trigrams in the sibling `<column>_text`.

        town = mapped_column(EncryptedString(), TextIndex(), Scan())
        select(Patient).where(Patient.town.icontains("chester"))

    **It leaks much:** names have been recovered from such filters with no key. Use `Scan()` alone
    unless the table is too large for it, and read docs/security.md first. Give it about four
    `bits` or more for each character of a typical value.
    """

    def __init__(
        self, *, bits: int = 256, key_id: int = 1, column: str | None = None, standby: bool = False
    ) -> None:
        super().__init__(key_id, column, standby)
        if type(bits) is not int or not 1 <= bits <= MOST_BITS:
            raise SchemaError(f"bits must be a whole number from 1 to {MOST_BITS}")
        self.bits = bits

    def terms(self, field: Field, before: Sequence[Terms]) -> TextTerms:
        if field.codec.kind != "text":
            raise SchemaError("a TextIndex needs a column of text")
        return TextTerms(
            field=field,
            bits=self.bits,
            column=self.column or f"{field.column}_text",
            key_id=self.key_id,
            standby=self.standby,
        )

    def arguments(self) -> dict[str, Any]:
        return {"bits": self.bits} | super().arguments()
