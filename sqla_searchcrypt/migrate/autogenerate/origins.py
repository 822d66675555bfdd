"""Finds out what a column holds when no revision says so, as after `create_all`. It uses no key."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from alembic.operations import ops
from sqlalchemy import Column, Connection, Table, Text

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.history import Past
from sqla_searchcrypt.migrate.reflected import trees
from sqla_searchcrypt.rows.ciphertexts import may_be_ciphertext, sample


def could_store(stored: Column[Any], *, is_text: bool) -> bool:
    """Whether the column's type is one that ciphertexts of this kind are kept in."""
    name = type(stored.type).__name__.upper()
    if is_text:
        return isinstance(stored.type, Text) or name.endswith("TEXT")
    return name.endswith(("BLOB", "BYTEA"))


class Origins:
    """Of one table's columns. `stock` holds Alembic's own operations on it."""

    def __init__(
        self, connection: Connection, stored: Table, past: Past, stock: Sequence[Any]
    ) -> None:
        self._connection, self._stored = connection, stored
        siblings = set(trees(stored))
        self._accounted_for = past.plain | siblings
        self._siblings = siblings - set(past.layout.indexes)
        dropped = {op.column_name for op in stock if isinstance(op, ops.DropColumnOp)}
        self._dropped_siblings = self._siblings & dropped
        self._retyped = {op.column_name for op in stock if getattr(op, "modify_type", None)}

    def refuse_as_plain(self, names: set[str]) -> None:
        """Raises if Alembic would take one of these for a plain column, and it is not."""
        for name in sorted(names if self._dropped_siblings else names & self._retyped):
            if self.is_unknown(name) and self.looks_encrypted(name):
                raise self.unrecorded(name)

    def is_unknown(self, name: str) -> bool:
        stored = self._stored.c[name]
        fits = could_store(stored, is_text=True) or could_store(stored, is_text=False)
        return fits and name not in self._accounted_for

    def looks_encrypted(self, name: str) -> bool | None:
        """False is certain. None if there is nothing to tell by."""
        if values := sample(self._connection, self._stored.name, self._stored.schema, name):
            return all(map(may_be_ciphertext, values))
        # The table may be empty only here. A sibling that no revision made still gives it away.
        if name in map(self._named_after, self._siblings):
            return True
        if name in self._retyped and None in map(self._named_after, self._dropped_siblings):
            return True
        return None

    def _named_after(self, sibling: str) -> str | None:
        """The column that a sibling belongs to, if it has its default name."""
        owners = (c.name for c in self._stored.c if sibling.startswith(f"{c.name}_"))
        return max(owners, key=len, default=None)

    def unrecorded(self, name: str) -> SchemaError:
        return SchemaError(
            f"{self._stored.c[name]} holds ciphertexts whose settings no revision gives; first"
            f" apply a revision with searchcrypt.declare_column({self._stored.name!r}, {name!r},"
            " <the type that it had>)"
        )
