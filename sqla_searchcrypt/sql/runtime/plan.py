"""What has to happen between a compiled statement and each execution of it.

The plan is made once, while compiling, and is cached with the statement. Values that the user
compares with a protected column are its *inputs*: they are read at execution and never sent.
The statement holds *placeholders* instead, which the plan's steps fill.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeVar

from sqlalchemy import Connection, CursorResult, Executable, bindparam
from sqlalchemy.sql.elements import BindParameter
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Prepared
from sqla_searchcrypt.sql.evaluate.leaves import DECRYPTED
from sqla_searchcrypt.sql.evaluate.unreadable import SKIP_OPTION, Skip
from sqla_searchcrypt.sql.runtime.locked_writes import LockedRead
from sqla_searchcrypt.sql.runtime.parameters import BindValues, Input, Row
from sqla_searchcrypt.sql.runtime.tally import Tally
from sqla_searchcrypt.sql.types import refusals

T = TypeVar("T")

BINARY_OPTION = "searchcrypt_binary"
"""Asks the driver for its binary format, in which cells take half the time to fetch."""
EXECUTION = "searchcrypt execution"
"""The key of the `Execution` among the parameters that the evaluator is given."""


class TooFewRows(Exception):
    """A query was cut off by the LIMIT that we gave it, and has to be run again with a larger."""

    def __init__(self, fetch: object) -> None:
        self.fetch = fetch


@dataclass
class Execution:
    """One execution of a statement, through all its attempts.

    With no connection, only the statement's parameters were asked for.
    """

    connection: Connection | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    growth: Counter[object] = field(default_factory=Counter)
    """How often each `Fetch` has turned out to ask for too few rows."""
    is_guarded: bool = False
    """Whether the statement may see a later state of the database than its look-ups."""
    parameters: dict[Any, Any] = field(default_factory=dict)
    """The application's parameters, and what the evaluator computes once from them."""
    checks: list[Callable[[Any], None]] = field(default_factory=list)
    """Each is given the statement's result, and raises to have the statement run again."""
    after_insert: list[Callable[[Sequence[Sequence[Any]]], None]] = field(default_factory=list)
    """Each is given the primary keys of the new rows."""
    decrypted: dict[Field, dict[Any, Any]] | None = None
    """In an executemany, the value of each cell that an earlier set of parameters has met."""
    tally: Tally | None = None
    found: Sequence[Row] = ()
    """For each set of a write's parameters, what the read before it has found."""
    has_no_rows: bool = False
    """Whether that read has found nothing, so that the write is run only for its result."""
    defaults: Row = field(default_factory=dict)
    """The values of defaults in Python, which all writes that come from one read share."""

    def enlarging(self, run: Callable[[], T]) -> T:
        """Calls `run` until none of its queries is cut off too early."""
        while True:
            try:
                return run()
            except TooFewRows as short:
                self.growth[short.fetch] += 1

    def connected(self) -> Connection:
        if self.connection is None:
            raise refusals.needs_execution()
        return self.connection

    def execute(
        self, query: Executable, row: Row | list[Row], stream: bool = False, binary: bool = False
    ) -> CursorResult[Any]:
        """Runs another statement on behalf of this one."""
        options = {"stream_results": stream, "yield_per": None, BINARY_OPTION: binary}
        if schemas := self.options.get("schema_translate_map"):
            options["schema_translate_map"] = schemas
        return self.connected().execute(query, row, execution_options=options)

    def execute_prepared(self, query: Prepared, row: Row, **how: bool) -> CursorResult[Any]:
        """Runs a part of this statement, with the parameters that the part uses."""
        return self.execute(query, {name: row[name] for name in query.binds}, **how)


Step = Callable[[list[Row], Execution], None]
"""Edits the sets of parameters in place."""


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns one column of a result into what the user sees, a batch of rows at a time."""

    read: Callable[[Sequence[Any], Row], Sequence[Any]]
    one: Callable[[Any], Any] | None = None
    """The same for a single cell, where that is quicker."""


class Plan:
    def __init__(self) -> None:
        self.inputs: list[Input] = []
        self.unsent: set[str] = set()
        self.secrets: dict[str, str] = {}
        """For the key of each parameter that meets an encrypted column, that column's label."""
        self.conversions: dict[str, Step] = {}
        """By the name of the placeholder that each fills."""
        self.checks: list[Step] = []
        """Steps that refuse an execution before anything is sent."""
        self.evaluates = False
        """Whether Python computes any part of the statement's answer."""
        self.result: Any = None
        """The `Fetch` that finishes the statement's rows, if Python does."""
        self.packed: list[Any] = []
        """The `Fetch` for each kind of packed value, by the number that starts the value."""
        self.has_lookups = False
        self.is_guarded = False
        self.is_write = False
        self.locks = False
        self.locked_read: LockedRead | None = None
        """The read that comes before the statement, if that is a write by key."""
        self.locked_upsert: Any = None
        """The `LockedUpsert`, if the statement is an upsert that Python computes."""
        self.lookups: list[Step] = []
        self.writes: list[Step] = []
        self.cells: list[str] = []
        """The binds in which the writes replace plaintext with ciphertext."""
        self.written = ""
        """Names the columns that it encrypts."""
        self.readers: dict[int, Reader] = {}
        """By the position of their column in the result."""
        self.is_explained = False
        """Whether the result is the database's EXPLAIN of the statement."""
        self.searched: list[str] = []
        """The labels of the columns that have `conversions`."""
        self.label = ""
        """Names all the columns that it searches, for an error about the whole statement."""
        self.unnarrowed: set[str] = set()
        """Describes the conditions that the database could not apply to the candidates."""
        self._placeholders = 0
        self._shared: dict[Hashable, Any] = {}

    def use(self, inputs: Iterable[Input]) -> None:
        self.inputs += [source for source in inputs if source not in self.inputs]

    def keep_secret(self, inputs: Iterable[Input], label: str) -> None:
        """Forbids any other use of these parameters that would send them."""
        for source in inputs:
            self.secrets |= dict.fromkeys(private.bind_keys(source.bind), label)

    def use_operand(self, operand: BindValues) -> BindValues:
        self.use(operand.inputs)
        return operand

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Makes one thing for each key, so that SQL which is written twice has one parameter."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]  # type: ignore[no-any-return]

    def fresh_name(self) -> str:
        self._placeholders += 1
        return f"searchcrypt__{self._placeholders}"

    def placeholder(
        self, type_: TypeEngine[Any], name: str | None = None, expanding: bool = False
    ) -> BindParameter[Any]:
        value: Any = [] if expanding else None
        return bindparam(name or self.fresh_name(), value, type_=type_, expanding=expanding)

    def converted(
        self,
        operand: BindValues,
        convert: Callable[[list[Any]], list[Any]],
        type_: TypeEngine[Any],
        label: str,
        *,
        literal: bool = False,
        is_list: bool | None = None,
        is_secret: bool = True,
        within: Callable[[Row | None], AbstractContextManager[None]] | None = None,
    ) -> BindParameter[Any]:
        """Returns a parameter for `convert(values)`, which `literal` has computed at once.

        `within` gives the block in which an owned index has its ring.
        """
        expanding = operand.is_list if is_list is None else is_list
        self.keep_secret(operand.inputs if is_secret else (), label)

        def value(row: Row | None) -> Any:
            with within(row) if within else nullcontext():
                found = convert(operand.values(label, row))
            return found if expanding else found[0]

        def plan_step() -> BindParameter[Any]:
            target = self.placeholder(type_, expanding=expanding)
            name = target.key

            def fill(rows: list[Row], execution: Execution) -> None:
                for row in rows:
                    row[name] = value(row)

            self.use_operand(operand)
            self.conversions[name] = fill
            self.searched.append(label)
            return target

        if literal:
            return bindparam(None, value(None), type_=type_, expanding=expanding)
        return self.once((operand.key, convert, within), plan_step)

    def run(self, rows: list[Row], execution: Execution) -> None:
        if self.locked_read:
            execution.connected()
        if self.evaluates:
            execution.parameters = {**rows[0], EXECUTION: execution, DECRYPTED: execution.decrypted}
        if (skips := execution.options.get(SKIP_OPTION, False)) is True:
            execution.parameters[Skip] = Skip.ROWS if self.is_write else Skip.CELLS
        elif skips not in (False, None):
            raise InvalidValue(f"{SKIP_OPTION} takes True or False")
        for step in (*self.checks, *self.conversions.values(), *self.lookups, *self.writes):
            step(rows, execution)
        for name in self.unsent:
            for row in rows:
                del row[name]
