"""The SQL that differs between databases, in the form that SQLite takes. Others override it."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from sqlalchemy import (
    BigInteger,
    Boolean,
    Connection,
    Integer,
    LargeBinary,
    Text,
    case,
    cast,
    false,
    func,
    literal_column,
    true,
)
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.dialects.rank_tables import NO_RANK, RankTable, Verdicts, hashed_places
from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment, NeedsUtf8
from sqla_searchcrypt.sql.types.storage import BYTES, TEXT


class Placeholder(Protocol):
    def __call__(
        self, compute: Callable[[Verdicts], Any], type_: TypeEngine[Any], expanding: bool = False
    ) -> Expression:
        """A parameter that the look-up fills with `compute(answer)`."""


class Handled(NamedTuple):
    """A ciphertext, and the part of it that is its handle."""

    ciphertext: Expression
    part: slice
    is_text: bool


class Lock(NamedTuple):
    """What the statement does to the rows that a look-up reads for it."""

    writes_table: bool
    writes: bool
    for_update: Any
    """That of the nearest SELECT around the predicate."""
    own: Any = None
    """The FOR UPDATE that covers these very rows. A SELECT's does not reach its subqueries."""

    @property
    def skips(self) -> bool:
        return any(lock is not None and lock.skip_locked for lock in (self.for_update, self.own))

    @property
    def is_taken(self) -> bool:
        return self.writes or self.for_update is not None


def number(value: int) -> Expression:
    return literal_column(str(value), Integer)


def handles(answer: Verdicts, wanted: Sequence[bool | None] | None) -> list[str]:
    return [
        handle
        for handle, verdict in answer.by_handle.items()
        if wanted is None or verdict in wanted
    ]


class Database:
    """The facts about a database, and the SQL for it, that compiling a statement needs."""

    nulls_sort_first = True
    sorts_distinct_by_anything = True
    """Whether ORDER BY can name what a DISTINCT does not select."""
    sorts_groups = True
    """Whether GROUP BY returns its groups in the order of their keys."""
    sorts_enums_as_declared = False
    compares_enums_as_declared = False
    knows_only_ascii = True
    """Whether `lower`, `upper` and LIKE leave the case of other letters alone."""
    has_distinct_on = False
    has_arrays = False
    has_with_rollup = False
    """Whether a rollup takes in every key of its GROUP BY, however it is written."""
    has_bare_columns = True
    """Whether a group's outputs can be columns that differ within the group."""
    takes_row_of_extreme = True
    """Whether such columns come from the row that min() or max() has picked."""
    takes_first_row = True
    """Whether a subquery that stands for one value can have several rows."""
    ignores_negative_limits = False
    """Whether a LIMIT or an OFFSET below zero counts as none."""
    fails_on_bad_operands = False
    """Whether a SELECT fails on a division by zero or a bad cast, and does not give NULL."""
    rounds_derived_quotients = False
    """Whether a quotient loses its hidden digits when it leaves a grouped subquery."""
    correlates_derived_tables = True
    """Whether a subquery in FROM can refer to the queries around its own."""
    reorders_exists = False
    """Whether the planner can start from the table inside an EXISTS."""
    locks_rows = False
    share_lock = ""
    """Has a SELECT see the latest rows, where a write's subquery does and a plain one does not."""
    assigns_in_order = False
    """Whether each assignment of a SET clause sees the ones before it."""
    holds_dates_as_text = True
    noted_nothing = ""
    """Repeats the outcome of `note` later in the same statement, where an upsert has no WHERE."""
    locks_by_name = True
    """Whether FOR UPDATE takes an OF."""
    locks_see_latest_rows = False
    """Whether writes and locking reads see later rows than the snapshot of a plain read."""
    subqueries_see_own_write = True
    """Whether a write's subquery can see rows that the write has changed already."""
    lifts_gather_limit = ""
    """What goes before a statement that uses `gathered`."""
    truth = "CASE (NOT {}) WHEN 0 THEN 1 WHEN 1 THEN 0 END"
    """The SQL that makes 1, 0 or NULL of a condition."""
    begin_snapshot: Sequence[str] = ("BEGIN",)
    begin_write: Sequence[str] = ("BEGIN",)
    recall = ""
    """The query for what `remember` has kept. Where it is empty, no statement needs a guard."""

    def hex(self, value: Expression, is_text: bool) -> Expression:
        return func.lower(func.hex(_as_stored(value, is_text)))

    def nullable_hex(self, value: Expression, is_text: bool) -> Expression:
        """Returns a cell or a term in hex, or NULL for NULL. Neither is ever empty."""
        return func.nullif(self.hex(value, is_text), literal_column("''"))

    def concat(self, *parts: Expression) -> Expression:
        return Fragment(f"({' || '.join(['{}'] * len(parts))})", *parts)

    def padded(self, digits: Expression, width: int) -> Expression:
        return Fragment(f"substr('{'0' * width}' || {{}}, -{width})", digits)

    def handle(self, cells: Sequence[Handled]) -> Expression:
        """Returns the hex text by which `Verdicts` names a row."""
        parts = [
            func.coalesce(self.hex(_slice(ciphertext, part), is_text), literal_column("''"))
            for ciphertext, part, is_text in cells
        ]
        return self.concat(*parts) if len(parts) > 1 else parts[0]

    def any_of_group(self, ciphertext: Expression, is_text: bool) -> Expression:
        # Another min() would change the row that SQLite takes the bare columns beside max() from.
        return ciphertext

    def tagged(self, tag: str, ciphertext: Expression, is_text: bool) -> Expression:
        both = self.concat(literal_column(f"'{tag}'"), ciphertext)
        return both if is_text else NeedsUtf8(self._bytes(both))

    def compares_exactly(self, text_type: TypeEngine[Any]) -> bool:
        """Whether texts of a plain type are equal only if they are spelled the same."""
        is_caseless = getattr(text_type, "__visit_name__", None) == "CITEXT"
        return not (is_caseless or getattr(text_type, "collation", None))

    def with_bound_values(
        self, ciphertext: Expression, columns: Sequence[Expression], is_text: bool
    ) -> Expression:
        """Returns a cell with its row's values, as `RowBinding.split` takes it, or else NULL."""
        parts: list[Expression] = []
        for column in columns:
            digits = func.coalesce(self.utf8_hex(column), literal_column("'-'"))
            parts += [literal_column("','"), digits]
        return NeedsUtf8(self._appended(ciphertext, self.concat(*parts), is_text))

    def utf8_hex(self, value: Expression) -> Expression:
        """Returns the hex of a value's text in UTF-8, or NULL for NULL."""
        # In RETURNING, IS NULL is always false on SQLite 3.40 if the first column is NOT NULL.
        template = "CASE typeof({}) WHEN 'null' THEN NULL ELSE hex({}) END"
        return NeedsUtf8(Fragment(template, value, value))

    def _appended(self, ciphertext: Expression, text: Expression, is_text: bool) -> Expression:
        both = self.concat(ciphertext, text)
        return both if is_text else self._bytes(both)

    def sortable(self, term: Expression, ciphertext: Expression, is_text: bool) -> Expression:
        """Returns a value that sorts as `term` does and ends with `ciphertext`, for MIN and MAX."""
        return self._bytes(self.concat(term, self._bytes(ciphertext)))

    def ciphertext_of(self, sortable: Expression, term_size: int, is_text: bool) -> Expression:
        rest = func.substr(sortable, number(term_size + 1))
        return cast(rest, Text) if is_text else rest

    def sortable_term(self, term: Expression) -> Expression:
        return term

    def term_of(self, sortable: Expression) -> Expression:
        return sortable

    def gathered(self, text: Expression) -> Expression:
        """Returns an aggregate that joins the texts of a group's rows."""
        return func.group_concat(text, literal_column("''"))

    def key_text(self, column: Expression) -> Expression:
        """Returns ASCII text that is different for each value of a primary key's column."""
        return func.coalesce(self.utf8_hex(column), literal_column("'-'"))

    def digest(self, text: Expression) -> Expression:
        """Returns the SHA-256 of some ASCII text, as bytes."""
        return Fragment("searchcrypt_sha256({})", text)

    def checksum(self, text: Expression) -> Expression:
        """Returns an integer that changes with `text`."""
        raise NotImplementedError

    def remember(self, is_on: Expression, text: Expression) -> Expression:
        """Returns a condition that always holds, and that keeps `text` for `recall` to read."""
        raise NotImplementedError

    def note(self, text: Expression) -> Expression:
        """Returns a condition that keeps `text` for `noted`, and holds if that is empty."""
        return Fragment("searchcrypt_note({}) = ''", text)

    def noted(self, connection: Connection) -> str:
        """Returns the last text that a statement on this connection has given to `note`."""
        raise NotImplementedError

    def prepare(self, connection: Connection) -> None:
        """Gives a connection whatever `digest` and `note` need."""

    def autocommits(self, connection: Connection) -> bool:
        """Asks the driver, since `connect_args` can set this without SQLAlchemy's knowledge."""
        return getattr(connection.connection.dbapi_connection, "autocommit", False) is True

    def is_outside_transaction(self, connection: Connection) -> bool:
        """Returns whether two statements in a row would run in different transactions."""
        return False

    def has_snapshot(self, connection: Connection) -> bool:
        """Returns whether the open transaction is sure to see one state of the database."""
        return False

    def can_stream(self, connection: Connection) -> bool:
        """Returns whether a result can be fetched a part at a time."""
        return True

    def among(
        self, handle: Expression, new: Placeholder, wanted: Sequence[bool | None] | None
    ) -> Expression:
        """Returns the condition that the row has one of the `wanted` verdicts."""
        # One JSON parameter, since SQLite limits how many a statement has.
        listed = new(lambda answer: json.dumps(handles(answer, wanted)), TEXT)
        return Fragment("({} IN (SELECT value FROM json_each({})))", handle, listed)

    def by_key(self, key: Expression, new: Placeholder) -> Expression:
        """Returns a condition on the primary key that holds for the rows that have a verdict."""
        unlisted = new(lambda answer: int(answer.keys is None), Integer())
        return Fragment("({} = 1 OR {})", unlisted, self._among_keys(key, new))

    def _among_keys(self, key: Expression, new: Placeholder) -> Expression:
        return key.in_(new(lambda answer: answer.keys or [0], BigInteger(), expanding=True))

    def verdict(self, handle: Expression, new: Placeholder) -> Expression:
        """Returns true or false as the look-up found the row, and otherwise NULL."""
        found, other = (self.among(handle, new, [wanted]) for wanted in (True, False))
        return Fragment("{}", case((found, true()), (other, false())), type_=Boolean())

    def rank(self, cells: Sequence[Handled], new: Placeholder) -> Expression:
        """Returns the row's rank as bytes."""
        size = sum(cell.part.stop - cell.part.start for cell in cells)

        def part(name: str) -> Callable[[Verdicts], Any]:
            def compute(answer: Verdicts) -> Any:
                answer.ranks = answer.ranks or RankTable.of(answer, size)
                return getattr(answer.ranks, name)

            return compute

        slots, slot_size = (new(part(name), Integer()) for name in ("slots", "slot_size"))
        keys, ranks = (self._long_bytes(part(name), new) for name in ("keys", "ranks"))
        slices = (_as_stored(_slice(c.ciphertext, c.part), c.is_text) for c in cells)
        parts = [Fragment("coalesce({}, X'')", self._bytes(handle)) for handle in slices]
        raw = self._bytes(self.concat(*parts, Fragment(f"X'{'00' * size}'")))
        first, *others = (
            self._byte(raw, at + 1) * number(256) + self._byte(raw, at + 2)
            for at in hashed_places(size)
        )
        slot = sum(others, first) % slots
        start = Fragment("({}) * {}", slot, slot_size)
        key_size, rank_size = size - 4, Scanning.size
        found = Fragment(
            f"instr(substr({{}}, {{}} * {key_size} + 1, {{}} * {key_size}),"
            f" substr({{}}, 3, {key_size}))",
            *(keys, start, slot_size, raw),
        )
        place = f"({{}} + (nullif({{}}, 0) - 1) / {key_size}) * {rank_size} + 1"
        rank = f"nullif(substr({{}}, {place}, {rank_size}), X'{NO_RANK.hex()}')"
        return Fragment(rank, ranks, start, found)

    def _bytes(self, value: Expression) -> Expression:
        return cast(value, LargeBinary)

    def _long_bytes(self, compute: Callable[[Verdicts], bytes], new: Placeholder) -> Expression:
        """Returns a parameter that each row takes a small part of."""
        return new(compute, BYTES)

    def _byte(self, raw: Expression, position: int) -> Expression:
        every = bytes(range(1, 256)).hex()
        return Fragment(f"instr(X'{every}', substr({{}}, {position}, 1))", raw, type_=Integer())

    def lock(self, lock: Lock) -> str:
        """Returns the clause that keeps a look-up's rows unchanged until the statement has run."""
        return ""


def _as_stored(value: Expression, is_text: bool) -> Expression:
    """Marks text whose bytes the SQL reads, since those depend on the encoding."""
    return NeedsUtf8(value) if is_text else value


def _slice(ciphertext: Expression, part: slice) -> Expression:
    return func.substr(ciphertext, number(part.start + 1), number(part.stop - part.start))
