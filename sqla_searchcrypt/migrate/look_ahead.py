"""Reads the rest of a running revision, so that it can stop before its first change.

The script is parsed as far as its effect is plain from its text. Reading ends at anything else,
such as a loop or a function of the script's own, and starts again at the next operation. Each
operation also checks for itself, so nothing depends on how far this gets.
"""

from __future__ import annotations

import ast
import inspect
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType, SimpleNamespace
from typing import Any

import alembic.op

from sqla_searchcrypt.migrate.catalogue.dependent import Dependent

_OPERATIONS = "sqla_searchcrypt.migrate.operations"
_DROP = re.compile(r"\s*DROP\s(?!.*\bCASCADE\b)[^;]*;?\s*", re.IGNORECASE | re.DOTALL)
_ADDS = re.compile(r"create_(?!primary_key)\w+|add_column|bulk_insert")
_REMOVES = ("drop_index", "drop_constraint", "drop_table", "drop_column", "alter_column")
# What later operations see is unlike what the database shows now.
_RENAMES = ("rename_column", "rename_table")
_WITHIN_A_TABLE = ("column", "default of the column", "foreign key", "primary key")


@dataclass(frozen=True)
class Planned:
    """A call of one of this package's operations, or of `op.create_index`."""

    function: str
    arguments: dict[str, Any]
    dropped: str
    """All that the script has named by then, in calls that drop or alter something."""
    altered: frozenset[str]
    """The tables that such calls may have changed in ways that they do not name."""
    columns: frozenset[tuple[str, str]]
    """Each table and column that Alembic's own calls have added or altered by then."""

    def goes_first(self, dependent: Dependent) -> bool:
        is_within = dependent.is_movable or dependent.kind in _WITHIN_A_TABLE
        if is_within and (dependent.owner or self.arguments["table"]) in self.altered:
            return True
        names = (dependent.name.rpartition(".")[2], dependent.owner, dependent.clause)
        patterns = (rf"(?<!\w){re.escape(name)}(?!\w)" for name in names if name)
        return any(re.search(pattern, self.dropped, re.IGNORECASE) for pattern in patterns)


class _Opaque(Exception):
    """There is no telling what this statement does."""


@dataclass
class Reading:
    frame: FrameType
    planned: list[Planned] = field(default_factory=list)
    last_line: int = 0
    _dropped: list[str] = field(default_factory=list)
    _altered: set[str] = field(default_factory=set)
    _columns: set[tuple[str, str]] = field(default_factory=set)
    _batches: dict[str, Any] = field(default_factory=dict)

    def read(self) -> None:
        with suppress(_Opaque):
            for statement in self._rest():
                self._follow(statement)
                self.last_line = statement.end_lineno or 0

    def _rest(self) -> Iterator[ast.stmt]:
        code = self.frame.f_code
        with suppress(OSError, SyntaxError, ValueError):
            for node in ast.parse(Path(code.co_filename).read_bytes()).body:
                if isinstance(node, ast.FunctionDef) and node.lineno == code.co_firstlineno:
                    yield from (s for s in node.body if (s.end_lineno or 0) >= self.frame.f_lineno)

    def _follow(self, statement: ast.stmt) -> None:
        match statement:
            case ast.Expr(ast.Constant()) | ast.Pass():
                pass
            case ast.Expr(ast.Call() as call):
                self._call(call)
            case ast.With([ast.withitem(ast.Call() as batch, ast.Name(name))], body):
                if self._value(batch.func) is not alembic.op.batch_alter_table or not batch.args:
                    raise _Opaque
                self._batches[name] = SimpleNamespace(f=str)  # as in `batch_op.f("uq_email")`
                for inner in body:
                    match inner:
                        case ast.Expr(ast.Call(ast.Attribute(ast.Name(owner), method)) as call) if (
                            owner == name
                        ):
                            self._stock(method, call, batch)
                        case _:
                            raise _Opaque
            case _:
                raise _Opaque

    def _call(self, call: ast.Call) -> None:
        function = self._value(call.func)
        name = getattr(function, "__name__", "")
        if getattr(alembic.op, name, None) is function:
            self._stock(name, call, None)
        elif getattr(function, "__module__", "") != _OPERATIONS or name in _RENAMES:
            raise _Opaque
        else:
            given = dict(zip(inspect.signature(function).parameters, call.args, strict=False))
            given.update((keyword.arg or "", keyword.value) for keyword in call.keywords)
            if "" in given:
                raise _Opaque
            unneeded = ("convert", "where", "plain_type")
            values = {key: self._value(node) for key, node in given.items() if key not in unneeded}
            self._plan(name, values)
            if name == "drop_constraint":
                self._dropped.append(values["sql"])

    def _stock(self, name: str, call: ast.Call, batch: ast.Call | None) -> None:
        keywords = {k.arg: k.value for k in (*call.keywords, *(batch.keywords if batch else ()))}
        if name in ("add_column", "alter_column"):
            self._note_column(*(batch.args[:1] if batch else ()), *call.args)
        if name == "execute":
            sql = self._value(call.args[0]) if call.args else None
            if not _DROP.fullmatch(sql := str(getattr(sql, "text", sql))):
                raise _Opaque
            self._dropped.append(sql)
        elif name in _REMOVES and call.args and "new_column_name" not in keywords:
            self._dropped.append(str(self._value(call.args[0])))
            if name.endswith("_column") or "naming_convention" in keywords:
                self._altered.add(self._value((batch or call).args[0]))
        elif not _ADDS.fullmatch(name):
            raise _Opaque
        elif name == "create_index" and len(call.args) == (2 if batch else 3):
            index, columns = self._value(call.args[0]), self._value(call.args[-1])
            table = self._value(batch.args[0] if batch else call.args[1])
            options = {key: self._value(node) for key, node in keywords.items() if key}
            self._plan(name, options | {"table": table, "name": index, "columns": columns})

    def _note_column(self, *arguments: ast.expr) -> None:
        if len(arguments) > 1:
            table, column = map(self._value, arguments[:2])
            self._columns.add((table, getattr(column, "name", column)))

    def _plan(self, function: str, arguments: dict[str, Any]) -> None:
        dropped, altered = "\n".join(self._dropped), frozenset(self._altered)
        self.planned.append(
            Planned(function, arguments, dropped, altered, frozenset(self._columns))
        )

    def _value(self, node: ast.expr) -> Any:
        """A mistake in the script is left to show where it stands."""
        names = self.frame.f_globals | dict(self.frame.f_locals) | self._batches
        try:
            return eval(compile(ast.Expression(node), self.frame.f_code.co_filename, "eval"), names)
        except Exception:
            raise _Opaque from None


def calling_script() -> FrameType | None:
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("sqla_searchcrypt."):
        frame = frame.f_back
    return frame
