"""Moves a column between `tenant()` blocks and `owner=`, whose cells and terms are the same."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import fingerprint
from sqla_searchcrypt.keys.active import configured_owners
from sqla_searchcrypt.keys.owners import FunctionOwners
from sqla_searchcrypt.migrate.layout import encrypted_type, format_of, indexes_of
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.migrate.steps.filling import Passes, ValueCopy


def stays_as_it_is(step: Step, move: ValueCopy, converts: bool, keep_rings: bool | None) -> bool:
    """Tells whether a re-encryption only adds or removes `owner=`, and has nothing to write."""
    had_owner, has_owner = (encrypted_type(c).owner is not None for c in (move.source, move.target))
    is_function = isinstance(configured_owners(), FunctionOwners)
    is_alike = not converts and _without_owner(move.source) == _without_owner(move.target)
    if keep_rings:
        if not (had_owner and not has_owner and is_function and is_alike):
            raise SchemaError(
                f"{step.description}: keep_rings=True needs configure(owners=function), no shared"
                " index, and a step that removes owner= and changes nothing else"
            )
        return True
    if not is_function or had_owner == has_owner or step.state or not step.has_rows():
        return False
    if had_owner and keep_rings is None:
        raise SchemaError(
            f"{step.description} removes owner=. Pass keep_rings=True to leave each row under its"
            " owner's ring, for tenant() blocks, or keep_rings=False to put all under the process's"
        )
    return has_owner and is_alike and Passes(step.reflect(), move).is_done(step.connection)


def _without_owner(column: Column[Any]) -> object:
    indexes = {index.column: fingerprint(index) for index in indexes_of(column)}
    cells = format_of(encrypted_type(column), with_owner=False)
    return cells, indexes, column.nullable, column.comment
