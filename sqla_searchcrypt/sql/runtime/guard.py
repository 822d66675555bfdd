"""Checks that a statement met the rows that its look-ups had read, where no snapshot ensures it.

The statement runs each look-up's query again, in its own snapshot, and compares checksums. Where
one differs it also packs that query's rows. It leaves the outcome in a variable of the session, and
Python then judges the packed rows: if the verdicts are the same, the statement was right.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sqla_searchcrypt.dialects.rank_tables import Verdicts
from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.compat.elements import Prepared
from sqla_searchcrypt.sql.runtime.fetching import Fetch
from sqla_searchcrypt.sql.runtime.lookup import Lookup, Question
from sqla_searchcrypt.sql.runtime.packing import unpack
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import EXECUTION, Execution, TooFewRows


class Changed(Exception):
    """Another transaction changed the answer between two steps, so they must be run again."""


@dataclass
class Guard:
    """The outcome is a token, and then for each look-up a `|` and any packed rows."""

    lookups: Sequence[Lookup]
    fetches: Sequence[Fetch]
    is_on_name: str
    token_name: str
    recall: Prepared
    evaluate: Prepared
    """Gives the outcome now, for a statement that ended before it came to its guard."""

    def start(self, rows: list[Row], execution: Execution) -> None:
        """Fills the guard's placeholders. The token tells this outcome from an earlier one."""
        (row,) = rows
        row[self.is_on_name], row[self.token_name] = int(execution.is_guarded), os.urandom(8).hex()

    def arm(self, rows: list[Row], execution: Execution) -> None:
        """Has the outcome checked once the statement has run."""
        if execution.is_guarded:
            execution.checks.append(partial(self._check, dict(rows[0]), execution))
            execution.parameters[Guard] = partial(self._check_now, dict(rows[0]), execution)

    def _check(self, row: Row, execution: Execution, result: Any) -> None:
        token, *outcomes = self._outcome(self.recall, row, execution)
        if token == row[self.token_name]:
            self._compare(outcomes, execution)
        # One that wrote without reaching the guard needed no verdict, and its rows now differ.
        elif not (result.context.is_crud and result.rowcount):
            self._check_now(row, execution)

    def _check_now(self, row: Row, execution: Execution) -> None:
        self._compare(self._outcome(self.evaluate, row, execution)[1:], execution)

    def _compare(self, outcomes: Sequence[str], execution: Execution) -> None:
        if len(outcomes) != len(self.lookups):
            raise Changed
        for lookup, packed in zip(self.lookups, outcomes, strict=True):
            if packed and not self._still_holds(lookup, packed, execution.parameters):
                raise Changed

    def _outcome(self, query: Prepared, row: Row, execution: Execution) -> list[str]:
        text = execution.execute_prepared(query, row).scalar() or ""
        return (text if isinstance(text, str) else bytes(text).decode()).split("|")

    def _still_holds(self, lookup: Lookup, packed: str, parameters: Any) -> bool:
        try:
            _, rows = unpack(packed, self.fetches, lookup.fetch.label)
            answers = lookup.answers([rows], parameters)
        except (TooFewRows, UnsupportedQuery):
            return False
        return all(map(_covers, lookup.questions, parameters[lookup], answers))


def check_after_failure(execution: Execution) -> None:
    """Raises `Changed` if a write that failed, and has been undone, was told stale verdicts."""
    if check := execution.parameters.get(Guard):
        check()


def _covers(question: Question, told: Verdicts, now: Verdicts) -> bool:
    """Returns whether the statement was told all that it would be told now."""
    if question.verdict is None:
        return now.by_handle == told.by_handle
    has_keys = told.keys is None or (now.keys is not None and set(now.keys) <= set(told.keys))
    return has_keys and now.by_handle.items() <= told.by_handle.items()


class ShortPage:
    """Runs a page under SKIP LOCKED again with more rows, if too many of its rows were locked."""

    def __init__(self, fetch: Fetch) -> None:
        self.fetch, select = fetch, fetch.select
        self.page = replace(select).page
        select.limit, select.offset = self._named, None

    def _named(self, parameters: Any) -> int | None:
        stop: int | None = self.page(parameters).stop
        return stop and stop * 8 ** parameters[EXECUTION].growth[self]

    def arm(self, rows: list[Row], execution: Execution) -> None:
        """Has the result's length checked once the statement has run."""
        execution.checks.append(partial(self._check, execution.parameters))

    def _check(self, parameters: Any, result: Any) -> None:
        (lookup,) = (key for key in parameters if getattr(key, "fetch", None) is self.fetch)
        page, (found,) = self.page(parameters), parameters[lookup]
        has_more = len(found.by_handle) == self._named(parameters)
        if has_more and result.rowcount < page.stop - page.start:
            raise TooFewRows(self)
