"""What a rule can say. Each method returns None where the rule does not apply."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from sqlalchemy import ClauseElement, FromClause, Insert, Table

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.runtime.plan import Reader

if TYPE_CHECKING:
    from sqla_searchcrypt.sql.ir.comparison import Comparison
    from sqla_searchcrypt.sql.ir.context import Context
    from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
    from sqla_searchcrypt.sql.ir.formulas import Formula
    from sqla_searchcrypt.sql.ir.scope import Scope
    from sqla_searchcrypt.sql.rewrite.writes import Write


class Reading(NamedTuple):
    """An output that Python finishes: what to select, and what to do with it on fetch."""

    label: str
    selected: Expression
    reader: Reader
    like_results: Callable[[Any], Any] | None = None
    """Gives a default value the type that the results have."""


class Upsert(NamedTuple):
    assignments: dict[Any, Any]
    inserted: FromClause | None
    """MySQL's name for the proposed row."""


class Rule:
    """One operation. An encrypted column that no rule claims is refused."""

    def encrypted(self, ctx: Context, element: ClauseElement) -> EncryptedExpr | None:
        """`element` has an encrypted column's value, which SQL can pass on as it is."""
        return None

    def formula(self, ctx: Context, element: ClauseElement) -> Formula | None:
        """Python can compute `element` from decrypted values and parameters."""
        return None

    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        """The SQL for a comparison. It may be made of other comparisons, which rules then get."""
        return None

    def expression(self, ctx: Context, element: ClauseElement) -> ClauseElement | None:
        """What to render in place of a function, window, cast or other operation."""
        return None

    def reading(self, ctx: Context, element: ClauseElement) -> Reading | None:
        """How to return `element` in the statement's result."""
        return None

    def select(self, ctx: Context, scope: Scope) -> None:
        """Edits the GROUP BY and ORDER BY of a SELECT, before it is rendered."""

    def set_operation(self, ctx: Context, scope: Scope) -> None:
        """Checks a UNION or its kin, once its branches are rendered."""

    def assign(self, write: Write, row: dict[Any, Any], number: int) -> None:
        """Edits one row of a VALUES or SET clause."""

    def insert_from_select(self, ctx: Context, insert: Insert) -> Insert | None:
        """What to render in place of an INSERT from SELECT."""
        return None

    def upsert(self, ctx: Context, insert: Insert, changes: Upsert) -> dict[str, Any] | None:
        """The assignments of ON CONFLICT DO UPDATE or ON DUPLICATE KEY UPDATE, by column key."""
        return None

    def conflict_target(self, ctx: Context, table: Table, keys: list[Any]) -> list[Any] | None:
        """What ON CONFLICT is to name in place of `keys`."""
        return None
