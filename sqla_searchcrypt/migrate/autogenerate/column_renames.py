"""Tells a renamed encrypted column from one that is dropped and one that is added."""

from __future__ import annotations

from typing import Any

from alembic.operations import ops
from sqlalchemy import Column

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.autogenerate.directives import (
    Directive,
)
from sqla_searchcrypt.migrate.autogenerate.table_diff import TableDiff
from sqla_searchcrypt.migrate.autogenerate.unrecorded_columns import is_unrecorded_ciphertext


def plan_renames(diff: TableDiff) -> None:
    """Plans `rename_column` for each new column whose `key_name` pins a dropped column's keys."""
    vanished = {diff.old.field_of(n).key_name: n for n in diff.old.types if n in diff.dropped}
    for name in sorted(diff.added & set(diff.new.types)):
        old_name = vanished.pop(diff.new.field_of(name).key_name, None)
        if old_name is None:
            continue
        before, old = diff.old_column(old_name), diff.old
        diff.old = old.renamed(old.table, {old_name: name}, siblings_follow=True)
        pairs = [(old_name, name), *zip(old.indexes, diff.old.indexes, strict=True)]
        for was, becomes in (pair for pair in pairs if pair[0] != pair[1]):
            diff.stored_names[becomes] = diff.stored_names.pop(was)
            diff.dropped.discard(was)
            diff.added.discard(becomes)
            diff.removed.add(was)
            diff.created.add(becomes)
        forward = diff.call("rename_column", before, new_name=name)
        undo = diff.call("rename_column", diff.old_column(name), new_name=old_name)
        diff.early_ops.append(Directive(forward, undo))
        _alter_renamed(diff, diff.stored.c[old_name], diff.columns[name])


def _alter_renamed(diff: TableDiff, stored: Column[Any], column: Column[Any]) -> None:
    """Plans a renamed column's new nullability and comment, which Alembic has not compared."""
    comments = diff.context.dialect.supports_comments and stored.comment != column.comment
    change = ops.AlterColumnOp(
        diff.model.name,
        column.name,
        schema=diff.model.schema,
        existing_type=stored.type,
        existing_nullable=stored.nullable,
        existing_comment=stored.comment,
        modify_nullable=None if stored.nullable == column.nullable else column.nullable,
        modify_comment=column.comment if comments else False,
    )
    if change.has_changes():
        diff.alembic_ops.append(change)


def refuse_possible_renames(diff: TableDiff) -> None:
    """Raises if one column is dropped and another is added, and either is encrypted."""
    siblings = {*diff.trees, *diff.old.indexes, *diff.new.indexes}
    dropped = sorted(diff.dropped - siblings - set(diff.past.copies))
    for old, new in ((o, n) for o in dropped for n in sorted(diff.added - siblings)):
        if old in diff.old.types:
            way = f"declare {new} with key_name={diff.old.field_of(old).key_name!r}"
        elif new in diff.new.types or (is_unrecorded_ciphertext(diff, old)):
            way = "rename it in a revision of its own first"
        else:
            continue
        raise SchemaError(
            f"{diff.model.name}: dropping {old} and adding {new} would lose the values of"
            f" {old}. If that is a rename, {way}; if not, drop and add in two revisions"
        )
