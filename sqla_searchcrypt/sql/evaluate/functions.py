"""The allow-list of functions, operators and casts for each database.

An entry takes a `Site` and the built arguments, and returns the node that computes the result:

    @define("length", "text", on=("postgresql", "sqlite"))
    def _length(site: Site, value: ClientExpr) -> ClientExpr:
        return Call(INTEGER32, len, value)

An entry may still raise `Unsupported`, and then the next one that matches is tried.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import EllipsisType
from typing import Any, TypeVar

from sqlalchemy.engine import Dialect

from sqla_searchcrypt.sql.evaluate.decimals import settled
from sqla_searchcrypt.sql.evaluate.expressions import ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.sql_types import SqlType

Make = TypeVar("Make", bound=Callable[..., ClientExpr])

MYSQL = ("mariadb", "mysql")
SERVERS = ("postgresql", *MYSQL)
DATABASES = ("sqlite", *SERVERS)
ANY = "any"


@dataclass(frozen=True)
class Site:
    """The place in a statement for which an entry is asked to build a node."""

    database: str
    dialect: Dialect
    is_write: bool
    """Whether the statement writes, in which case MySQL fails where a SELECT gives NULL."""
    element: Any
    """SQLAlchemy's expression, for its `type` and its `modifiers`."""
    build: Callable[[Any], ClientExpr]
    parameter: Callable[[Any], Callable[[Any], Any]]
    """Gives, for a bind, the function from a batch's parameters to the application's value."""


@dataclass(frozen=True)
class _Entry:
    kinds: Sequence[str | EllipsisType]
    make: Callable[..., ClientExpr]
    any_number: bool

    def takes(self, types: Sequence[SqlType]) -> bool:
        kinds = [kind for kind in self.kinds if isinstance(kind, str)]
        if ... in self.kinds:
            kinds += kinds[-1:] * (len(types) - len(kinds))
        return len(kinds) == len(types) and all(
            allowed == ANY or type_.kind in ("null", *allowed.split())
            for allowed, type_ in zip(kinds, types, strict=True)
        )


_ENTRIES: dict[tuple[str, object], list[_Entry]] = {}
SYNTAX: dict[tuple[str, object], Callable[[Site], ClientExpr]] = {}


def define(
    names: object,
    *kinds: str | EllipsisType,
    on: Collection[str] = DATABASES,
    any_number: bool = False,
) -> Callable[[Make], Make]:
    """Adds an entry for a name, or for each of a tuple of names.

    A name is a function's in lower case, one of SQLAlchemy's operators, or the text of an `op()`.
    "extract" takes its field as a `Literal` first. Each of `kinds` lists the kinds that an argument
    may have, as in "date timestamp", and `...` repeats the last. A bare NULL matches any kind.

    Numbers arrive with the kind that their type states, rounded as the database would show them.
    With `any_number` they arrive as they are, which suits an `Operation`.
    """

    def add(make: Make) -> Make:
        for database in on:
            for name in names if isinstance(names, tuple) else (names,):
                _ENTRIES.setdefault((database, name), []).append(_Entry(kinds, make, any_number))
        return make

    return add


def define_cast(
    source: str, target: str, *, on: Collection[str] = DATABASES, any_number: bool = False
) -> Callable[[Make], Make]:
    """Adds a cast between kinds. Its entry takes the site, the value and the target's SqlType."""
    names = tuple(f"cast to {kind}" for kind in target.split())
    return define(names, source, on=on, any_number=any_number)


def define_syntax(*names: object, on: Collection[str] = DATABASES) -> Callable[[Make], Make]:
    """Adds an entry that takes only the site, and takes `site.element` apart by itself."""

    def add(make: Make) -> Make:
        SYNTAX.update({(database, name): make for database in on for name in names})
        return make

    return add


def is_defined(database: str, name: object) -> bool:
    """Returns whether a database's table has a function of this name."""
    return (database, name) in _ENTRIES


def call(site: Site, name: object, arguments: Sequence[ClientExpr], *extra: Any) -> ClientExpr:
    """Builds the node of the first entry that takes these arguments."""
    for entry in _ENTRIES.get((site.database, name), ()):
        if entry.takes([argument.type for argument in arguments]):
            given = arguments if entry.any_number else map(settled, arguments)
            with suppress(Unsupported):
                return entry.make(site, *given, *extra)
    raise Unsupported(name)
