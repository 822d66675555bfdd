"""Gives the rows that are older than a NoncedUUID their nonces."""

from __future__ import annotations

import secrets

from sqlalchemy import Integer, column, func, select, table

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.migrate.steps.revision import run_step
from sqla_searchcrypt.rows import rewrite_rows
from sqla_searchcrypt.rows.stored import Values

# As many as every scheme takes.
_NONCE_BITS = 62


def fill_nonces(table: str, name: str, *, schema: str | None = None) -> None:
    """Gives a random nonce, and so a new UUID, to each row whose nonce is NULL, 0 or another's.

    For example::

        searchcrypt.fill_nonces("invoice", "nonce")
    """
    run_step("fill_nonces", table, schema, name, lambda step: _fill(step, name), repeatable=True)


def _fill(step: Step, name: str) -> None:
    stored = step.reflect()
    if name not in stored.c or not isinstance(stored.c[name].type, Integer):
        raise SchemaError(f"{step.description}: name the BigInteger column that holds the nonces")
    nonce = table(step.table, column(name), schema=step.schema).c[name]
    shared = select(nonce).group_by(nonce).having(func.count() > 1)
    not_random = {None, 0, *step.connection.scalars(shared)}

    def compute(rows: list[Values]) -> list[Values | None]:
        return [(secrets.randbits(_NONCE_BITS),) if old in not_random else None for (old,) in rows]

    rewrite_rows(
        step.connection, stored, reads=[name], writes=[name], compute=compute, progress="filling"
    )
