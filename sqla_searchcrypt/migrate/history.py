"""What earlier revisions declared.

A downgrade needs a column's old settings, and the database holds only a digest of them. So they
are read from the calls in each `upgrade()`. The functions are parsed and never run, since they
may do anything; only the arguments that matter here are evaluated.
"""

from __future__ import annotations

import ast
import inspect
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import alembic.op
from alembic.runtime.migration import MigrationContext
from alembic.script import Script
from sqlalchemy import Column

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.layout import Layout, attached, encrypted_type, index_on

_PACKAGE = "sqla_searchcrypt"
_OPERATIONS = f"{_PACKAGE}.migrate.operations"


@dataclass
class Past:
    """One table, after the revisions that have been applied."""

    layout: Layout
    plain: set[str] = field(default_factory=set)
    """The columns that are known to be made without this package's encryption."""
    foreign: set[str] = field(default_factory=set)
    """Those among them that SQLAlchemy-Utils encrypts."""
    copies: dict[str, str] = field(default_factory=dict)
    """The target of each column that `copy_column` has copied."""
    copy_options: dict[str, set[str]] = field(default_factory=dict)
    """Which of `plain_type` and `convert` that copy had. It outlasts the column, for downgrades."""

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

    def rename(self, table: str, names: dict[str, str], *, siblings_follow: bool) -> None:
        self.layout = self.layout.renamed(table, names, siblings_follow=siblings_follow)
        self.plain = {names.get(name, name) for name in self.plain}
        self.foreign = {names.get(name, name) for name in self.foreign}
        self.copies = {names.get(a, a): names.get(b, b) for a, b in self.copies.items()}
        self.copy_options = {names.get(a, a): given for a, given in self.copy_options.items()}


class History:
    def __init__(self, context: MigrationContext, *, strict: bool = True) -> None:
        """Unless `strict`, a script's calls are left out from the first that cannot be read."""
        self._default_schema = context.dialect.default_schema_name
        self._tables: dict[tuple[str | None, str], Past] = {}
        if context.script is None:
            return
        # Alembic's template for several databases has an `upgrade_<name>()` for each.
        database = context.opts.get("upgrade_token", "upgrades").rpartition("_")[0]
        functions = {"upgrade", f"upgrade_{database}"}
        heads = context.get_current_heads()
        applied = list(context.script.iterate_revisions(heads, "base")) if heads else []
        for script in reversed(applied):
            with nullcontext() if strict else suppress(SchemaError):
                _Reader(self, script).read(functions)

    def tables(self) -> list[tuple[str | None, Past]]:
        """Each with its schema."""
        return [(schema, past) for (schema, _), past in self._tables.items()]

    def of(self, table: str, schema: str | None) -> Past:
        return self._tables.setdefault(self._key(table, schema), Past(Layout(table)))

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
    """For each operation, a method of its name that takes the arguments which leave a trace.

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

    def drop_plaintext(self, table: str, source: str, schema: str | None = None) -> None:
        self._of(table, schema).remove(source)


class _Reader:
    """Reads one script."""

    def __init__(self, history: History, script: Script) -> None:
        self._history = history
        self._recorder = _Recorder(history)
        self._path = Path(script.path)
        self._names = vars(script.module)
        self._batches: dict[str, ast.Call] = {}

    def read(self, functions: set[str]) -> None:
        if self._path.suffix != ".py":
            if _PACKAGE.encode() in self._path.read_bytes():
                raise SchemaError(f"{self._path.name}: the source of this revision is needed")
            return
        for node in ast.parse(self._path.read_bytes()).body:
            if isinstance(node, ast.FunctionDef) and node.name in functions:
                for call in self._calls(node):
                    self._follow(call)

    def _calls(self, node: ast.AST) -> Iterator[ast.Call]:
        """In the order of the source."""
        match node:
            case ast.withitem(
                ast.Call(func=ast.Attribute(attr="batch_alter_table")) as batch, ast.Name(name)
            ):
                self._batches[name] = batch
            case ast.Call():
                yield node
        for child in ast.iter_child_nodes(node):
            yield from self._calls(child)

    def _follow(self, call: ast.Call) -> None:
        function = self._resolved(call.func)
        if getattr(function, "__module__", None) == _OPERATIONS:
            self._follow_ours(function, call)
        elif isinstance(call.func, ast.Attribute):
            owner = call.func.value
            if self._resolved(owner) is alembic.op:
                self._follow_stock(call.func.attr, call.args, call.keywords)
            elif isinstance(owner, ast.Name) and (batch := self._batches.get(owner.id)):
                args = [*batch.args[:1], *call.args]
                schema = [ast.keyword("schema", node) for node in batch.args[1:2]]
                self._follow_stock(call.func.attr, args, [*schema, *batch.keywords, *call.keywords])

    def _follow_ours(self, function: Any, call: ast.Call) -> None:
        record = getattr(self._recorder, function.__name__, None)
        if record is None:
            return
        given: dict[Any, ast.expr] = dict(
            zip(inspect.signature(function).parameters, call.args, strict=False)
        )
        given.update((keyword.arg, keyword.value) for keyword in call.keywords)
        wanted = inspect.signature(record).parameters
        if None in given:
            raise self._unreadable(call)
        values = {name: self._value(node) for name, node in given.items() if name in wanted}
        record(**values, **({"given": set(given)} if "given" in wanted else {}))

    def _follow_stock(self, name: str, args: list[ast.expr], keywords: list[ast.keyword]) -> None:
        options = {keyword.arg: keyword.value for keyword in keywords}
        table, second = (self._text(node) for node in [*args, None, None][:2])
        schema = self._text(options.get("schema"))
        if table is None:
            return
        if name in ("create_table", "drop_table"):
            self._history.forget(table, schema)
        past = self._history.of(table, schema)
        if name in ("create_table", "add_column"):
            self._add_columns(past, args[1:])
        elif name == "rename_table" and second:
            self._history.rename(table, second, schema)
        elif name == "drop_column" and second:
            past.remove(second)
        elif name == "alter_column" and second:
            if "type_" in options and _is_foreign(options["type_"]):
                past.foreign.add(second)
            if new_name := self._text(options.get("new_column_name")):
                past.rename(table, {second: new_name}, siblings_follow=False)

    def _add_columns(self, past: Past, nodes: list[ast.expr]) -> None:
        for node in nodes:
            match node:
                case ast.Starred(ast.List(items)):  # how Alembic writes more than 255 columns
                    self._add_columns(past, items)
                case ast.Call(func, args) if self._resolved(func) is Column and args:
                    if any(map(self._is_encrypted, ast.walk(node))):
                        past.put(self._value(node))
                    elif name := self._text(args[0]):
                        past.put(Column(name))
                        past.foreign.update([name] if _is_foreign(node) else [])

    def _is_encrypted(self, node: ast.AST) -> bool:
        found = self._resolved(node)
        return issubclass(found if isinstance(found, type) else type(found), Encrypted)

    def _resolved(self, node: ast.AST | None) -> Any:
        """What a dotted name stands for at the script's top level, or None."""
        if isinstance(node, ast.Attribute):
            return getattr(self._resolved(node.value), node.attr, None)
        return self._names.get(node.id) if isinstance(node, ast.Name) else None

    def _text(self, node: ast.expr | None) -> str | None:
        value = node.value if isinstance(node, ast.Constant) else self._resolved(node)
        return value if isinstance(value, str) else None

    def _value(self, node: ast.expr) -> Any:
        with suppress(NameError, SyntaxError):
            return eval(compile(ast.Expression(node), self._path, "eval"), dict(self._names))
        raise self._unreadable(node)

    def _unreadable(self, node: ast.expr) -> SchemaError:
        return SchemaError(
            f"{self._path.name}, line {node.lineno}: later revisions read their old settings from"
            " this call, so write its arguments out, with no local variable, * or **"
        )


def _is_foreign(node: ast.AST) -> bool:
    names = (getattr(inner, "attr", None) or getattr(inner, "id", None) for inner in ast.walk(node))
    return any(name in ("EncryptedType", "StringEncryptedType") for name in names)
