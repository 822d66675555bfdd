"""The state of one statement while it is being compiled."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from typing import Any

from sqlalchemy.engine import Dialect

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling.flavours import SQLite, flavour_of
from sqla_searchcrypt.sql.runtime.plan import Plan

# PostgreSQL's limit, the shortest of the three.
_MAX_NAME_BYTES = 63


@dataclass
class Scope:
    """One SELECT, set operation or write within the statement."""

    statement: Any
    wanted: Any = None
    """What the enclosing SQL needs of each encrypted output: see `selects.py`."""
    grouped: set[Any] = field(default_factory=set)
    """Columns grouped by their terms, whose ciphertexts must be aggregated."""
    outputs: list[Any] = field(default_factory=list)
    branches: list[Scope] = field(default_factory=list)
    exports: list[tuple[Any, Any]] = field(default_factory=list)
    """The name of each encrypted output of a subquery, with its carrier."""
    regrouped: bool = False
    """Whether DISTINCT has become GROUP BY."""
    rewritten: Any = None
    """The SELECT with its new GROUP BY and ORDER BY, if they may have changed."""


class Rewriting:
    def __init__(
        self, dialect: Dialect, executemany: bool, rendered_name: Callable[[str], str]
    ) -> None:
        self.dialect = dialect
        self.dialect_name = dialect.name
        self.executemany = executemany
        self.rendered_name = rendered_name
        self.plan = Plan()
        self.scopes: list[Scope] = []
        self.written: set[Any] = set()
        """The Fields that the statement writes."""
        self.sees_own_writes = executemany
        """Whether the SQL being compiled can meet rows that this same execution wrote."""

    @cached_property
    def flavour(self) -> SQLite:
        return flavour_of(self.dialect_name)

    @property
    def scope(self) -> Scope:
        return self.scopes[-1] if self.scopes else Scope(None)

    @property
    def grouped(self) -> Collection[Any]:
        return self.scope.grouped

    @property
    def is_evaluated(self) -> bool:
        """Whether the session also runs the comparison at hand in Python, on its objects."""
        return len(self.scopes) == 1 and private.evaluates_in_session(self.scope.statement)

    @contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        self.scopes.append(scope)
        try:
            yield
        finally:
            self.scopes.pop()

    def export_name(self, column_name: str, position: int) -> str:
        """The name under which a subquery passes on a term of its column."""
        name = f"{self.rendered_name(column_name)}__term{position}"
        if len(name.encode()) > _MAX_NAME_BYTES:
            return f"term_{sha256(name.encode()).hexdigest()[:16]}"
        return name
