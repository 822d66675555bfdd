"""Refuses a parameter in ORDER BY or GROUP BY that names an encrypted output by its position.

Where the number in `order_by(literal(1))` is written into the SQL, it would sort by ciphertext.
"""

from __future__ import annotations

from collections.abc import Mapping

from sqlalchemy import BindParameter

from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.runtime.parameters import Input, Row
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.storage import MYSQL


def refuse_position(ctx: Context, bind: BindParameter[object], labels: Mapping[int, str]) -> None:
    """Has the execution refuse a parameter that is the position of an output in `labels`."""
    source, driver = Input(bind), getattr(ctx.dialect, "driver", "")

    def check(row: Row | None) -> None:
        value = source.value(row)
        if isinstance(value, int) and value in labels:
            hint = "use the Table's column or the attribute"
            raise refusals.operation(labels[value], "its position in a parameter", hint)

    def step(rows: list[Row], execution: Execution) -> None:
        for row in rows:
            check(row)

    if ctx.literal_binds:
        check(None)
    elif bind.literal_execute or ctx.dialect.name in MYSQL or driver.startswith("psycopg2"):
        ctx.plan.use([source])
        ctx.plan.checks.append(step)
