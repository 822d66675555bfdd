"""What a rewrite or a check needs of a database, and what it assumes by default."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import Column, Connection, Table, inspect, text
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.rows.failures import guarded


@dataclass(frozen=True)
class ActiveTrigger:
    """A trigger, a rule or a table's versioning that will take a rewrite for an edit.

    `definition` is the trigger's body, where it is known and can change the row being written.
    One that `only_checks` can raise an error, but writes nothing.
    """

    table: str
    name: str
    problem: str
    hint: str
    definition: str = ""
    only_checks: bool = False

    def __str__(self) -> str:
        return f"{self.table}: {self.problem}; {self.hint}"


class StoredColumn(NamedTuple):
    """A column as the catalogue lists it. `is_stamp` marks MySQL's ON UPDATE CURRENT_TIMESTAMP."""

    name: str
    is_binary: bool
    is_text: bool
    is_stamp: bool


class Relation(NamedTuple):
    """A table or a view. Reading one of its `ancestors`, which are names, reads its rows too."""

    schema: str
    name: str
    holds_rows: bool
    ancestors: Collection[str] = ()


class Backend:
    """Reads one connection's catalogue, and keeps triggers from taking a rewrite for an edit.

    Each database leaves the triggers on for other connections, and none can lose a trigger if the
    process is killed.
    """

    hidden_trigger_hint = ""
    """The advice about a trigger that this user cannot see, on a database that hides some."""
    pages_by_floats = True
    """Whether a floating-point key that is sent back equals the one that was read."""
    pages_by_tuples = True
    """Whether a comparison of tuples uses the primary key's index."""
    sorts_enums_by_position = False
    """Whether an ENUM sorts by position, although it compares with text by spelling."""
    updates_from_union = False
    """Whether a batch is best written by an UPDATE that joins a UNION of its rows."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection

    def query(self, table: Table, sql: str) -> Sequence[Any]:
        """Runs a query of the catalogue that names the table by :schema and :table."""
        connection = self.connection
        names = {"schema": connection.schema_for_object(table), "table": table.name}
        return guarded(
            connection, table.fullname, lambda: connection.execute(text(sql), names).all()
        )

    def active_triggers(
        self, table: Table, writes: Collection[str] | None = None
    ) -> list[ActiveTrigger]:
        """Lists what will still react to a rewrite of the columns `writes`, or of any column."""
        return []

    def triggers_disabled(
        self, table: Table, writes: Collection[str], briefly: bool
    ) -> AbstractContextManager[None]:
        """Disables, for the UPDATEs inside the block, all that `active_triggers` does not list.

        Use it inside a transaction, and roll back if the block raises: that is what restores the
        triggers then. `briefly` is for a short transaction that will be tried again, and should
        give up on a lock sooner than keep the application waiting.
        """
        return nullcontext()

    def readable_columns(self, table: Table) -> list[StoredColumn]:
        """Lists the columns that a trigger could change, with those that a model leaves out."""
        return []

    def can_roll_back(self, table: Table) -> bool:
        return True

    def take_write_lock(self, key: Column[Any]) -> None:
        """Locks the whole database, if it has no FOR UPDATE. `key` is any column of any table."""

    def has_history(self, table: Table) -> bool:
        """Tells whether system versioning keeps the old versions of the table's rows."""
        return False

    def may_hide_rows(self, name: str, schema: str | None) -> bool:
        """Tells whether row security applies to this user."""
        return False

    def relations(self, schemas: list[str]) -> list[Relation]:
        """Lists the tables and views of every schema. Where those are databases, of `schemas`."""
        inspector = inspect(self.connection)
        return [
            Relation(schema, name, holds_rows)
            for schema in inspector.get_schema_names()
            for list_names, holds_rows in (
                (inspector.get_table_names, True),
                (inspector.get_view_names, False),
            )
            for name in list_names(schema)
        ]

    def other_databases(self, tables: list[str], schemas: list[str]) -> list[str]:
        """Lists the server's databases, besides `schemas`, that have any of these tables."""
        return []

    def schema_of(self, name: str) -> str | None:
        """Returns the schema in which this connection finds a table that is named without one."""
        return self.connection.dialect.default_schema_name

    def is_view(self, name: str, schema: str | None) -> bool:
        return name in inspect(self.connection).get_view_names(schema or self.schema_of(name))

    def inherited_indexes(self, name: str, schema: str | None) -> Sequence[Any]:
        """Lists a partition's copies of indexes: the name, the original and its table."""
        return ()

    def stored_type(self, reflected: TypeEngine[Any]) -> TypeEngine[Any]:
        """Returns the type of the values in a column whose type reflection gave as this."""
        return reflected
