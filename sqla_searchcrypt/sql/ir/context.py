"""The state of one statement while it is being compiled, and the way to ask the rules."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum
from functools import cache, cached_property
from hashlib import sha256
from typing import Any, Protocol

from sqlalchemy import ClauseElement, Insert, Table
from sqlalchemy.engine import Dialect
from sqlalchemy.sql.elements import BindParameter, ColumnClause

from sqla_searchcrypt.dialects import database_of
from sqla_searchcrypt.dialects.base import Database
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.comparison import Comparison
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.pins import Pins
from sqla_searchcrypt.sql.ir.scope import RenderedSQL, Scope
from sqla_searchcrypt.sql.ir.syntax import has_protected_type, operands, unwrapped, without_distinct
from sqla_searchcrypt.sql.runtime.plan import Plan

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


class Strategy(IntEnum):
    """How much of a statement Python takes on. Each is tried where the one before has failed."""

    NOTHING = 0
    EVERYTHING = 1
    """Python finishes the outermost SELECT, and its subqueries too, from one statement."""
    OUTERMOST = 2
    """Subqueries stay in SQL, which look-ups tell what to select."""
    LOOKUPS = 3
    """Every SELECT stays in SQL."""


class NextStrategy(Exception):
    """Has the statement compiled again with the next strategy. `refusal` says why, if known."""

    def __init__(self, refusal: Exception | None = None) -> None:
        self.refusal = refusal


class Rule:
    """Rewrites one operation into SQL on cells and terms. A method returns None to pass."""

    def encrypted(self, ctx: Context, element: ClauseElement) -> EncryptedExpr | None:
        """Recognises an element whose value is an encrypted column's, which SQL can pass on."""
        return None

    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        """Returns the SQL for a comparison, which may hold other comparisons or predicates."""
        return None

    def expression(self, ctx: Context, element: ClauseElement) -> ClauseElement | None:
        """Returns what to render in place of a function, window, cast or other operation."""
        return None

    def group_by(self, ctx: Context, scope: Scope) -> None:
        """Edits the keys of a SELECT that the database groups."""

    def select(self, ctx: Context, scope: Scope) -> None:
        """Edits the DISTINCT and ORDER BY of a SELECT that the database finishes."""

    def set_operation(self, ctx: Context, scope: Scope) -> None:
        """Checks a UNION or its kin, once its branches are rendered."""

    def assign(self, write: Any, row: dict[Any, Any], number: int) -> None:
        """Edits one row of a VALUES or SET clause."""

    def insert_from_select(self, ctx: Context, insert: Insert) -> Insert | None:
        """Returns what to render in place of an INSERT from SELECT."""
        return None

    def conflict_target(self, ctx: Context, table: Table, keys: list[Any]) -> list[Any] | None:
        """Returns what ON CONFLICT is to name in place of `keys`."""
        return None


@cache
def _having(rules: Sequence[Rule], method: str) -> list[Any]:
    own = (rule for rule in rules if getattr(type(rule), method) is not getattr(Rule, method))
    return [getattr(rule, method) for rule in own]


class Context:
    """The state of one statement in one pass of the compiler."""

    def __init__(self, compiler: Compiler, rules: Sequence[Rule], strategy: Strategy) -> None:
        self.compiler, self.dialect = compiler, compiler.dialect
        self.rules, self.strategy = rules, strategy
        self.plan = Plan()
        self.pins = Pins(self.plan)
        self.scope = Scope(None)
        self.is_protected = False
        self.labels: set[str] = set()
        """The names of the encrypted columns that the statement reads."""
        self.literal_binds = False
        self.plain_binds: list[BindParameter[Any]] = []
        """The parameters that are rendered as they are, and so reach the server."""
        self.written: set[Field] = set()
        self.reads_for: Any = None
        """The write whose rows this statement reads, if it is such a read."""
        self.withheld: set[str] = set()
        """The keys of the parameters that only Python may compute with."""
        self.sees_own_writes = False
        """Whether the SQL being compiled can meet rows that this same statement wrote."""
        self.recordings: list[RenderedSQL] = []
        self.gathers = False
        """Whether the statement has the database gather rows into one value."""
        self.header: dict[Any, RenderedSQL] | None = None
        """Where a packed subquery may leave a leaf that the statement is to select only once."""
        self._known: dict[tuple[str, int], tuple[ClauseElement, bool]] = {}

    def require_python(self) -> None:
        """Leaves the first pass, which keeps nothing of what Python would need."""
        self.is_protected = True
        if not self.strategy:
            raise NextStrategy

    def remembered(self, question: str, element: Any, find: Callable[[], bool]) -> bool:
        """Answers a question about an element once."""
        if (key := (question, id(element))) not in self._known:
            self._known[key] = element, find()
        return self._known[key][1]

    @cached_property
    def database(self) -> Database:
        return database_of(self.dialect)

    @property
    def is_evaluated(self) -> bool:
        """Whether the session also runs the comparison at hand in Python, on its objects."""
        statement = self.scope.statement if self.reads_for is None else self.reads_for
        return self.scope.depth == 1 and private.evaluates_in_session(statement)

    @property
    def subquery_lock(self) -> str:
        """What ends a subquery in a write's read, so that it sees the rows that the write would."""
        return "" if self.reads_for is None else self.database.share_lock

    def is_concerned(self, element: ClauseElement | None) -> bool:
        """False if no rule can apply, since nothing in `element` is protected."""
        if element is None:
            return False
        return self.remembered(
            "concerned",
            element,
            lambda: has_protected_type(element) or any(map(self.is_concerned, operands(element))),
        )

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
            found.element = unwrapped(element)
        return found

    def encrypted_output(self, element: ClauseElement | None) -> EncryptedExpr | None:
        return self.encrypted(without_distinct(element))

    def condition(self, test: Comparison) -> Expression | None:
        found: Expression | None = self.first("condition", self, test)
        self.is_protected |= found is not None
        return found

    @contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        scope.parent, self.scope = self.scope, scope
        try:
            yield
        finally:
            self.scope = scope.parent

    @contextmanager
    def inside_again(self, scope: Scope) -> Iterator[None]:
        """Returns for a block to the rows of a scope that has been rendered."""
        before, self.scope = self.scope, scope
        with self.before_grouping():
            yield
        self.scope = before

    @contextmanager
    def seeing_groups(self, sees_groups: bool) -> Iterator[None]:
        """Says, for a block, whether the scope's columns stand for groups or for rows."""
        scope, before = self.scope, self.scope.sees_groups
        scope.sees_groups = sees_groups
        try:
            yield
        finally:
            scope.sees_groups = before

    def before_grouping(self, applies: bool = True) -> AbstractContextManager[None]:
        return self.seeing_groups(self.scope.sees_groups and not applies)

    @contextmanager
    def recording(self) -> Iterator[RenderedSQL]:
        """Gathers the facts about what is rendered in the block."""
        rendered = RenderedSQL(self.scope.depth)
        self.recordings.append(rendered)
        try:
            yield rendered
        finally:
            self.recordings.pop()

    def record(self, element: ClauseElement, **kw: Any) -> RenderedSQL:
        with self.recording() as rendered:
            rendered.sql = self.compiler.process(element, **kw)
        return rendered

    def mention(self, column: ColumnClause[Any]) -> None:
        if column.table is None:
            return
        source = self.scope.source_of(column.table)
        for rendered in self.recordings:
            rendered.volatile |= source is None
            if source and source.scope.depth <= rendered.depth:
                rendered.sources.add(source)

    def mark_volatile(self) -> None:
        for rendered in self.recordings:
            rendered.volatile = True

    def export_name(self, column_name: str, position: int) -> str:
        """The name under which a subquery passes on a term of its column."""
        name = f"{self.compiler.rendered_name(column_name)}__term{position}"
        if len(name.encode()) > _MAX_NAME_BYTES:
            return f"term_{sha256(name.encode()).hexdigest()[:16]}"
        return name
