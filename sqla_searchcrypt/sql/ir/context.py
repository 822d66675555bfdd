"""The state of one statement while it is being compiled, and the way to ask the rules."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from hashlib import sha256
from typing import TYPE_CHECKING, Any, Protocol

from sqlalchemy import ClauseElement
from sqlalchemy.engine import Dialect
from sqlalchemy.sql.elements import BindParameter, ColumnClause

from sqla_searchcrypt.dialects import database_of
from sqla_searchcrypt.dialects.base import Database
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.rule import Reading, Rule
from sqla_searchcrypt.sql.ir.scope import RenderedSQL, Scope
from sqla_searchcrypt.sql.ir.syntax import has_protected_type, operands, unwrapped, without_distinct
from sqla_searchcrypt.sql.runtime.plan import Plan

if TYPE_CHECKING:
    from sqla_searchcrypt.sql.ir.comparison import Comparison
    from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
    from sqla_searchcrypt.sql.ir.formulas import Formula
    from sqla_searchcrypt.sql.prefetch.predicates import PredicateSite

# PostgreSQL's limit, the shortest.
_MAX_NAME_BYTES = 63


class Compiler(Protocol):
    """What is needed of SQLAlchemy's compiler."""

    dialect: Dialect
    for_executemany: bool
    stack: list[dict[str, Any]]

    def process(self, obj: ClauseElement, **kw: Any) -> str: ...

    def rendered_name(self, name: str) -> str: ...

    def output_named(self, name: str, in_columns: bool = False) -> ClauseElement | None:
        """What a name or a position in ORDER BY or GROUP BY refers to."""


class NeedsLookup(Exception):
    """Has the statement compiled again, this time keeping the pieces that a look-up may repeat."""


@cache
def _having(rules: Sequence[Rule], method: str) -> list[Any]:
    own = (rule for rule in rules if getattr(type(rule), method) is not getattr(Rule, method))
    return [getattr(rule, method) for rule in own]


class Context:
    def __init__(self, compiler: Compiler, rules: Sequence[Rule], records: bool) -> None:
        self.compiler = compiler
        self.rules = rules
        self.records = records
        """Whether pieces are kept. Most statements never need them."""
        self.dialect = compiler.dialect
        self.plan = Plan()
        self.scope = Scope(None)
        self.is_protected = False
        self.labels: set[str] = set()
        """Of the encrypted columns that the statement reads."""
        self.literal_binds = False
        self.plain_binds: list[BindParameter[Any]] = []
        """The parameters that are rendered as they are, and so reach the server."""
        self.has_writes = False
        self.written: set[Field] = set()
        self.sees_own_writes = compiler.for_executemany
        """Whether the SQL being compiled can meet rows that this same execution wrote."""
        self._concerns: dict[int, tuple[ClauseElement, bool]] = {}
        self.asks: list[PredicateSite] = []
        self.recordings: list[RenderedSQL] = []
        self.ending = ""
        """What a look-up adds to the end of the statement."""
        self.gathers = False
        """Whether the statement has the database gather ciphertexts into one value."""

    @cached_property
    def database(self) -> Database:
        return database_of(self.dialect)

    @property
    def is_evaluated(self) -> bool:
        """Whether the session also runs the comparison at hand in Python, on its objects."""
        return self.scope.depth == 1 and private.evaluates_in_session(self.scope.statement)

    def is_concerned(self, element: ClauseElement | None) -> bool:
        """False if no rule can apply, since nothing in `element` is protected."""
        if element is None:
            return False
        if id(element) not in self._concerns:
            found = has_protected_type(element) or any(map(self.is_concerned, operands(element)))
            self._concerns[id(element)] = element, found
        return self._concerns[id(element)][1]

    def first(self, method: str, *arguments: Any) -> Any:
        """The answer of the first rule that has one."""
        for apply in _having(self.rules, method):
            if (found := apply(*arguments)) is not None:
                return found
        return None

    def encrypted(self, element: ClauseElement | None) -> EncryptedExpr | None:
        if not self.is_concerned(element):
            return None
        found: EncryptedExpr | None = self.first("encrypted", self, unwrapped(element))
        if found is not None:
            self.is_protected = True
            self.labels.add(found.label)
        return found

    def encrypted_output(self, element: ClauseElement | None) -> EncryptedExpr | None:
        return self.encrypted(without_distinct(element))

    def formula(self, element: ClauseElement | None) -> Formula | None:
        found: Formula | None = self.first("formula", self, unwrapped(element))
        return found

    def condition(self, test: Comparison) -> Expression | None:
        found: Expression | None = self.first("condition", self, test)
        self.is_protected |= found is not None
        return found

    def reading(self, element: ClauseElement) -> Reading | None:
        found: Reading | None = self.first("reading", self, unwrapped(element))
        return found

    @contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        scope.parent, self.scope = self.scope, scope
        try:
            yield
        finally:
            self.scope = scope.parent

    @contextmanager
    def before_grouping(self, applies: bool = True) -> Iterator[None]:
        scope, before = self.scope, self.scope.sees_groups
        scope.sees_groups = before and not applies
        try:
            yield
        finally:
            scope.sees_groups = before

    @contextmanager
    def recording(self) -> Iterator[RenderedSQL]:
        """Gathers the facts about what is rendered in the block."""
        piece = RenderedSQL(self.scope.depth)
        self.recordings.append(piece)
        try:
            yield piece
        finally:
            self.recordings.pop()

    def record(self, element: ClauseElement, **kw: Any) -> RenderedSQL:
        with self.recording() as piece:
            piece.sql = self.compiler.process(element, **kw)
        return piece

    def mention(self, column: ColumnClause[Any]) -> None:
        if column.table is None:
            return
        source = self.scope.source_of(column.table)
        for piece in self.recordings:
            piece.volatile |= source is None
            piece.only_steady &= source is not None and column.name in source.steady
            if source and source.scope.depth <= piece.depth:
                piece.sources.add(source)

    def mark_volatile(self) -> None:
        for piece in self.recordings:
            piece.volatile = True

    def export_name(self, column_name: str, position: int) -> str:
        """The name under which a subquery passes on a term of its column."""
        name = f"{self.compiler.rendered_name(column_name)}__term{position}"
        if len(name.encode()) > _MAX_NAME_BYTES:
            return f"term_{sha256(name.encode()).hexdigest()[:16]}"
        return name
