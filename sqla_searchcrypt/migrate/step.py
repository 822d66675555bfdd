"""One operation of a revision on one table, with its connection and its saved progress."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

from alembic.runtime.migration import MigrationContext
from sqlalchemy import Connection, Table, select, table
from sqlalchemy.exc import NoSuchTableError

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.journal import Journal
from sqla_searchcrypt.migrate.reflected import reflect, sibling_btrees
from sqla_searchcrypt.migrate.stopping import MigrationStopped

TEMPORARY = "_searchcrypt_"
"""The prefix of the name of a column that is being filled."""


@dataclass
class Step:
    """One operation on one table."""

    context: MigrationContext
    table: str
    schema: str | None
    """The schema as the database knows it, after any `schema_translate_map`."""
    declared_schema: str | None
    """The schema as the script gives it."""
    description: str
    journal: Journal | None = None
    name: str = ""

    @property
    def is_offline(self) -> bool:
        return self.context.as_sql

    @property
    def connection(self) -> Connection:
        if self.is_offline or self.context.bind is None:
            raise MigrationStopped(
                f"{self.description} has to read the database, which --sql cannot do, so the SQL"
                " above is incomplete; run this revision without --sql"
            )
        return self.context.bind

    def reflect(self) -> Table:
        with suppress(NoSuchTableError):
            return reflect(self.connection, self.table, self.schema)
        raise SchemaError(f"{self.description}: there is no such table")

    def has_rows(self) -> bool:
        any_row = select(1).select_from(table(self.table, schema=self.schema)).limit(1)
        return not self.is_offline and self.connection.scalar(any_row) is not None

    def shape(self) -> str:
        """Describes the table's columns and B-trees, but for those that are still being filled."""
        with suppress(SchemaError):
            stored = self.reflect()
            columns = (f"{c.name} {c.type!r}" for c in stored.c if not c.name.startswith(TEMPORARY))
            return repr(
                sorted([*columns, *(str(tree.name) for tree, _ in sibling_btrees(stored).values())])
            )
        return ""

    @property
    def state(self) -> str | None:
        """Returns what an earlier, interrupted run noted of this step."""
        return self.journal.state(self.name) if self.journal else None

    def note(self, state: str | None) -> None:
        if self.journal:
            self.journal.mark(self.name, state)
