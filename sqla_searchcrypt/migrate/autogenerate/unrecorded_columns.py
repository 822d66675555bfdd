"""Finds out what a column holds when no revision says so, as after `create_all`. It uses no key."""

from __future__ import annotations

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.copied_field import CopiedField
from sqla_searchcrypt.migrate.autogenerate.directives import Directive
from sqla_searchcrypt.migrate.autogenerate.table_diff import TableDiff
from sqla_searchcrypt.migrate.layout import member_names
from sqla_searchcrypt.migrate.reflected import could_store
from sqla_searchcrypt.rows.ciphertexts import may_be_ciphertext, sample


def reconcile_history(diff: TableDiff) -> None:
    """Completes `diff.old` with the encrypted columns that no revision describes, or raises."""
    for name, type_ in diff.old.types.items():
        if not could_store(diff.stored.c[name], is_text=type_.is_text):
            raise SchemaError(
                f"{diff.stored.c[name]}: the revisions made this an encrypted column, but its type"
                " in the database is another; bring the database in line with them first"
            )
    _refuse_ciphertexts_as_plain(diff)
    _declare_unrecorded_columns(diff)
    _declare_copied_keys(diff)


def is_unrecorded_ciphertext(diff: TableDiff, name: str) -> bool:
    """Tells whether there is evidence that a column which no revision describes is encrypted.

    A column with no values is plain unless the schema shows otherwise: the script may be generated
    on an empty database, and `encrypt_column` stops at any ciphertext that it meets later.
    """
    stored = diff.stored.c[name]
    fits = could_store(stored, is_text=True) or could_store(stored, is_text=False)
    if not fits or name in diff.past.plain or name in diff.trees:
        return False
    if values := sample(diff.connection, diff.stored.name, diff.stored.schema, name):
        return all(map(may_be_ciphertext, values))
    if diff.backend.has_ciphertext_check(diff.connection, diff.stored, name):
        return True
    type_ = diff.new.types.get(name)
    if type_ is not None and diff.context.migration_context.script is None:
        # A bare comparison has no revisions to go by, and writes no script to run elsewhere.
        return could_store(stored, is_text=type_.is_text)
    # Release 0.1 made no CHECK, but a sibling still gives its column away.
    for sibling in _unrecorded_siblings(diff):
        owners = _indexed_columns(diff, sibling)
        if name in owners or (not owners and sibling in diff.dropped and name in _retyped(diff)):
            return True
    return False


def _refuse_ciphertexts_as_plain(diff: TableDiff) -> None:
    """Raises if Alembic would take an encrypted column for a plain one."""
    plain = (diff.stored_names.keys() & diff.columns.keys()) - {*diff.old.types, *diff.new.types}
    drops_sibling = _unrecorded_siblings(diff) & diff.dropped
    for name in sorted(plain if drops_sibling else plain & _retyped(diff)):
        if is_unrecorded_ciphertext(diff, name):
            raise _unknown_settings(diff, name)


def _declare_unrecorded_columns(diff: TableDiff) -> None:
    """Plans `declare_column`, which checks every row, so a wrong guess cannot pass quietly."""
    for name, type_ in diff.new.types.items():
        if name in diff.old.types or name in diff.added or not is_unrecorded_ciphertext(diff, name):
            continue
        if not could_store(diff.stored.c[name], is_text=type_.is_text):
            raise _unknown_settings(diff, name)
        diff.old.types[name] = type_
        record = Directive(diff.call("declare_column", name, type_), None)
        diff.early_ops.append(record)
        indexes = (index for index in diff.new.indexes.values() if name in member_names(index))
        if diff.context.migration_context.script is None or any(map(diff.is_built, indexes)):
            diff.record_ops.append(record)


def _declare_copied_keys(diff: TableDiff) -> None:
    """Records that a column which a trigger fills has the keys of the column that it copies."""
    for name in sorted(diff.old.types.keys() & diff.new.types.keys()):
        before, after = diff.old.field_of(name), diff.new.field_of(name)
        if isinstance(after, CopiedField) and before.key_name == after.own.key_name:
            diff.old.types[name] = type_ = diff.new.types[name]
            diff.early_ops.append(Directive(diff.call("declare_column", name, type_), None))


def _unrecorded_siblings(diff: TableDiff) -> set[str]:
    return diff.trees.keys() - diff.past.layout.indexes.keys()


def _retyped(diff: TableDiff) -> set[str]:
    return {op.column_name for op in diff.alembic_ops if getattr(op, "modify_type", None)}


def _indexed_columns(diff: TableDiff, sibling: str) -> list[str]:
    """Returns the columns that a sibling indexes, as far as the model or its default name tells."""
    if (index := diff.new.indexes.get(sibling)) and diff.is_built(index):
        return member_names(index)
    prefixes = (column.name for column in diff.stored.c if sibling.startswith(f"{column.name}_"))
    return sorted(prefixes, key=len)[-1:]


def _unknown_settings(diff: TableDiff, name: str) -> SchemaError:
    return SchemaError(
        f"{diff.stored.c[name]} holds ciphertexts whose settings no revision gives; first"
        f" apply a revision with searchcrypt.declare_column({diff.stored.name!r}, {name!r},"
        " <the type that it had>)"
    )
