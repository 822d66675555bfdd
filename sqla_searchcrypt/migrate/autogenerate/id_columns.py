"""Lets an integer key become an ExternalUUID as it is, and fills the nonces of a NoncedUUID."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from alembic.operations import ops
from sqlalchemy import BigInteger, Column, Integer, Table

from sqla_searchcrypt.columns.types import ExternalUUID
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.autogenerate.constraint_ops import grouped
from sqla_searchcrypt.migrate.autogenerate.directives import Call, Directive
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.types.id_pairs import nonced_ids


def _holds_integers(type_: Any) -> bool:
    return isinstance(type_, ExternalUUID) and type_.scheme != "uuid7"


def keep_integer_columns(operation: Any, stored: Mapping[Table, Table]) -> bool:
    """Edits one of Alembic's operations, and returns whether it still has anything to do.

    `stored` has the database's table for each of the model's.
    """
    if isinstance(operation, ops.AlterColumnOp):
        if _holds_integers(operation.modify_type) and isinstance(operation.existing_type, Integer):
            operation.modify_type = _widened(operation.existing_type, operation.modify_type)
        if isinstance(operation.modify_type, ExternalUUID):
            raise SchemaError(
                f"{operation.table_name}.{operation.column_name}: its values are not what this"
                " ExternalUUID stores. Integers suit every scheme but uuid7, and only version 7"
                " UUIDs suit that; otherwise add a new column"
            )
        return bool(operation.has_changes())
    if isinstance(operation, ops.AddColumnOp):
        operation.column = _as_its_target(operation.column, stored)
    elif isinstance(operation, ops.CreateTableOp):
        operation.columns = [_as_its_target(item, stored) for item in operation.columns]
    return True


def _widened(existing: Any, type_: Any) -> Any:
    """Returns BigInteger for a narrower foreign key that the model declares as one."""
    is_wider = isinstance(type_.declared_type, BigInteger) and not isinstance(existing, BigInteger)
    return type_.declared_type if is_wider else None


def _as_its_target(item: Any, stored: Mapping[Table, Table]) -> Any:
    """Gives a new foreign key the integer type of its target, as MariaDB requires."""
    if not isinstance(item, Column) or not _holds_integers(item.type):
        return item
    for target in (key.column for key in item.foreign_keys):
        existing = stored[target.table].c.get(target.name) if target.table in stored else None
        type_ = None if existing is None else existing.type
        is_unsigned = getattr(type_, "unsigned", False)
        if isinstance(type_, Integer) and (is_unsigned or not isinstance(type_, BigInteger)):
            narrow = private.unattached(item)
            narrow.type = type_
            return narrow
    return item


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
