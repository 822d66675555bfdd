"""Works out the values of a script's expressions, as far as that has no side effect.

Only plain data, columns, types and indexes are built. Any other value is `Unknown`.
"""

from __future__ import annotations

import ast
import copy
import datetime
import inspect
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from types import ModuleType
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.compound import CompoundIndex
from sqla_searchcrypt.columns.indexes import Declaration
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.crypto.blind_terms import Slow

Names = ChainMap[str, Any]

_CONTAINERS = (list, tuple, set, frozenset, dict)
_SCALARS = (str, bytes, bool, int, float, Decimal, UUID, range, slice, type(None))
_TIMES = (datetime.date, datetime.datetime, datetime.time, datetime.timedelta)
_DATA = (*_CONTAINERS, *_SCALARS, *_TIMES)
_FUNCTIONS_OF_DATA = (*_DATA, enumerate, len, reversed, sorted, zip, sa.text, sa.true, sa.false)
_METHODS = {
    *("copy", "get", "items", "keys", "values", "fromisoformat", "with_variant"),
    *("format", "join", "lower", "upper", "replace", "split", "startswith", "endswith"),
}
_OPERATORS = (ast.BinOp, ast.BoolOp, ast.UnaryOp, ast.Compare, ast.Subscript, ast.Slice)
_MAX_ITEMS = 10_000
"""How many turns of its loops are followed in one script. Further loops count as unknown."""


@dataclass(frozen=True, eq=False)
class Unknown:
    """A value that only running the script would give, with the call that makes it, if any."""

    function: Any = None
    args: tuple[Any, ...] = ()
    keywords: Mapping[str, Any] = field(default_factory=dict)


def parts_of(value: Any) -> Iterator[Any]:
    """Yields a value and all that it is made of, such as a list's items and a column's type."""
    yield value
    inner: list[Any] = []
    if isinstance(value, Unknown):
        inner = [value.function, *value.args, *value.keywords.values()]
    elif isinstance(value, sa.Column):
        inner = [value.type]
    elif isinstance(value, _CONTAINERS):
        inner = list(value.items() if isinstance(value, dict) else value)
    for item in inner:
        yield from parts_of(item)


def is_known(value: Any) -> bool:
    return not any(isinstance(part, Unknown) for part in parts_of(value))


def column_name(value: Any) -> str | None:
    """Returns a column's name, which may be known even where its type or its default is not."""
    if isinstance(value, Unknown) and value.function is sa.Column and value.args:
        return value.args[0] if isinstance(value.args[0], str) else None
    return value.name if isinstance(value, sa.Column) else None


def package_of(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


class Evaluator:
    """Evaluates expressions. A subclass overrides `call` to give other functions a meaning."""

    def __init__(self) -> None:
        self._items_left = _MAX_ITEMS

    def value(self, node: ast.expr, names: Names) -> Any:
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                return names.get(name, Unknown())
            case ast.Attribute(owner, name):
                return _attribute(self.value(owner, names), name)
            case ast.List(items) | ast.Set(items):
                return self._unpacked(items, names)
            case ast.Tuple(items):
                return tuple(self._unpacked(items, names))
            case ast.Dict(keys, values):
                pairs = zip(keys, values, strict=True)
                return self._merged([(k and [self.value(k, names)], v) for k, v in pairs], names)
            case ast.ListComp() | ast.GeneratorExp() | ast.SetComp() | ast.DictComp():
                return self._comprehension(node, names)
            case ast.IfExp(test, body, other) if (chosen := self.truth(test, names)) is not None:
                return self.value(body if chosen else other, names)
            case ast.NamedExpr(target, value):
                self.assign(target, self.value(value, names), names)
                return names[target.id]
            case ast.Lambda():
                return defined(node, names)
            case ast.Call():
                return self._call(node, names)
        return self._operation(node, names)

    def call(self, function: Any, args: list[Any], keywords: dict[str, Any]) -> Any:
        if _is_subclass(function, Encrypted):
            args, keywords = _with_types(args), _with_types(keywords)
        if is_known([args, keywords]) and _is_pure(function, [*args, *keywords.values()]):
            with suppress(Exception):  # a mistake is left to show when the script runs
                made = function(*args, **keywords)
                is_lazy = isinstance(made, Iterator) or type(made).__name__.startswith("dict_")
                return list(made) if is_lazy else made
        return Unknown(function, tuple(args), keywords)

    def truth(self, test: ast.expr, names: Names) -> bool | None:
        found = self.value(test, names)
        return bool(found) if isinstance(found, _DATA) else None

    def items(self, node: ast.expr, names: Names) -> list[Any] | None:
        """Lists what a loop goes through. An iterator is not read, since that would use it up."""
        found = self.value(node, names)
        if not isinstance(found, (*_CONTAINERS, str, range)) or len(found) > self._items_left:
            return None
        self._items_left -= len(found)
        return list(found)

    def assign(self, target: ast.expr, value: Any, names: Names) -> None:
        match target, value:
            case ast.Name(name), _:
                names[name] = value
            case (ast.Tuple(targets) | ast.List(targets), [*items]) if len(items) == len(targets):
                for inner, item in zip(targets, items, strict=True):
                    self.assign(inner, item, names)
            case _:
                forget(target, names)

    def _call(self, node: ast.Call, names: Names) -> Any:
        function, args = self.value(node.func, names), self._unpacked(node.args, names)
        keywords = self._merged([(k.arg and [k.arg], k.value) for k in node.keywords], names)
        if isinstance(keywords, Unknown):
            keywords = {"**": keywords}
        made = self.call(function, args, keywords)
        match node.func:
            case ast.Attribute(ast.Name(name), method) if method not in _METHODS:
                if isinstance(names.get(name), (list, dict, set)):  # as `append` changes it
                    names[name] = Unknown()
        return made

    def _unpacked(self, nodes: list[ast.expr], names: Names) -> list[Any]:
        """Evaluates a list. An unknown `*items` ends it, as the places after it are unknown."""
        found: list[Any] = []
        for node in nodes:
            if not isinstance(node, ast.Starred):
                found.append(self.value(node, names))
            elif (items := self.items(node.value, names)) is not None:
                found += items
            else:
                return [*found, Unknown()]
        return found

    def _merged(self, pairs: list[tuple[Any, ast.expr]], names: Names) -> Any:
        """Evaluates a dict. Each key is in a list of its own, and `**other` has None instead."""
        values = [(key, self.value(node, names)) for key, node in pairs]
        if any(not key and not isinstance(value, dict) for key, value in values):
            return Unknown()
        items = [i for key, value in values for i in ([(key[0], value)] if key else value.items())]
        return _attempt(dict, items)

    def _comprehension(self, node: Any, names: Names) -> Any:
        loop, is_dict = node.generators[0], isinstance(node, ast.DictComp)
        element = ast.Tuple([node.key, node.value], ast.Load()) if is_dict else node.elt
        items = self.items(loop.iter, names) if len(node.generators) == 1 else None
        own, found, is_sure = names.new_child(), [], items is not None
        for generator in node.generators:
            forget(generator.target, own)
        for item in [Unknown()] if items is None else items:
            self.assign(loop.target, item, own)
            passes = [self.truth(test, own) for test in loop.ifs]
            is_sure &= None not in passes
            if False not in passes:
                found.append(self.value(element, own))
        return _attempt(dict if is_dict else list, found) if is_sure else Unknown()

    def _operation(self, node: ast.expr, names: Names) -> Any:
        """Evaluates an operator or an f-string, which Python itself applies if it is given plain
        data.
        """
        operands: dict[str, Any] = {}

        def named(child: Any) -> Any:
            if not isinstance(child, ast.expr):
                return list(map(named, child)) if isinstance(child, list) else child
            name = f"operand_{len(operands)}"
            operands[name] = self.value(child, names)
            return ast.Name(name, ast.Load())

        shallow = copy.copy(node)
        for part, child in ast.iter_fields(node):
            setattr(shallow, part, named(child))
        is_plain = all(isinstance(operand, _DATA) for operand in operands.values())
        is_operator = isinstance(node, (*_OPERATORS, ast.JoinedStr, ast.FormattedValue))
        if is_operator and is_plain and is_known(operands):
            return _compiled(shallow, operands)
        return Unknown()


def forget(node: ast.AST, names: Names) -> None:
    """Makes each name unknown that is assigned within `node`, or has an item assigned."""
    for inner in ast.walk(node):
        if not isinstance(getattr(inner, "ctx", ast.Load()), ast.Load):
            while isinstance(inner, ast.Subscript):
                inner = inner.value
            if isinstance(inner, ast.Name):
                names[inner.id] = Unknown()


def defined(node: ast.Lambda, names: Names) -> Any:
    """Turns a lambda into a function. That runs only its defaults, so those may call nothing."""
    used = {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}
    visible = {name: names[name] for name in used if name in names}
    if not is_known(visible) or any(isinstance(inner, ast.Call) for inner in ast.walk(node.args)):
        return Unknown()
    return _compiled(node, visible)


def _compiled(node: ast.expr, names: dict[str, Any]) -> Any:
    tree = ast.fix_missing_locations(ast.Expression(node))
    return _attempt(eval, compile(tree, "<revision>", "eval"), names)


def _attempt(function: Any, *args: Any) -> Any:
    with suppress(Exception):
        return function(*args)
    return Unknown()


def _attribute(owner: Any, name: str) -> Any:
    """Reads an attribute, unless it is a property of the application's own, which is a call."""
    if isinstance(owner, Unknown):
        return Unknown()
    is_sql = type(owner).__module__.startswith(("sqlalchemy.sql.", "sqla_searchcrypt."))
    if is_sql or isinstance(owner, (ModuleType, type, *_DATA)):
        return _attempt(getattr, owner, name)
    found = inspect.getattr_static(owner, name, Unknown())
    return Unknown() if hasattr(type(found), "__get__") else found


def _is_pure(function: Any, arguments: list[Any]) -> bool:
    if any(function is pure for pure in _FUNCTIONS_OF_DATA):
        return function is dict or all(isinstance(argument, _DATA) for argument in arguments)
    if inspect.ismethod(function) or inspect.isbuiltin(function):
        owner = function.__self__
        is_inert = isinstance(owner, (*_DATA, TypeEngine, sa.Column)) or _is_subclass(owner, _TIMES)
        return is_inert and function.__name__ in _METHODS
    if function is sa.Column:  # a ForeignKey that the script holds can join only one column
        return not any(isinstance(argument, sa.ForeignKey) for argument in arguments)
    if package_of(function) in ("sqlalchemy", "sqla_searchcrypt"):
        return _is_subclass(function, (TypeEngine, Declaration, CompoundIndex, Slow))
    return function is partial or _is_subclass(function, Encrypted)


def _with_types(value: Any) -> Any:
    """Builds the application's own types inside `Encrypted()`, whose stored bytes follow them."""
    if isinstance(value, Unknown) and _is_subclass(value.function, TypeEngine):
        args, keywords = _with_types(list(value.args)), _with_types(dict(value.keywords))
        if is_known([args, keywords]):
            return _attempt(partial(value.function, *args, **keywords))
    elif type(value) is list:
        return list(map(_with_types, value))
    elif type(value) is dict:
        return {key: _with_types(item) for key, item in value.items()}
    return value


def _is_subclass(thing: Any, kinds: Any) -> bool:
    return isinstance(thing, type) and issubclass(thing, kinds)
