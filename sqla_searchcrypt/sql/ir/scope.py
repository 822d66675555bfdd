"""What is known about one SELECT, set operation or write within a statement."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from sqlalchemy import ClauseElement, FromClause, Integer, Join
from sqlalchemy.sql.elements import BindParameter
from sqlalchemy.sql.selectable import FromGrouping

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.syntax import name_of
from sqla_searchcrypt.sql.ir.volatility import is_table
from sqla_searchcrypt.sql.types.protected import IdType


class Wanted(Enum):
    """What the enclosing SQL wants from a SELECT that has encrypted outputs or conditions."""

    RESULT = auto()
    SUBQUERY = auto()
    """Its cells, together with their terms."""
    CIPHERTEXT = auto()
    EXISTENCE = auto()
    CANDIDATES = auto()
    """Its output for every row that may pass, in order to narrow the query around it."""
    PACKED_SCALAR = auto()
    PACKED_LIST = auto()
    PACKED_CELL = auto()
    PACKED_EXISTENCE = auto()
    """These four want one packed value, from which Python computes the subquery."""

    @property
    def is_packed(self) -> bool:
        return self.name.startswith("PACKED")


@dataclass(eq=False)
class RenderedSQL:
    """Some SQL as the compiler rendered it, so that another query can repeat it."""

    depth: int
    sql: str = ""
    binds: dict[str, BindParameter[Any]] = field(default_factory=dict)
    sources: set[Source] = field(default_factory=set)
    """The sources outside itself that it refers to."""
    volatile: bool = False
    """Whether repeating it could give another answer."""
    has_verdicts: bool = False
    """Whether it needs a look-up itself."""
    subqueries: list[Scope] = field(default_factory=list)

    @classmethod
    def of(cls, template: str, parts: Sequence[RenderedSQL], joiner: str = "") -> RenderedSQL:
        """Joins some SQL, and puts it in the `{}` of `template`."""
        return cls(
            0,
            template.replace("{}", joiner.join(part.sql for part in parts)),
            {name: bind for part in parts for name, bind in part.binds.items()},
            {source for part in parts for source in part.sources},
        )


@dataclass(eq=False)
class RenderedCondition:
    """A WHERE or an ON as a tree of AND and OR, whose leaves have the SQL that they imply."""

    implied: RenderedSQL | None = None
    joiner: str = ""
    parts: Sequence[RenderedCondition] = ()
    description: str = ""

    def relaxed(self, is_usable: Callable[[RenderedSQL], bool]) -> RenderedSQL | None:
        """Returns usable SQL that holds wherever the condition does, or None for always."""
        if not self.parts:
            sql = self.implied
            is_repeatable = sql and not (sql.volatile or sql.has_verdicts)
            return sql if sql and is_repeatable and is_usable(sql) else None
        parts = [part.relaxed(is_usable) for part in self.parts]
        if not any(parts) or (self.joiner == " OR " and not all(parts)):
            return None
        return RenderedSQL.of("({})", list(filter(None, parts)), self.joiner)


@dataclass(eq=False)
class JoinGroup:
    """Sources that are inner-joined. The nullable side of an outer join is a group of its own.

    A row matters only if it meets the conditions of its group and of the groups around it.
    """

    parent: JoinGroup | None
    conditions: list[RenderedCondition] = field(default_factory=list)

    def outwards(self) -> Iterator[JoinGroup]:
        group: JoinGroup | None = self
        while group:
            yield group
            group = group.parent


@dataclass(eq=False)
class Source:
    """A table, alias or subquery in a FROM."""

    scope: Scope
    element: FromClause
    group: JoinGroup
    rendered: RenderedSQL | None = None
    row_lock: Any = None
    """The FOR UPDATE of its own SELECT, if that covers it."""

    @property
    def primary_key(self) -> list[Expression]:
        """The key's columns as the database holds them. A subquery has none."""
        key = self.element.primary_key if is_table(self.element) else ()
        return [private.raw_column(column.name, self.element) for column in key]

    @property
    def integer_key(self) -> Expression | None:
        """The primary key, if that is one integer."""
        if len(self.primary_key) != 1:
            return None
        (type_,) = (column.type for column in self.element.primary_key)
        is_id = isinstance(type_, IdType) and not type_.ids.stores_uuid
        return self.primary_key[0] if is_id or isinstance(type_, Integer) else None


class FromTree:
    """The sources and joins of one FROM clause. It is filled in only where Python has work."""

    def __init__(self) -> None:
        self.elements: Sequence[FromClause] = ()
        self.sources: dict[Hashable, Source] = {}
        self.joins: dict[Join, JoinGroup] = {}
        """The group to which the ON of each join applies."""
        self.core = JoinGroup(None)
        self.current = self.core
        """The group whose conditions are being rendered."""
        self.correlates = False
        """Whether a subquery at the place being rendered sees only rows that pass `core`."""
        self.replaced_on: dict[Join, Sequence[Expression]] = {}
        """What to render for an ON of which Python tests a part."""

    def add(self, scope: Scope, element: FromClause, group: JoinGroup) -> None:
        if isinstance(element, FromGrouping):
            self.add(scope, element.element, group)
        elif not isinstance(element, Join):
            self.sources[name_of(element)] = Source(scope, element, group)
        elif element.full:
            self.joins[element] = JoinGroup(None)
            self.add(scope, element.left, JoinGroup(None))
            self.add(scope, element.right, JoinGroup(None))
        else:
            self.joins[element] = right = JoinGroup(group) if element.isouter else group
            self.add(scope, element.left, group)
            self.add(scope, element.right, right)

    def note_lock(self, lock: Any, heeds_names: bool) -> None:
        named = set(map(name_of, private.locked_sources(lock))) if heeds_names else None
        for name, source in self.sources.items():
            if is_table(source.element) and (not named or name in named):
                source.row_lock = lock


@dataclass(eq=False)
class Scope:
    """One SELECT, set operation or write, and how far its rendering has come."""

    statement: Any
    wanted: Wanted | Terms | Scanning | None = None
    """A scalar subquery may be wanted for a term. With None, encrypted outputs are refused."""
    parent: Scope | None = None
    froms: FromTree = field(default_factory=FromTree)
    outputs: list[Any] = field(default_factory=list)
    outputs_rendered: int = 0
    exports: dict[Any, EncryptedExpr] = field(default_factory=dict)
    """The encrypted outputs of a subquery, by name."""
    branches: list[Scope] = field(default_factory=list)
    peers: Sequence[Sequence[ClauseElement]] = ()
    """In a set operation, each output as all the branches give it."""

    group_by: list[ClauseElement] = field(default_factory=list)
    order_by: list[ClauseElement] = field(default_factory=list)
    is_rearranged: bool = False
    """Whether a rule has changed `group_by` or `order_by`."""
    regrouped: bool = False
    """Whether DISTINCT has become GROUP BY."""
    grouped: dict[Hashable, bool] = field(default_factory=dict)
    """The columns of which a group has many cells, and for each whether it has one value."""
    sees_groups: bool = True
    """False in the clauses that come before grouping, and inside an aggregate."""

    summarises: bool = False
    """Whether its rows may be other than those that pass its WHERE."""
    is_monotone: bool = False
    """Whether losing one of its rows can only remove rows from the scope around it."""
    admits_monotone: bool = False
    """Whether a subquery at the place being rendered would be monotone."""

    @property
    def depth(self) -> int:
        return self.parent.depth + 1 if self.parent else 0

    def outwards(self) -> Iterator[Scope]:
        scope: Scope | None = self
        while scope:
            yield scope
            scope = scope.parent

    def source_of(self, table: FromClause) -> Source | None:
        name = name_of(table)
        found = (scope.froms.sources.get(name) for scope in self.outwards())
        return next(filter(None, found), None)

    def may_lose_rows(self, for_write: bool) -> bool:
        """Returns whether a row that fails its WHERE can do nothing but drop out of the result."""
        inner = [scope for scope in self.outwards() if scope.depth > 1]
        # Under LIMIT another row takes its place, and a write would change that one.
        shifts = for_write and any(private.has_row_limit(scope.statement) for scope in inner)
        return not shifts and all(scope.is_monotone and not scope.summarises for scope in inner)
