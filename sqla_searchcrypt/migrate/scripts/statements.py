"""Follows a script's statements, and lists its calls of Alembic's operations and of ours.

Variables, loops over known items and the application's own functions are followed. Where a
condition is unknown, every branch is read.
"""

from __future__ import annotations

import ast
import builtins
import inspect
import sys
from collections import ChainMap
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from types import CodeType, FrameType, SimpleNamespace
from typing import Any

import alembic.op
from alembic.operations import BatchOperations, Operations
from alembic.script import Script
from sqlalchemy.schema import conv

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.scripts.expressions import (
    Evaluator,
    Names,
    Unknown,
    defined,
    forget,
    package_of,
)

_OPERATIONS = "sqla_searchcrypt.migrate.operations"
_LIBRARIES = {"alembic", "sqlalchemy", "sqla_searchcrypt", *sys.stdlib_module_names}
_MAX_DEPTH = 5
_RESULT = "return"
"""Holds a function's result among its variables, none of which can have this name."""


@dataclass(frozen=True)
class Call:
    """One call of an operation. Any of its arguments may be `Unknown`."""

    name: str
    is_ours: bool
    arguments: dict[str, Any]
    """The arguments by the names of the operation's parameters, and in a batch, the batch's too."""
    line: int
    """The first line of the statement that leads to the call, in the function being read."""
    is_direct: bool
    """Whether that statement makes the call itself, and not through another function."""
    is_certain: bool
    """Whether the call is sure to run, and nothing of unknown effect runs before it."""


def calls_in(script: Script, functions: Collection[str]) -> list[Call]:
    """Returns the calls that these functions of a revision make, in order."""
    path, reader = Path(script.path), _Reader()
    if path.suffix != ".py":
        if b"sqla_searchcrypt" in path.read_bytes():
            raise SchemaError(f"{path.name}: the source of this revision is needed")
        return []
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.FunctionDef) and node.name in functions:
            names = _names(vars(script.module))
            reader.read(node.body, names.new_child(_unknown_parameters(node)))
    return reader.calls


def calls_ahead(frame: FrameType) -> list[Call]:
    """Returns the calls that a running function has yet to make, starting with its present one."""
    function, reader = _source_of(frame.f_code), _Reader()
    body = function.body if function else []
    rest = [statement for statement in body if (statement.end_lineno or 0) >= frame.f_lineno]
    # Within a loop or a branch, there is no telling how much of it is done.
    if rest and isinstance(rest[0], ast.Expr):
        reader.read(rest, _names(frame.f_globals).new_child(dict(frame.f_locals)))
    return reader.calls


class _Outcome(Unknown):
    """What an operation returns. Its effect is in the list of calls."""


class _Reader(Evaluator):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self._line = self._depth = 0
        self._is_certain = True

    def read(self, statements: list[ast.stmt], names: Names) -> ast.stmt | None:
        """Returns the `return`, `raise`, `break` or `continue` that ends the block early."""
        for statement in statements:
            self._line = self._line if self._depth else statement.lineno
            if jump := self._statement(statement, names):
                return jump
        return None

    def _statement(self, node: ast.stmt, names: Names) -> ast.stmt | None:
        match node:
            case ast.Expr(value):
                self._is_certain &= isinstance(value, (ast.Call, ast.Constant))
                self._result(value, names)
            case ast.Assign(targets, value):
                found = self._result(value, names)
                for target in targets:
                    self.assign(target, found, names)
            case ast.AnnAssign(target, _, ast.expr() as value):
                self.assign(target, self._result(value, names), names)
            case ast.Return(value):
                names.maps[0].setdefault(_RESULT, value and self.value(value, names))
                return node
            case ast.Raise() | ast.Break() | ast.Continue():
                return node
            case ast.If(test, body, other) if (chosen := self.truth(test, names)) is not None:
                return self.read(body if chosen else other, names)
            case ast.For() if (items := self.items(node.iter, names)) is not None:
                return self._loop(node, items, names)
            case ast.With(managers, body):
                self._enter_managers(managers, names)
                return self.read(body, names)
            case ast.FunctionDef(name):
                names[name] = Unknown(partial(self._enter, node, names))
            case ast.Pass() | ast.Import() | ast.ImportFrom():
                pass
            case _:
                self._every_branch(node, names)
        return None

    def _enter_managers(self, managers: list[ast.withitem], names: Names) -> None:
        for manager in managers:
            entered = self._result(manager.context_expr, names)
            if manager.optional_vars:
                self.assign(manager.optional_vars, entered, names)

    def _result(self, node: ast.expr, names: Names) -> Any:
        found = self.value(node, names)
        self._is_certain &= type(found) is not Unknown
        return found

    def _loop(self, node: ast.For, items: list[Any], names: Names) -> ast.stmt | None:
        for item in items:
            self.assign(node.target, item, names)
            jump = self.read(node.body, names)
            if jump and not isinstance(jump, ast.Continue):
                return None if isinstance(jump, ast.Break) else jump
        return self.read(node.orelse, names)

    def _every_branch(self, node: ast.AST, names: Names) -> None:
        self._is_certain = False
        if any(isinstance(inner, ast.Return) for inner in ast.walk(node)):
            names[_RESULT] = Unknown()
        for _, part in ast.iter_fields(node):
            forget(node, names)
            children = part if isinstance(part, list) else [part]
            if children and isinstance(children[0], ast.stmt):
                self.read(children, names)
            for child in children:
                if isinstance(child, (ast.ExceptHandler, ast.match_case)):
                    self._every_branch(child, names)
        forget(node, names)

    def call(self, function: Any, args: list[Any], keywords: dict[str, Any]) -> Any:
        owner = function.function if isinstance(function, Unknown) else None
        if getattr(owner, "func", None) in (self._enter, self._alembic):
            return owner(args, keywords)  # type: ignore[misc]
        if not inspect.isfunction(function):
            return super().call(function, args, keywords)
        name = function.__name__
        if function.__module__ == _OPERATIONS:
            return self._record(name, True, _by_name(function, args, keywords))
        if getattr(alembic.op, name, None) is function:
            return self._alembic(name, None, args, keywords)
        is_own = package_of(function) not in _LIBRARIES and not function.__closure__
        if is_own and (source := _source_of(function.__code__)):
            return self._enter(source, _names(function.__globals__), args, keywords)
        return super().call(function, args, keywords)

    def _enter(
        self, source: ast.FunctionDef, outer: Names, args: list[Any], keywords: dict[str, Any]
    ) -> Any:
        """Reads a function of the application's own, as called with these arguments."""
        if self._depth >= _MAX_DEPTH or source.decorator_list:
            return Unknown()
        names = outer.new_child(_unknown_parameters(source))
        with suppress(TypeError):
            header = defined(ast.Lambda(source.args, ast.Constant(None)), outer)
            bound = inspect.signature(header).bind(*args, **keywords)
            bound.apply_defaults()
            names.update(bound.arguments)
        self._depth += 1
        self.read(source.body, names)
        self._depth -= 1
        return names.maps[0].get(_RESULT)

    def _alembic(
        self, name: str, batch: dict[str, Any] | None, args: list[Any], keywords: dict[str, Any]
    ) -> Any:
        if name == "f" and args and isinstance(args[0], str):
            return conv(args[0])
        method = getattr(Operations if batch is None else BatchOperations, name, None)
        if method is None or name in ("f", "get_bind", "get_context", "inline_literal"):
            return Unknown()
        given = _by_name(method, [None, *args], keywords)
        if name != "batch_alter_table":
            return self._record(name, False, (batch or {}) | given)
        methods = (method for method in dir(BatchOperations) if not method.startswith("_"))
        return SimpleNamespace(**{m: Unknown(partial(self._alembic, m, given)) for m in methods})

    def _record(self, name: str, is_ours: bool, arguments: dict[str, Any]) -> Unknown:
        arguments.pop("self", None)
        call = Call(name, is_ours, arguments, self._line, not self._depth, self._is_certain)
        self.calls.append(call)
        return _Outcome()


def _by_name(function: Any, args: list[Any], keywords: dict[str, Any]) -> dict[str, Any]:
    found = dict(keywords)
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_POSITIONAL:
            found[parameter.name] = args[place:]
        elif parameter.kind is parameter.POSITIONAL_OR_KEYWORD and place < len(args):
            found[parameter.name] = args[place]
    return found


def _names(module: dict[str, Any]) -> Names:
    return ChainMap(module, vars(builtins))


def _unknown_parameters(function: ast.FunctionDef) -> dict[str, Any]:
    return {node.arg: Unknown() for node in ast.walk(function.args) if isinstance(node, ast.arg)}


def _source_of(code: CodeType) -> ast.FunctionDef | None:
    """Returns the definition of a function that stands at the top level of its file."""
    with suppress(OSError, SyntaxError, ValueError):
        for node in _parsed(Path(code.co_filename).read_bytes()).body:
            if isinstance(node, ast.FunctionDef) and node.lineno == code.co_firstlineno:
                return node if node.name == code.co_name else None
    return None


@lru_cache(maxsize=8)
def _parsed(source: bytes) -> ast.Module:
    return ast.parse(source)
