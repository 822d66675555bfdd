"""An upsert whose SET or WHERE needs Python. See `runtime/locked_upserts.py` for how it is run.

on_conflict_do_update(["id"], set_={"n": t.c.n + excluded.n})

ON CONFLICT (id) DO UPDATE SET n = :cell WHERE <t.id is :key, or else note t.id, t.n, excluded.n>
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import BindParameter
from sqlalchemy.types import NULLTYPE

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.compat.write_state import NewValue
from sqla_searchcrypt.sql.evaluate.expressions import ClientExpr
from sqla_searchcrypt.sql.evaluate.select import ClientSelect
from sqla_searchcrypt.sql.evaluate.sql_types import OPAQUE
from sqla_searchcrypt.sql.finish import selected
from sqla_searchcrypt.sql.finish.aggregates import Translator, packed_rows
from sqla_searchcrypt.sql.finish.filters import Filters
from sqla_searchcrypt.sql.finish.new_values import new_value
from sqla_searchcrypt.sql.ir import analysis
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.rewrite.locked_reads import RowValues
from sqla_searchcrypt.sql.runtime.fetching import Fetch
from sqla_searchcrypt.sql.runtime.locked_upserts import LockedUpsert
from sqla_searchcrypt.sql.types.storage import TEXT


class Conflict(RowValues):
    """Gathers what an upsert needs to know about the row in its way, and the proposed one."""

    def __init__(self, ctx: Context, insert: Any) -> None:
        super().__init__(ctx, insert)
        self._texts: set[str] = set()

    def text_of(self, column: Expression) -> str:
        """Reads a plain column of either row as text, and returns the name of the value."""
        self._texts.add(name := self._add(column, is_sent=False))
        return name

    def stored(self, column_name: str) -> str:
        return self.text_of(private.raw_column(column_name, self.table))

    def takes_plain(self, value: Expression) -> bool:
        return analysis.needs_python(self.ctx, value)

    def condition(self, where: Expression | None) -> Expression:
        """Plans the upsert, and returns SQL that holds only in the run that is to update."""
        ctx, plan, database = self.ctx, self.ctx.plan, self.ctx.database
        translator = Translator(ctx)
        translator.is_cautious = where is not None
        select = ClientSelect()
        select.where = Filters(translator, may_lose_rows=False).tests(
            [] if where is None else [where]
        )
        translator.in_outputs = True
        outputs = [self._output(translator, name, value) for name, value in self.outputs.items()]
        fetch = Fetch(translator.label, select, outputs)
        plan.checks.append(fetch.prepare)
        plan.evaluates = True
        wanted, token = plan.placeholder(TEXT), plan.placeholder(TEXT)
        plan.locked_upsert = LockedUpsert(
            self.table, fetch, plan.packed, list(self.outputs), wanted.key, token.key
        )
        parts = (private.raw_column(column.name, self.table) for column in self.table.primary_key)
        key = selected.joined(ctx, [selected.text("key"), *map(database.key_text, parts)])
        start = Fragment("CAST({} AS CHAR(16))", token)
        note = database.concat(start, key, selected.text("|"), packed_rows(ctx, fetch, False))
        # MariaDB makes NULL of a text that is larger than its packets.
        template = "CASE WHEN {} = {} THEN '' ELSE coalesce({}, {}) END"
        return database.note(Fragment(template, key, wanted, note, start))

    def _output(self, translator: Translator, name: str, value: Expression) -> ClientExpr:
        if name in self._texts:
            as_hex = self.ctx.database.utf8_hex
            return selected.Selected(self.ctx, value, OPAQUE, as_hex, bytes.decode)
        if isinstance(value, NewValue):
            return new_value(translator, value)
        return translator.builder.to_result(translator.value(value), NULLTYPE)

    def conditional(self, assignments: dict[str, Any]) -> dict[str, Any]:
        """Returns assignments that carry the condition, for an upsert that can have no WHERE."""
        test, found = self.condition(None), {}
        for key, given in assignments.items():
            column, value = self.table.c[key], private.as_expression(given)
            if isinstance(value, BindParameter) and private.has_no_type(value):
                value = private.edited(value, type=column.type)
            kept = private.raw_column(column.name, self.table)
            found[key] = Fragment(
                "CASE WHEN {} THEN {} ELSE {} END", test, value.self_group(), kept
            )
            # The first assignment may change the key, so the others go by its outcome.
            test = Fragment(self.ctx.database.noted_nothing)
        return found
