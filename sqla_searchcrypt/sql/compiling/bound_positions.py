"""Refuses a parameter in ORDER BY or GROUP BY that names an encrypted output by its position.

Where the number in `order_by(literal(1))` is written into the SQL, it would sort by ciphertext.
"""

from __future__ import annotations

from collections.abc import Mapping

from sqlalchemy import BindParameter

from sqla_searchcrypt.sql.building import refusals
from sqla_searchcrypt.sql.building.storage import MYSQL
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.runtime.operands import Input, Row
from sqla_searchcrypt.sql.runtime.plan import Execution


def refuse_position(
    sql: Compilation, bind: BindParameter[object], labels: Mapping[int, str]
) -> None:
    """`labels` has the encrypted outputs by position. Only the execution knows the value."""
    source, driver = Input(bind), getattr(sql.dialect, "driver", "")

    def check(row: Row | None) -> None:
        value = source.value(row)
        if isinstance(value, int) and value in labels:
            way_out = "use the Table's column or the attribute"
            raise refusals.operation(labels[value], "its position in a parameter", way_out)

    def step(rows: list[Row], execution: Execution) -> None:
        for row in rows:
            check(row)

    if sql.literal_binds:
        check(None)
    elif bind.literal_execute or sql.dialect.name in MYSQL or driver.startswith("psycopg2"):
        sql.plan.use([source])
        sql.plan.conversions.append(step)
