"""The SQL that differs between databases."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any

from sqlalchemy import Boolean, LargeBinary, Text, case, cast, false, func, literal_column, true
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.elements import ColumnElement
from sqlalchemy.types import NullType

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.building.storage import TEXT

Expression = ColumnElement[Any]
Verdicts = Mapping[str, bool]
"""By a row's handle, whether the row matches."""
NewParameter = Callable[..., Expression]
"""Makes a parameter, given how to compute it from the Verdicts, its type and `expanding=`."""


class Fragment(ColumnElement[Any]):
    """SQL from a fixed template, with an expression in each `{}`."""

    inherit_cache = True

    def __init__(self, template: str, *parts: Expression, type_: Any = None) -> None:
        self.template = template
        self.parts = parts
        self.type = type_ or NullType()
        # True of every predicate made here, and keeps SQLAlchemy from adding "= 1".
        self._is_implicitly_boolean = True

    def self_group(self, against: Any = None) -> Expression:
        return self


@compiles(Fragment)
def _render(fragment: Fragment, compiler: Any, **kw: Any) -> str:
    return fragment.template.format(*(compiler.process(part, **kw) for part in fragment.parts))


def _number(value: int) -> Expression:
    return literal_column(str(value))


class SQLite:
    """Also the base of the others."""

    is_postgresql = False
    is_mysql = False

    def hex(self, value: Expression, is_text: bool) -> Expression:
        return func.lower(func.hex(value))

    def concat(self, first: Expression, second: Expression) -> Expression:
        return Fragment("({} || {})", first, second)

    def handle(self, ciphertext: Expression, part: slice, is_text: bool) -> Expression:
        """`Field.handle`, in SQL."""
        start, length = _number(part.start + 1), _number(part.stop - part.start)
        return self.hex(func.substr(ciphertext, start, length), is_text)

    def any_of_group(self, ciphertext: Expression, is_text: bool) -> Expression:
        return func.min(ciphertext)

    def sortable(self, term: Expression, ciphertext: Expression, is_text: bool) -> Expression:
        """One value that sorts as `term` does and ends with `ciphertext`, for MIN and MAX."""
        return cast(self.concat(term, ciphertext), LargeBinary)

    def ciphertext_of(self, sortable: Expression, term_size: int, is_text: bool) -> Expression:
        rest = func.substr(sortable, _number(term_size + 1))
        return cast(rest, Text) if is_text else rest

    def sortable_term(self, term: Expression) -> Expression:
        return term

    def term_of(self, sortable: Expression) -> Expression:
        return sortable

    def verdict(
        self, handle: Expression, parameter: NewParameter, *, only_true: bool, many: bool
    ) -> Expression:
        """True or false as the look-up found the row, and NULL for a row that it did not see.

        With `only_true`, the caller treats false and NULL alike. `many` means executemany().
        """
        matches = self._among(handle, parameter, True, many)
        if only_true:
            return matches
        others = self._among(handle, parameter, False, many)
        return Fragment("{}", case((matches, true()), (others, false())), type_=Boolean())

    def _among(self, handle: Expression, new: NewParameter, wanted: bool, many: bool) -> Expression:
        # One JSON parameter, since SQLite limits how many a statement has.
        handles = new(lambda verdicts: json.dumps(_handles(verdicts, wanted)), TEXT)
        return Fragment("({} IN (SELECT value FROM json_each({})))", handle, handles)

    def locked(self, lookup: Any, *, writes_table: bool, writes: bool, row_lock: Any) -> Any:
        """The look-up, with the locks that keep it in step with the statement that it serves."""
        return lookup


class MySQL(SQLite):
    is_mysql = True

    def concat(self, first: Expression, second: Expression) -> Expression:
        return func.concat(first, second)

    def sortable(self, term: Expression, ciphertext: Expression, is_text: bool) -> Expression:
        return self.concat(term, ciphertext)

    def ciphertext_of(self, sortable: Expression, term_size: int, is_text: bool) -> Expression:
        return super().ciphertext_of(sortable, term_size, is_text=False)

    def _among(self, handle: Expression, new: NewParameter, wanted: bool, many: bool) -> Expression:
        if not many:
            return handle.in_(
                new(lambda verdicts: _handles(verdicts, wanted), TEXT, expanding=True)
            )
        handles = new(lambda verdicts: json.dumps(_handles(verdicts, wanted)), TEXT)
        table = "JSON_TABLE({}, '$[*]' COLUMNS (handle VARBINARY(512) PATH '$')) AS handles"
        return Fragment(f"(CAST({{}} AS BINARY) IN (SELECT handle FROM {table}))", handle, handles)

    def locked(self, lookup: Any, *, writes_table: bool, writes: bool, row_lock: Any) -> Any:
        # InnoDB's writes and locking reads see the latest rows, and a plain read only a snapshot.
        if row_lock is not None:
            return lookup.with_for_update(
                read=row_lock.read, nowait=row_lock.nowait, skip_locked=row_lock.skip_locked
            )
        return lookup.with_for_update(read=not writes_table) if writes else lookup


class PostgreSQL(SQLite):
    """Before version 18 it has no min(bytea), so aggregates go through hex text."""

    is_postgresql = True

    def hex(self, value: Expression, is_text: bool) -> Expression:
        return Fragment("encode(convert_to({}, 'UTF8'), 'hex')" if is_text else _HEX, value)

    def any_of_group(self, ciphertext: Expression, is_text: bool) -> Expression:
        if is_text:
            return func.min(ciphertext)
        return self.term_of(func.min(self.sortable_term(ciphertext)))

    def sortable(self, term: Expression, ciphertext: Expression, is_text: bool) -> Expression:
        text = ciphertext if is_text else Fragment(_HEX, ciphertext)
        return self.concat(self.sortable_term(term), text)

    def ciphertext_of(self, sortable: Expression, term_size: int, is_text: bool) -> Expression:
        rest = func.substr(sortable, _number(2 * term_size + 1))
        return rest if is_text else self.term_of(rest)

    def sortable_term(self, term: Expression) -> Expression:
        return Fragment(f'{_HEX} COLLATE "C"', term)

    def term_of(self, sortable: Expression) -> Expression:
        return Fragment("decode({}, 'hex')", sortable)

    def verdict(
        self, handle: Expression, parameter: NewParameter, *, only_true: bool, many: bool
    ) -> Expression:
        # A jsonb key is found by bisection under any plan; IN and ANY can turn quadratic.
        def as_json(verdicts: Verdicts) -> str:
            kept = dict.fromkeys(_handles(verdicts, True), True) if only_true else verdicts
            return json.dumps(kept)

        template = "CAST(CAST({} AS JSONB) ->> {} AS BOOLEAN)"
        return Fragment(template, parameter(as_json, NullType()), handle, type_=Boolean())

    def locked(self, lookup: Any, *, writes_table: bool, writes: bool, row_lock: Any) -> Any:
        if writes_table:
            return lookup.with_for_update(key_share=True)
        if writes:
            # Under NOT EXISTS, a match that was rewritten in between would select a wrong row.
            return lookup.with_for_update(read=True)
        if row_lock is not None and not (row_lock.nowait or row_lock.skip_locked):
            return lookup.with_for_update(read=row_lock.read, key_share=not row_lock.read)
        return lookup


_HEX = "encode({}, 'hex')"


def _handles(verdicts: Verdicts, wanted: bool) -> list[str]:
    return [handle for handle, verdict in verdicts.items() if verdict is wanted]


# "default" is the dialect of str(statement).
_FLAVOURS = {
    "default": SQLite(),
    "sqlite": SQLite(),
    "mysql": MySQL(),
    "mariadb": MySQL(),
    "postgresql": PostgreSQL(),
}


def flavour_of(dialect_name: str) -> SQLite:
    if dialect_name not in _FLAVOURS:
        raise UnsupportedQuery(
            f"encrypted columns work on PostgreSQL, MariaDB and SQLite, not on {dialect_name}"
        )
    return _FLAVOURS[dialect_name]
