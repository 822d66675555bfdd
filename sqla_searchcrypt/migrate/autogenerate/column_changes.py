"""Plans the operations that add, drop, encrypt, decrypt and re-encrypt a table's columns."""

from __future__ import annotations

from typing import Any

from sqlalchemy import NUMERIC, Column, Connection, DefaultClause, TextClause, text
from sqlalchemy.schema import CreateColumn
from sqlalchemy.types import NullType

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.autogenerate.declarations import plain_type_of
from sqla_searchcrypt.migrate.autogenerate.directives import (
    Directive,
    Value,
)
from sqla_searchcrypt.migrate.autogenerate.table_diff import INVERSES, TableDiff
from sqla_searchcrypt.migrate.autogenerate.type_decorators import conversions
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.backends.table_text import Part
from sqla_searchcrypt.migrate.backends.table_text_dependents import own_definition
from sqla_searchcrypt.migrate.checks.defaults import constant_default
from sqla_searchcrypt.migrate.checks.obstacles import Replacement
from sqla_searchcrypt.migrate.layout import attached, format_of, row_columns
from sqla_searchcrypt.sql_words import escaped


def plan_columns(diff: TableDiff) -> None:
    """Plans an operation for each encrypted column that differs between `diff.old` and `new`."""
    old, new = diff.old.types, diff.new.types
    # A column that cells are to be bound to is decrypted before they are.
    bound = {name for type_ in new.values() for name in row_columns(type_)}
    for name in sorted({**new, **old}, key=lambda name: name not in bound):
        if name in diff.added:
            _add(diff, name)
            _mark_changed(diff, name, created=True)
        elif name in diff.dropped:
            diff.column_ops.append(diff.reversible("drop_column", diff.old_column(name)))
            _mark_changed(diff, name, created=False)
            gone = attached(diff.model.name, Column(name, old[name]))
            diff.replacements.append(Replacement(gone, None))
        elif name not in old:
            _refuse_sqlalchemy_utils(diff, name)
            _convert(diff, "encrypt_column", name)
        elif name not in new:
            _convert(diff, "decrypt_column", name)
        elif format_of(old[name]) != format_of(new[name]):
            _convert(diff, "reencrypt_column", name)
        elif limits_of(old[name]) != limits_of(new[name]):
            forward, undo = (diff.call("declare_column", name, t[name]) for t in (new, old))
            diff.column_ops.append(Directive(forward, undo))


def _add(diff: TableDiff, name: str) -> None:
    fill = constant_default(diff.columns[name], diff.context.dialect)
    add = diff.call(
        "add_column", diff.new_column(name), **({} if fill is None else {"fill": Value(fill)})
    )
    diff.column_ops.append(Directive(add, diff.call("drop_column", diff.new_column(name))))


def _refuse_sqlalchemy_utils(diff: TableDiff, name: str) -> None:
    if name in diff.past.foreign:
        raise SchemaError(
            f"{diff.stored.c[name]} holds SQLAlchemy-Utils' ciphertexts; write a revision that"
            " gives searchcrypt.encrypt_column() the old type in existing=, as"
            " docs/migrations.md shows"
        )


def _convert(diff: TableDiff, function: str, name: str) -> None:
    before, after = diff.old_column(name), diff.new_column(name)
    extra = {}
    if isinstance(before, Column):
        escape_default(before)
        if definition := unreflected_definition(diff.connection, before):
            extra["definition"] = definition
            diff.with_definition.add(name)
            if isinstance(before.type, NullType):  # a script has no way to spell that
                before.type = plain_type_of(diff.new.types[name])
        holds_bytes = diff.new.field_of(name).codec.kind == "bytes"
        if holds_bytes and isinstance(before.type, NUMERIC):  # as SQLite reflects BINARY
            before.type = plain_type_of(diff.new.types[name])
    forward, backward = conversions(before, after, diff.context)
    do = diff.call(function, after, existing=before, **extra, **forward)
    undo = diff.call(INVERSES[function], before, existing=after, **extra, **backward)
    diff.column_ops.append(Directive(do, undo))
    _mark_changed(diff, name, created=True)
    old = diff.stored.c[diff.stored_names[name]]
    if name in diff.old.types:
        old = attached(diff.model.name, Column(old.name, diff.old.types[name]))
    diff.replacements.append(Replacement(old, diff.columns[name]))


def _mark_changed(diff: TableDiff, name: str, *, created: bool) -> None:
    """Notes that a column operation deals with this column and with its own indexes."""
    diff.changed.add(name)
    before = [name, *(index.column for index in diff.old.own_indexes(name))]
    diff.removed.update(diff.stored_names[n] for n in before if n in diff.stored_names)
    if created:
        diff.created.update([name, *(index.column for index in diff.new.own_indexes(name))])


def plan_plaintext_drops(diff: TableDiff) -> None:
    """Plans `drop_plaintext` for each dropped column that `copy_column` has copied."""
    for source, target in diff.past.copies.items():
        if source in diff.dropped - diff.changed and target in diff.new.types:
            stored = diff.stored.c[source]
            if options := sorted(diff.past.copy_options.get(source, ())):
                raise SchemaError(
                    f"{stored} was copied with {'= and '.join(options)}=, which a generated"
                    " script would lack; write a revision that gives the same to"
                    f" searchcrypt.drop_plaintext({diff.model.name!r}, source={source!r},"
                    f" target={target!r})"
                )
            restored = _as_added_again(diff, stored)
            drop = diff.call("drop_plaintext", source=source, target=target)
            # In the downgrade, which runs backwards, the column comes before its values.
            diff.column_ops += [
                Directive(None, diff.call("copy_column", source=target, target=source)),
                Directive(drop, diff.call("add_column", restored)),
            ]
            diff.removed.add(source)
            diff.replacements.append(Replacement(stored, None))


def _as_added_again(diff: TableDiff, stored: Column[Any]) -> Column[Any]:
    default = getattr(stored.server_default, "arg", None)
    if not diff.backend.can_add_with_default(str(default)):
        default = None
    return Column(
        stored.name, stored.type, server_default=default, comment=stored.comment, nullable=True
    )


def limits_of(type_: Encrypted) -> list[Any]:
    """Returns the type's settings that restrict its values without changing their ciphertexts."""
    plain = plain_type_of(type_)
    plain = getattr(plain, "item_type", plain)
    if labels := getattr(plain, "enums", None):
        return sorted(labels)
    limits = [getattr(plain, n, None) for n in ("length", "precision", "asdecimal", "as_uuid")]
    return [*limits, type_.searchable.field.codec.unsigned]


def escape_default(stored: Column[Any]) -> None:
    """Escapes a reflected default such as `' :x'`, which would be taken for a parameter."""
    default = stored.server_default
    if isinstance(default, DefaultClause) and isinstance(default.arg, TextClause):
        default.arg = text(escaped(default.arg.text))


def unreflected_definition(connection: Connection, stored: Column[Any]) -> dict[str, str]:
    """Returns `definition=` for a column, or an empty dict if reflection has lost nothing."""
    backend = backend_of(connection.dialect)
    create = backend.table_text(connection, stored.table.name, stored.table.schema)
    if create is None:
        return {}
    written = own_definition(create, stored.name)
    definition = {backend.name: written}
    if isinstance(stored.type, NullType):
        return definition
    reflected = Part(str(CreateColumn(stored).compile(dialect=connection.dialect)), create.dialect)
    return {} if backend.is_same_definition(written, reflected.definition) else definition
