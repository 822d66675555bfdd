"""The declaration that lets a column be searched by decrypting."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqla_searchcrypt.columns.indexes.declaration import Declaration
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.scanning import DEFAULT_ROWS, Scanning
from sqla_searchcrypt.indexes.terms import shown


class Scan(Declaration):
    """Answers what no index can, by decrypting the rows that a statement's other conditions leave.

        name = mapped_column(EncryptedString(), Scan(order=str.casefold))
        select(Patient).where(Patient.name.ilike("%ann%")).order_by(Patient.name)

    It stores nothing, so adding or removing it needs no migration. A statement that would decrypt
    more than `max_rows` rows is refused. `order` is a sort key, as `sorted` takes one.
    """

    def __init__(
        self, *, max_rows: int = DEFAULT_ROWS, order: Callable[[Any], Any] | None = None
    ) -> None:
        super().__init__()
        if type(max_rows) is not int or not 1 <= max_rows <= Scanning.MOST_ROWS:
            raise SchemaError(f"max_rows must be a whole number from 1 to {Scanning.MOST_ROWS:,}")
        if order is not None and not callable(order):
            raise SchemaError("order takes a function that gives a sort key, such as str.casefold")
        self.scanning = Scanning(max_rows, order)

    def arguments(self) -> dict[str, Any]:
        scanning = self.scanning
        return shown(max_rows=(scanning.max_rows, DEFAULT_ROWS), order=(scanning.order, None))
