"""The conditions and sort keys that only Python can decide, as elements of a statement.

A SELECT that Python finishes evaluates them. Anywhere else, rendering one asks for a look-up.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import Boolean, ClauseElement
from sqlalchemy.sql.elements import ColumnElement

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Narrowing
from sqla_searchcrypt.sql.compat.elements import Opaque
from sqla_searchcrypt.sql.evaluate.searches import Test
from sqla_searchcrypt.sql.ir.comparison import SAME, Comparison
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.runtime.fetching import CandidateLimit
from sqla_searchcrypt.sql.runtime.parameters import BindValues

Narrow = Callable[[Sequence[EncryptedExpr]], Narrowing]
"""Gives what the indexes say, for the columns as the statement or as its look-up has them."""


class ClientPredicate(Opaque):
    """A comparison that needs decrypted values.

    With `search`, it compares `columns` with the Python values `searched`. Otherwise the evaluator
    computes it as it would any expression, and `columns` are only those that `narrow` takes.
    """

    __visit_name__ = "client_predicate"
    inherit_cache = False
    tests_presence = False
    """Whether `search` needs to know only which values are NULL."""

    def __init__(
        self,
        test: Comparison,
        limit: CandidateLimit | Exception | None,
        columns: Sequence[EncryptedExpr] = (),
        narrow: Narrow | None = None,
        search: Callable[[Any], Test] | None = None,
        searched: BindValues | None = None,
    ) -> None:
        self.test, self.columns, self.type = test, columns, Boolean()
        self.search, self.searched = search, searched
        self.limit = limit if isinstance(limit, CandidateLimit) else None
        self.refusal = limit if isinstance(limit, Exception) else None
        """Raised if it is used to filter, which the columns' declarations do not allow."""
        if narrow and any(column.searchable.spans_owners for column in columns):
            narrow = _despite_erasure(narrow, test)
        self.narrow = None if test.in_python or self.refusal else narrow
        self.narrowing = self.narrow(columns) if self.narrow else None
        self.reads_table = narrow is None
        """Whether no B-tree finds its candidates."""

    @property
    def implied(self) -> ColumnElement[bool] | None:
        """The index-only condition that the predicate implies, such as `email_bidx = :term`."""
        if self.narrowing is None:
            return None
        bound, unsure = self.narrowing
        if not self.test.negated:
            return bound
        return None if unsure is bound or unsure is None else self.test.signed(bound) | unsure


def _despite_erasure(narrow: Narrow, test: Comparison) -> Narrow | None:
    """Weakens a narrowing by shared terms, since a term may be an erased owner's."""
    if test.negated or not test.filtering or test.op is SAME:
        return None
    return lambda columns: Narrowing(bound := narrow(columns).bound, bound)


class Rank(Opaque):
    """Bytes that sort and group as the values of `subject` do."""

    __visit_name__ = "rank"
    inherit_cache = False

    def __init__(
        self,
        ctx: Context,
        subject: EncryptedExpr | ClauseElement,
        what: str = "sorting",
        scan: Scanning | None = None,
        compares: bool = False,
    ) -> None:
        self.subject, self.what, self.scan = subject, what, scan
        self.compares = compares
        """Whether it serves `min` or `max`, which may order an enum in another way."""
        self.sees_groups = ctx.scope.sees_groups
