"""What is known about one SELECT, set operation or write within a statement."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, Any

from sqlalchemy import ClauseElement, FromClause, Integer, Join
from sqlalchemy.sql.elements import BindParameter
from sqlalchemy.sql.selectable import FromGrouping

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.volatility import is_table
from sqla_searchcrypt.sql.types.protected import IdType

if TYPE_CHECKING:
    from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
    from sqla_searchcrypt.sql.prefetch.filters import Filter
    from sqla_searchcrypt.sql.prefetch.predicates import PredicateSite


class Wanted(Enum):
    """What the enclosing SQL does with the encrypted outputs of a SELECT."""

    RESULT = auto()
    SUBQUERY = auto()
    """Passes them on with their terms."""
    CIPHERTEXT = auto()
    READING = auto()
    """A scalar subquery hands its output to the result, where Python finishes it."""
    EXISTENCE = auto()


@dataclass(eq=False)
class RenderedSQL:
    """Some SQL as the compiler rendered it, so that a look-up can repeat it."""

    depth: int
    sql: str = ""
    binds: dict[str, BindParameter[Any]] = field(default_factory=dict)
    sources: set[Source] = field(default_factory=set)
    """Those that it refers to outside itself."""
    only_steady: bool = True
    """Whether it reads nothing but the `steady` columns of sources."""
    volatile: bool = False
    """Whether repeating it could give another answer."""
    asks: bool = False
    """Whether it needs a look-up itself."""
    subqueries: list[Scope] = field(default_factory=list)

    @classmethod
    def of(cls, template: str, pieces: Sequence[RenderedSQL], joiner: str = "") -> RenderedSQL:
        """The pieces, joined and put in the `{}` of `template`."""
        return cls(
            0,
            template.replace("{}", joiner.join(piece.sql for piece in pieces)),
            {name: bind for piece in pieces for name, bind in piece.binds.items()},
            {source for piece in pieces for source in piece.sources},
        )


@dataclass(eq=False)
class JoinGroup:
    """Sources that are inner-joined. The nullable side of an outer join is a region of its own.

    A row matters only if it meets the conditions of its region and of those around it.
    """

    parent: JoinGroup | None
    conditions: list[Filter] = field(default_factory=list)
    guarded: dict[PredicateSite, Expression] = field(default_factory=dict)
    """Conditions to add, which leave out the rows that have no rank."""

    @property
    def marker(self) -> str:
        """Keeps the place of the guards in the SQL, as some are known only later."""
        return f"\0{id(self)}\0"

    def outwards(self) -> Iterator[JoinGroup]:
        region: JoinGroup | None = self
        while region:
            yield region
            region = region.parent


@dataclass(eq=False)
class Source:
    """A table, alias or subquery in a FROM."""

    scope: Scope
    element: FromClause
    region: JoinGroup
    steady: frozenset[str] = frozenset()
    """The primary key of a written table, unless the write assigns it."""
    row_lock: Any = None
    """The FOR UPDATE of its own SELECT, if that covers it."""

    @property
    def integer_key(self) -> Expression | None:
        """The primary key of a table or its alias, if that is one integer."""
        key = list(self.element.primary_key) if is_table(self.element) else []
        if len(key) != 1:
            return None
        type_ = key[0].type
        is_integer = isinstance(type_, Integer) or (
            isinstance(type_, IdType) and not type_.ids.stores_uuid
        )
        return private.raw_column(key[0].name, self.element) if is_integer else None


def name_of(source: FromClause) -> Hashable:
    """What SQL knows it by. The ORM makes many copies of one alias."""
    return getattr(source, "schema", None), getattr(source, "name", None)


@dataclass(eq=False)
class Scope:
    statement: Any
    wanted: Wanted | Terms | Scanning | None = None
    """A scalar subquery may be wanted for a term. With None, encrypted outputs are refused."""
    parent: Scope | None = None
    outputs: list[Any] = field(default_factory=list)
    branches: list[Scope] = field(default_factory=list)
    exports: dict[Any, EncryptedExpr] = field(default_factory=dict)
    """The encrypted outputs of a subquery, by name."""
    peers: Sequence[Sequence[ClauseElement]] = ()
    """In a set operation, each output as all the branches give it."""
    outputs_rendered: int = 0

    group_by: list[ClauseElement] = field(default_factory=list)
    order_by: list[ClauseElement] = field(default_factory=list)
    is_rearranged: bool = False
    """Whether a rule has changed those two."""
    regrouped: bool = False
    """Whether DISTINCT has become GROUP BY."""
    grouped: dict[Hashable, bool] = field(default_factory=dict)
    """The columns of which a group has many ciphertexts, and whether it has one value."""
    sees_groups: bool = True
    """False in the clauses that come before grouping, and inside an aggregate."""

    # The rest is kept only for statements that need a look-up.
    core: JoinGroup = field(default_factory=lambda: JoinGroup(None))
    where: Sequence[ClauseElement | None] = ()
    correlates: bool = False
    """Whether a subquery at the place being rendered sees only rows that pass `core`."""
    assigned: frozenset[str] = frozenset()
    """The names of the columns that a write sets."""
    sources: dict[Hashable, Source] = field(default_factory=dict)
    joins: dict[int, JoinGroup] = field(default_factory=dict)
    """Where the ON of each join applies."""
    froms: list[FromClause] = field(default_factory=list)
    rendered: dict[int, RenderedSQL] = field(default_factory=dict)
    """The sources and joins."""
    sort_keys: list[RenderedSQL | tuple[PredicateSite, bool, bool]] = field(default_factory=list)
    """ORDER BY up to its first rank, which comes with `descending` and `nulls_first`."""
    movable: list[RenderedSQL] = field(default_factory=list)
    """The values of those keys that another transaction could change."""
    is_monotone: bool = False
    """Whether losing one of its rows can only remove rows from the scope around it."""
    admits_monotone: bool = False
    """The same, for a subquery at the place that is being rendered."""
    in_outer_join: bool = False
    """Whether that place is the ON of an outer join."""
    has_plain_clauses: bool = False
    """Whether it could summarise only through its outputs: no GROUP BY, DISTINCT or the like."""
    extremes: Sequence[tuple[RenderedSQL, bool]] = ()
    """If it gives only a column's `min` or `max`: for each, the bucket and whether it is `max`."""
    summarises: bool = False
    """Whether its rows may be other than those that pass its WHERE."""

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
        return next((s.sources[name] for s in self.outwards() if name in s.sources), None)

    def note_lock(self, lock: Any, heeds_names: bool) -> None:
        named = set(map(name_of, private.locked_sources(lock))) if heeds_names else None
        for name, source in self.sources.items():
            if is_table(source.element) and (not named or name in named):
                source.row_lock = lock

    def add_source(self, element: FromClause, region: JoinGroup) -> None:
        if isinstance(element, FromGrouping):
            self.add_source(element.element, region)
        elif not isinstance(element, Join):
            self.sources[name_of(element)] = Source(self, element, region)
        elif element.full:
            self.joins[id(element)] = JoinGroup(None)
            self.add_source(element.left, JoinGroup(None))
            self.add_source(element.right, JoinGroup(None))
        else:
            self.joins[id(element)] = right = JoinGroup(region) if element.isouter else region
            self.add_source(element.left, region)
            self.add_source(element.right, right)
