"""`sum` and `avg` as outputs. The database gathers the ciphertexts, and they are added on fetch.

select(func.sum(pay))      SELECT count(pay) || ':' || string_agg(hex(pay) || ';')
"""

from __future__ import annotations

from collections.abc import Sequence

from sqlalchemy import ClauseElement, String, cast, func, literal_column
from sqlalchemy.sql.elements import Over
from sqlalchemy.sql.functions import Function

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.rule import Reading, Rule
from sqla_searchcrypt.sql.ir.syntax import call_in, with_function, without_distinct
from sqla_searchcrypt.sql.runtime import readers, totals
from sqla_searchcrypt.sql.runtime.plan import Reader
from sqla_searchcrypt.sql.types import refusals


class Sums(Rule):
    def reading(self, ctx: Context, element: ClauseElement) -> Reading | None:
        name, arguments = call_in(element)
        if name not in ("sum", "avg") or len(arguments) != 1:
            return None
        carrier = ctx.encrypted_output(arguments[0])
        if carrier is None:
            return None
        if isinstance(element, Over):
            raise refusals.operation(carrier.label, f"{name}() over a window")
        if carrier.field.codec.python_type not in totals.NUMBERS:
            raise refusals.operation(carrier.label, f"{name}() of this type")
        database, ctx.gathers = ctx.database, True
        with ctx.before_grouping():
            cell = carrier.ciphertext()
        count = with_function(element, Function("count", cell))
        listed = with_function(element, database.gathered(cell, carrier.is_text))
        parts: Sequence[Expression] = (
            cast(count, String),
            literal_column("':'"),
            func.coalesce(listed, literal_column("''")),
        )
        # MariaDB makes NULL of a text that is larger than its packets.
        selected = func.coalesce(database.concat(*parts), literal_column("'cut'"))
        total = totals.Total(
            carrier.field,
            averages=name == "avg",
            is_distinct=without_distinct(arguments[0]) is not arguments[0],
            database=database.name,
            plain_type=carrier.type.plain_type,
            result_type=getattr(element, "type", None),
        )
        reader = Reader(total.read)
        if total.is_typed:
            reader = readers.loading(reader, carrier.field, ctx.dialect)
        return Reading(carrier.label, selected, reader, total.like_results)

    def expression(self, ctx: Context, element: ClauseElement) -> ClauseElement | None:
        name, arguments = call_in(element)
        if name in ("sum", "avg") and arguments and (found := ctx.encrypted_output(arguments[0])):
            hint = f"select the {name} as an output of the statement, and use it in Python"
            raise refusals.operation(found.label, f"{name}() inside other SQL", hint)
        return None
