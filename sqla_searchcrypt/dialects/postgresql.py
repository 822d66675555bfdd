"""The SQL of PostgreSQL."""

from __future__ import annotations

import json
from collections.abc import Sequence

from sqlalchemy import Boolean, Connection, func, literal_column
from sqlalchemy.types import NULLTYPE

from sqla_searchcrypt.dialects.base import Database, Handled, Lock, Placeholder, handles, number
from sqla_searchcrypt.dialects.rank_tables import NO_RANK, ranks_of
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.types.storage import TEXT

_HEX = "encode({}, 'hex')"
# A jsonb key is found by bisection under any plan; IN and ANY can turn quadratic.
_ENTRY = "(CAST({} AS JSONB) ->> {})"


class PostgreSQL(Database):
    """PostgreSQL has no min(bytea) before version 18, so its aggregates go through hex text."""

    nulls_sort_first = False
    sorts_distinct_by_anything = False
    sorts_groups = False
    sorts_enums_as_declared = True
    compares_enums_as_declared = True
    knows_only_ascii = False
    has_distinct_on = True
    has_arrays = True
    has_bare_columns = False
    takes_row_of_extreme = False
    takes_first_row = False
    fails_on_bad_operands = True
    reorders_exists = True
    locks_rows = True
    holds_dates_as_text = False
    subqueries_see_own_write = False
    truth = "CAST({} AS INTEGER)"
    begin_snapshot = ("BEGIN ISOLATION LEVEL REPEATABLE READ",)
    recall = "SELECT current_setting('searchcrypt.guard', true)"

    def hex(self, value: Expression, is_text: bool) -> Expression:
        return Fragment("encode(convert_to({}, 'UTF8'), 'hex')" if is_text else _HEX, value)

    def nullable_hex(self, value: Expression, is_text: bool) -> Expression:
        return self.hex(value, is_text)

    def padded(self, digits: Expression, width: int) -> Expression:
        return Fragment(f"lpad(CAST({{}} AS TEXT), {width}, '0')", digits)

    def any_of_group(self, ciphertext: Expression, is_text: bool) -> Expression:
        if is_text:
            return func.min(ciphertext)
        return self.term_of(func.min(self.sortable_term(ciphertext)))

    def utf8_hex(self, value: Expression) -> Expression:
        return self.hex(Fragment("CAST({} AS TEXT)", value), True)

    def _appended(self, ciphertext: Expression, text: Expression, is_text: bool) -> Expression:
        return self.concat(
            ciphertext, text if is_text else Fragment("convert_to({}, 'UTF8')", text)
        )

    def sortable(self, term: Expression, ciphertext: Expression, is_text: bool) -> Expression:
        text = ciphertext if is_text else Fragment(_HEX, ciphertext)
        return self.concat(self.sortable_term(term), text)

    def ciphertext_of(self, sortable: Expression, term_size: int, is_text: bool) -> Expression:
        rest = func.substr(sortable, number(2 * term_size + 1))
        return rest if is_text else self.term_of(rest)

    def sortable_term(self, term: Expression) -> Expression:
        return Fragment(f'{_HEX} COLLATE "C"', term)

    def term_of(self, sortable: Expression) -> Expression:
        return Fragment("decode({}, 'hex')", sortable)

    def gathered(self, text: Expression) -> Expression:
        return func.string_agg(text, literal_column("''"))

    def digest(self, text: Expression) -> Expression:
        return Fragment("sha256(convert_to({}, 'UTF8'))", text)

    def checksum(self, text: Expression) -> Expression:
        return Fragment("hashtextextended({}, 0)", text)

    def remember(self, is_on: Expression, text: Expression) -> Expression:
        stored = "length(set_config('searchcrypt.guard', {}, true))"
        return Fragment(f"(SELECT CASE WHEN {{}} = 1 THEN {stored} ELSE 0 END) >= 0", is_on, text)

    def note(self, text: Expression) -> Expression:
        return Fragment("set_config('searchcrypt.note', {}, true) = ''", text)

    def noted(self, connection: Connection) -> str:
        query = "SELECT current_setting('searchcrypt.note', true)"
        return private.run_unlogged(connection, query)[0][0] or ""

    def is_outside_transaction(self, connection: Connection) -> bool:
        if not self.autocommits(connection):
            return False
        # The application may have sent a BEGIN of its own, and each driver tells that in its way.
        driver = private.driver_connection(connection)
        if hasattr(driver, "is_in_transaction"):
            return not driver.is_in_transaction()
        if hasattr(driver, "info"):
            return not driver.info.transaction_status
        return getattr(driver, "_transaction_status", None) == b"I"

    def has_snapshot(self, connection: Connection) -> bool:
        ((level,),) = private.run_unlogged(connection, "SHOW transaction_isolation")
        return level in ("repeatable read", "serializable")

    def can_stream(self, connection: Connection) -> bool:
        # A cursor needs a transaction, and the other drivers accept only one of their own.
        is_psycopg = connection.dialect.driver == "psycopg"
        return not (self.is_outside_transaction if is_psycopg else self.autocommits)(connection)

    def _among_keys(self, key: Expression, new: Placeholder) -> Expression:
        # One parameter, so that the statement's text stays the same.
        listed = new(lambda answer: f"{{{','.join(map(str, answer.keys or ()))}}}", TEXT)
        return Fragment("{} = ANY (CAST(CAST({} AS TEXT) AS BIGINT[]))", key, listed)

    def among(
        self, handle: Expression, new: Placeholder, wanted: Sequence[bool | None] | None
    ) -> Expression:
        listed = new(lambda answer: json.dumps(dict.fromkeys(handles(answer, wanted), 1)), NULLTYPE)
        # The planner takes IS NOT NULL to hold for most rows, and so keeps to an ordered scan.
        return Fragment(f"({_ENTRY} IS NOT NULL)", listed, handle)

    def verdict(self, handle: Expression, new: Placeholder) -> Expression:
        verdicts = new(lambda answer: json.dumps(answer.by_handle), NULLTYPE)
        return Fragment(f"CAST({_ENTRY} AS BOOLEAN)", verdicts, handle, type_=Boolean())

    def rank(self, cells: Sequence[Handled], new: Placeholder) -> Expression:
        ranks = new(lambda a: json.dumps({h: r.hex() for h, r in ranks_of(a).items()}), NULLTYPE)
        entry = Fragment(_ENTRY, ranks, self.handle(cells))
        return self.term_of(Fragment(f"nullif({{}}, '{NO_RANK.hex()}')", entry))

    def lock(self, lock: Lock) -> str:
        if lock.own is not None and (lock.own.nowait or lock.own.skip_locked):
            return ""
        given = lock.for_update
        waits = given is not None and not (given.nowait or given.skip_locked)
        if lock.writes_table or (waits and not lock.writes and not given.read):
            return " FOR NO KEY UPDATE"
        # Under NOT EXISTS, a match that was rewritten in between would select a wrong row.
        return " FOR SHARE" if lock.writes or waits else ""
