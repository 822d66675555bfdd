"""Adds a NoncedUUID's nonce to a table that may have rows."""

from __future__ import annotations

from typing import Any

from alembic.operations import ops
from sqlalchemy import Column, Table

from sqla_searchcrypt.migrate.autogenerate.constraint_ops import grouped
from sqla_searchcrypt.migrate.autogenerate.directives import Call, Directive
from sqla_searchcrypt.sql.types.id_pairs import nonced_ids


def fill_added_nonces(model: Table, alembic_ops: list[Any]) -> list[Any]:
    """Has Alembic add each nonce empty, and returns the operations that fill and constrain it.

    Left to itself, it would give all rows one nonce, and their UUIDs would show their ids.
    """
    later: list[Any] = []
    options = {"schema": model.schema} if model.schema else {}
    for operation in alembic_ops:
        if not isinstance(operation, ops.AddColumnOp) or not nonced_ids(operation.column):
            continue
        nonce = operation.column
        operation.column = Column(nonce.name, nonce.type, nullable=True, comment=nonce.comment)
        finish = ops.AlterColumnOp(
            model.name,
            nonce.name,
            schema=model.schema,
            existing_type=nonce.type,
            existing_nullable=True,
            existing_comment=nonce.comment,
            existing_server_default=None,
            modify_nullable=None if nonce.nullable else False,
            modify_server_default=nonce.server_default or False,
        )
        later.append(Directive(Call("fill_nonces", [model.name, nonce.name], options), None))
        later += grouped(model, [finish] * finish.has_changes())
    return later
