"""What earlier revisions declared.

A downgrade needs a column's old settings, and the database holds only a digest of them. So they
are read from the calls in each `upgrade()`.
"""

from __future__ import annotations

import inspect
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from alembic.runtime.migration import MigrationContext
from sqlalchemy import Column
from sqlalchemy.schema import SchemaItem
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.indexes import Declaration
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.layout import Layout, attached, encrypted_type, index_on
from sqla_searchcrypt.migrate.scripts import (
    Call,
    Unknown,
    calls_in,
    column_name,
    is_known,
    parts_of,
)

# The operations after which a column that was encrypted before is written in another way.
_CHANGE_SETTINGS = ("add_index", "decrypt_column", "drop_column", "reencrypt_column")


@dataclass
class TableHistory:
    """One table, after the revisions that have been applied."""

    layout: Layout
    plain: set[str] = field(default_factory=set)
    """The columns that are known to be made without this package's encryption."""
    foreign: set[str] = field(default_factory=set)
    """The plain columns that SQLAlchemy-Utils encrypts."""
    copies: dict[str, str] = field(default_factory=dict)
    """The target of each column that `copy_column` has copied."""
    copy_options: dict[str, set[str]] = field(default_factory=dict)
    """The options, of `plain_type` and `convert`, that each copy had. A downgrade needs them."""
    stages: dict[str, tuple[str, bool | None]] = field(default_factory=dict)
    """The stage and the declared nullability of each encrypted column that `stage_column` made."""
    unread: dict[str, str] = field(default_factory=dict)
    """The encrypted columns that an unreadable call may have changed, each with that error."""

    def put(self, column: Column[Any]) -> None:
        self.remove(column.name)
        self.copy_options.pop(column.name, None)
        self.layout.put(attached(self.layout.table, column))
        if column.name not in self.layout.types:
            self.plain.add(column.name)

    def remove(self, name: str) -> None:
        self.layout.remove(name)
        self.plain.discard(name)
        self.foreign.discard(name)
        self.copies.pop(name, None)
        self.stages.pop(name, None)
        self.unread.pop(name, None)

    def rename(self, table: str, names: dict[str, str], *, siblings_follow: bool) -> None:
        self.layout = self.layout.renamed(table, names, siblings_follow=siblings_follow)
        self.plain = {names.get(name, name) for name in self.plain}
        self.foreign = {names.get(name, name) for name in self.foreign}
        self.unread = {names.get(name, name): why for name, why in self.unread.items()}
        self.copies = {names.get(a, a): names.get(b, b) for a, b in self.copies.items()}
        self.copy_options = {names.get(a, a): given for a, given in self.copy_options.items()}


class History:
    """The encrypted columns and indexes of each table, after the applied revisions."""

    def __init__(self, context: MigrationContext, *, strict: bool = True) -> None:
        """Reads the applied revisions. An unreadable call is an error if `strict`, or else left
        out.
        """
        self._default_schema = context.dialect.default_schema_name
        self._tables: dict[tuple[str | None, str], TableHistory] = {}
        if context.script is None:
            return
        # Alembic's template for several databases has an `upgrade_<name>()` for each.
        database = context.opts.get("upgrade_token", "upgrades").rpartition("_")[0]
        functions = {"upgrade", f"upgrade_{database}"}
        heads = context.get_current_heads()
        applied = list(context.script.iterate_revisions(heads, "base")) if heads else []
        for script in reversed(applied):
            try:
                for call in calls_in(script, functions):
                    self._follow(call, Path(script.path).name, strict)
            except SchemaError as error:
                if strict:
                    raise
                self._note_unread({}, str(error))

    def _follow(self, call: Call, file: str, strict: bool) -> None:
        if (_follow_ours if call.is_ours else _follow_alembics)(self, call):
            return
        problem = (
            f"{file}, line {call.line}: later revisions read their old settings from this call,"
            " without running it, so write its arguments out"
        )
        if strict and call.is_direct:
            raise SchemaError(problem)
        if call.name in _CHANGE_SETTINGS:
            self._note_unread(call.arguments, problem)

    def _note_unread(self, arguments: dict[str, Any], problem: str) -> None:
        table, column = arguments.get("table"), column_name(arguments.get("column"))
        for (_, name), past in self._tables.items():
            if name == table or not isinstance(table, str):
                columns = [column] if column else past.layout.types
                past.unread |= dict.fromkeys(columns, problem)

    def tables(self) -> list[tuple[str | None, TableHistory]]:
        """Lists the schema and the history of each table."""
        return [(schema, past) for (schema, _), past in self._tables.items()]

    def of(self, table: str, schema: str | None) -> TableHistory:
        return self._tables.setdefault(self._key(table, schema), TableHistory(Layout(table)))

    def forget(self, table: str, schema: str | None) -> None:
        self._tables.pop(self._key(table, schema), None)

    def rename(self, table: str, new_name: str, schema: str | None) -> None:
        past = self.of(table, schema)
        self.forget(table, schema)
        past.rename(new_name, {}, siblings_follow=False)
        self._tables[self._key(new_name, schema)] = past

    def _key(self, table: str, schema: str | None) -> tuple[str | None, str]:
        return None if schema == self._default_schema else schema, table


class _Recorder:
    """Records each operation in a method of its name, which takes the arguments that matter.

    One that takes `given` gets the names of all the call's arguments in it.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self._of = history.of

    def add_column(self, table: str, column: Column[Any], schema: str | None = None) -> None:
        self._of(table, schema).put(column)

    encrypt_column = decrypt_column = reencrypt_column = add_column

    def drop_column(self, table: str, column: Column[Any], schema: str | None = None) -> None:
        self._of(table, schema).remove(column.name)

    def declare_column(self, table: str, name: str, type_: Any, schema: str | None = None) -> None:
        past = self._of(table, schema)
        past.plain.discard(name)
        past.layout.types[name] = encrypted_type(attached(table, Column(name, type_)))

    def add_index(self, table: str, index: Any, on: Any, schema: str | None = None) -> None:
        terms = index_on(table, index, on)
        self._of(table, schema).layout.indexes[terms.column] = terms

    fill_index = add_index

    def drop_index(self, table: str, index: Any, on: Any, schema: str | None = None) -> None:
        self._of(table, schema).remove(index_on(table, index, on).column)

    def rename_column(
        self, table: str, column: Column[Any], new_name: str, schema: str | None = None
    ) -> None:
        past = self._of(table, schema)
        past.put(column)
        past.rename(table, {column.name: new_name}, siblings_follow=True)

    def rename_table(self, table: str, new_name: str, schema: str | None = None) -> None:
        self._history.rename(table, new_name, schema)

    def copy_column(
        self, table: str, source: str, target: str, given: set[str], schema: str | None = None
    ) -> None:
        past = self._of(table, schema)
        past.copies[source] = target
        past.copy_options[source] = given & {"plain_type", "convert"}

    def stage_column(
        self, table: str, column: Column[Any], source: str, stage: str, schema: str | None = None
    ) -> None:
        past = self._of(table, schema)
        past.put(column)
        past.stages[column.name] = stage, column.nullable
        if stage == "done":
            past.remove(source)

    def drop_plaintext(self, table: str, source: str, schema: str | None = None) -> None:
        self._of(table, schema).remove(source)


def _follow_ours(history: History, call: Call) -> bool:
    """Records one of this package's calls. False if an argument that matters is unknown."""
    record = getattr(_Recorder(history), call.name, None)
    if record is None:
        return True
    wanted = inspect.signature(record).parameters
    values = {name: value for name, value in call.arguments.items() if name in wanted}
    if "column" in values:
        values["column"] = _column(values["column"])
    if "given" in wanted:
        values["given"] = set(call.arguments)
    if "**" in call.arguments or not is_known(values):
        return False
    record(**values)
    return True


def _follow_alembics(history: History, call: Call) -> bool:
    """Records one of Alembic's calls. False if it adds an encrypted column that is unknown."""
    given = call.arguments
    texts = {name: value for name, value in given.items() if isinstance(value, str)}
    table, schema = texts.get("table_name", texts.get("old_table_name")), texts.get("schema")
    if table is None:
        return True
    if call.name in ("create_table", "drop_table"):
        history.forget(table, schema)
    past, column = history.of(table, schema), texts.get("column_name")
    if call.name == "create_table":
        return _add_columns(past, given.get("columns", []))
    if call.name == "add_column":
        return _add_columns(past, [given.get("column")])
    if call.name == "rename_table" and "new_table_name" in texts:
        history.rename(table, texts["new_table_name"], schema)
    elif call.name == "drop_column" and column:
        past.remove(column)
    elif call.name == "alter_column" and column:
        past.foreign.update([column] if _is_foreign(given.get("type_")) else [])
        if "new_column_name" in texts:
            past.rename(table, {column: texts["new_column_name"]}, siblings_follow=False)
    return True


def _add_columns(past: TableHistory, items: list[Any]) -> bool:
    is_complete = True
    for item in items:
        if Encrypted in _classes_in(item):
            if isinstance(column := _column(item), Column):
                past.put(column)
            else:
                is_complete = False
        elif name := column_name(item):
            past.put(Column(name))
            past.foreign.update([name] if _is_foreign(item) else [])
    return is_complete


def _column(value: Any) -> Any:
    """Builds a column without the unknown parts that do not matter here, such as its default."""
    if not isinstance(value, Unknown) or not (name := column_name(value)):
        return value
    args = [item for item in value.args[1:] if not _is_plain(item)]
    options = {k: v for k, v in value.keywords.items() if k in ("type_", "**") and not _is_plain(v)}
    return Column(name, *args, **options) if is_known([args, options]) else value


def _is_plain(item: Any) -> bool:
    """Tells whether a column's unknown argument is sure to be no encrypted type and no index."""
    kind = item.function if isinstance(item, Unknown) else None
    is_sql = isinstance(kind, type) and issubclass(kind, (TypeEngine, SchemaItem))
    return is_sql and not issubclass(kind, (Encrypted, Declaration))  # type: ignore[arg-type]


def _classes_in(value: Any) -> set[type]:
    parts = parts_of(value)
    return {c for part in parts for c in (part if isinstance(part, type) else type(part)).__mro__}


def _is_foreign(value: Any) -> bool:
    return any(c.__name__ in ("EncryptedType", "StringEncryptedType") for c in _classes_in(value))
