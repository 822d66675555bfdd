"""The leaves of an expression tree, which the database selects, and the decryption of cells."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from sqla_searchcrypt.errors import DecryptionError, WrongKey
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.keys import current_tenant
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr, Values
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, OPAQUE, SqlType
from sqla_searchcrypt.sql.evaluate.unreadable import Skip, log, read_cells, skipping

DECRYPTED = "searchcrypt decrypted"
"""The key, among a batch's parameters, of the values that an executemany has already decrypted."""


class Leaf(ClientExpr):
    """A column that the database selects, as the driver returns it.

    `parse` reads the column's bytes where they come inside a packed value.
    """

    def __init__(self, type_: SqlType, parse: Callable[[bytes], Any] | None) -> None:
        super().__init__(type_)
        self.parse = parse

    def compute(self, batch: Batch) -> Values:
        # A leaf that no row carries was selected once for the whole statement.
        return [batch.parameters[self]] * batch.size


class Decrypted(ClientExpr):
    """The values of some cells, as their column's codec decodes them."""

    def __init__(self, field: Field, cells: ClientExpr) -> None:
        super().__init__(OPAQUE, cells)
        self.field = field

    def compute(self, batch: Batch) -> Values:
        cells = batch[self.children[0]]
        if batch.parameters is None or (seen := batch.parameters.get(DECRYPTED)) is None:
            return read_cells(self.field.decrypt_many, cells, batch.parameters)
        known = seen.setdefault(self.field, {})
        cells = [bytes(cell) if isinstance(cell, memoryview) else cell for cell in cells]
        new = list({cell for cell in cells if cell not in known})
        known.update(
            zip(new, read_cells(self.field.decrypt_many, new, batch.parameters), strict=True)
        )
        return [known[cell] for cell in cells]


class Present(ClientExpr):
    """True for each cell that holds a value, and NULL for one that is NULL or has been erased."""

    def __init__(self, field: Field, cells: ClientExpr) -> None:
        super().__init__(BOOLEAN, cells)
        self.field = field

    def compute(self, batch: Batch) -> Values:
        return read_cells(self.field.are_present, batch[self.children[0]], batch.parameters)


class Lenient(ClientExpr):
    """A condition that is NULL for a row that the tenant's keys do not open, or a write skips."""

    def __init__(self, condition: ClientExpr) -> None:
        super().__init__(BOOLEAN, condition)

    def compute(self, batch: Batch) -> Values:
        try:
            return batch[self.children[0]]
        except DecryptionError as error:
            is_skipped = skipping(batch.parameters) is Skip.ROWS
            if not (is_skipped or (isinstance(error, WrongKey) and current_tenant())):
                raise
            if is_skipped and batch.size == 1:
                log.warning("A row was left out of a write. %s", str(error))
        if batch.size == 1:
            return [None]
        return [self.compute(batch.take([at]))[0] for at in range(batch.size)]


def nodes_in(expressions: Iterable[ClientExpr]) -> list[ClientExpr]:
    """Lists each node of some trees once, a parent before its children."""
    found: dict[ClientExpr, None] = {}
    pending = list(expressions)[::-1]
    while pending:
        if (node := pending.pop()) not in found:
            found[node] = None
            pending += node.children[::-1]
    return list(found)


def leaves_in(expressions: Iterable[ClientExpr]) -> Sequence[Leaf]:
    """Lists the leaves of some trees."""
    return [node for node in nodes_in(expressions) if isinstance(node, Leaf)]
