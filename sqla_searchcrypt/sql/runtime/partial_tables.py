"""Refuses a write through a makeshift Table that knows of the ciphertexts but not their indexes.

Loaders make such a Table from a mapping of names to types. Its rows would have no terms, so that no
search finds them and no unique index sees them. Its sign is that it has no primary key. A real
model has one, and may lack a sibling on purpose while an index is being added or removed.
"""

from __future__ import annotations

from contextlib import suppress

from sqlalchemy import Connection, Table, inspect
from sqlalchemy.exc import NoSuchTableError

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.indexes.fingerprints import fingerprint_in
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import Execution


class PartialTableCheck:
    """Asks each database once for each cached statement."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._passed: set[object] = set()

    @staticmethod
    def applies_to(table: object) -> bool:
        return isinstance(table, Table) and not table.primary_key

    def run(self, rows: list[Row], execution: Execution) -> None:
        connection = execution.connection
        if connection is None:
            return  # the statement is only being printed
        schema = connection.schema_for_object(self._table)
        place = (connection.engine.url, schema)
        if place in self._passed:
            return
        with suppress(NoSuchTableError):  # for the statement itself to report
            for sibling in self._unfilled(connection, schema):
                raise UnsupportedQuery(
                    f"{self._table.name}.{sibling} holds index terms that this write would leave"
                    " out, as its Table does not declare the index: write through the model's Table"
                )
        self._passed.add(place)

    def _unfilled(self, connection: Connection, schema: str | None) -> list[str]:
        inspector, name = inspect(connection), self._table.name
        declared = {column.name for column in self._table.c}
        siblings = {
            sibling
            for tree in inspector.get_indexes(name, schema)
            for sibling in tree["column_names"]
            if sibling and fingerprint_in(tree["name"] or "", name, sibling)
        }
        # A column that is left out is NULL, and so are its own terms.
        left_out = {column["name"] for column in inspector.get_columns(name, schema)} - declared
        return sorted(s for s in siblings - declared if s.rpartition("_")[0] not in left_out)
