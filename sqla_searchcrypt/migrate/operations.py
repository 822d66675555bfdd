"""The operations that revision scripts call, as `searchcrypt.<name>(...)`.

Scripts outlive releases, so these signatures only ever gain keywords. A column is given as an
`sa.Column` with the declarations that the model has; `on=` gives an index its columns' types.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.sql.elements import Grouping
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import InvalidValue, SchemaError
from sqla_searchcrypt.fields.field import located
from sqla_searchcrypt.indexes.fingerprints import fingerprint, fingerprint_in, index_name, tree_name
from sqla_searchcrypt.migrate import alembic_internals, ddl, layout
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.backends.base import Backend
from sqla_searchcrypt.migrate.checks.defaults import constant_default, no_value
from sqla_searchcrypt.migrate.checks.key_check import verify_keys
from sqla_searchcrypt.migrate.checks.obstacles import Replacement, refuse
from sqla_searchcrypt.migrate.layout import Declaration, Layout, Members
from sqla_searchcrypt.migrate.owner_types import learn_owner_types
from sqla_searchcrypt.migrate.reflected import sibling_btrees
from sqla_searchcrypt.migrate.scripts.history import History
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.migrate.steps import inline_constraints, preflight, revision
from sqla_searchcrypt.migrate.steps.copy_triggers import drop_triggers
from sqla_searchcrypt.migrate.steps.filling import (
    Clearing,
    Constant,
    Convert,
    Indexing,
    Passes,
    ValueCopy,
    check_rows,
)
from sqla_searchcrypt.migrate.steps.random_nonces import fill_nonces
from sqla_searchcrypt.migrate.steps.revision import committing, run_step
from sqla_searchcrypt.migrate.steps.stages import StageChange
from sqla_searchcrypt.migrate.steps.staging import StagedCopy
from sqla_searchcrypt.migrate.steps.swapping import ColumnSwap
from sqla_searchcrypt.migrate.steps.tenants import stays_as_it_is
from sqla_searchcrypt.migrate.stopping import print_notice, stopping
from sqla_searchcrypt.rows.stored import Values, as_condition

__all__ = [
    "add_column",
    "add_constraint",
    "add_index",
    "begin",
    "copy_column",
    "declare_column",
    "decrypt_column",
    "drop_column",
    "drop_constraint",
    "drop_index",
    "drop_plaintext",
    "encrypt_column",
    "fill_index",
    "fill_nonces",
    "reencrypt_column",
    "rename_column",
    "rename_table",
    "stage_column",
]


def begin() -> None:
    """Makes the rest of the revision, Alembic's own operations too, safe to kill and run again.

    For example::

        def upgrade():
            searchcrypt.begin()
            op.drop_column("patient", "nickname")
    """
    with stopping():
        alembic_internals.require()
        preflight.check_revision(op.get_context())
        revision.begin(op.get_context())


def add_column(
    table: str, column: sa.Column[Any], *, fill: Any = None, schema: str | None = None
) -> None:
    """Adds an encrypted column, with its indexes. The rows that the table has get `fill`.

    Without it, a NOT NULL column's own constant `default=` serves. For example::

        searchcrypt.add_column("patient", sa.Column("notes", EncryptedString()), fill="")
    """
    with stopping():
        new = layout.attached(table, column)

    def work(step: Step) -> None:
        value = constant_default(new, step.context.dialect) if fill is None else fill
        indexes = layout.indexes_of(new)
        if value is not None and (step.has_rows() or (step.is_offline and fill is not None)):
            preflight.check_filling(step)
            verify_keys(step, new)
            ColumnSwap(step, Constant(new, indexes, value), [new], indexes).run()
        elif not new.nullable and step.has_rows():
            refuse([no_value(new)])
        else:
            _backend().add_column(step, new)
            for index in indexes:
                ddl.add_sibling(step, index)

    run_step("add_column", table, schema, column.name, work, settings=_settings(new))


def drop_column(table: str, column: sa.Column[Any], *, schema: str | None = None) -> None:
    """Drops an encrypted column and its values, with its indexes.

    For example::

        searchcrypt.drop_column("patient", sa.Column("notes", EncryptedString()))
    """

    def work(step: Step) -> None:
        old = layout.attached(table, column)
        _refuse_undeclared_indexes(step, old)
        preflight.check_step(step, Replacement(old, None))
        drop_triggers(step, old.name)
        _backend().drop_columns(step, [old.name], layout.indexes_of(old))

    run_step("drop_column", table, schema, column.name, work)


def encrypt_column(
    table: str,
    column: sa.Column[Any],
    *,
    existing: sa.Column[Any],
    convert: Convert | None = None,
    definition: Mapping[str, str] | None = None,
    discard_erased: bool = False,
    schema: str | None = None,
) -> None:
    """Replaces the plain column `existing` with the encrypted `column`, and keeps its values.

    They are read through the type of `existing`, which may be a TypeDecorator. `convert` is
    applied to each that is not NULL. `definition` is the plain column's SQL by database, such as
    `{"sqlite": "text CHECK (email <> '')"}`; the constraints in it may go with the column. A value
    whose new owner has been erased stops the step, unless `discard_erased` lets it be erased too.
    For example::

        searchcrypt.encrypt_column(
            "patient",
            sa.Column("email", EncryptedString(), BlindIndex()),
            existing=sa.Column("email", sa.Text()),
        )
    """
    given = table, schema, existing, column, convert, definition
    _replace("encrypt_column", (False, True), *given, discard_erased=discard_erased)


def decrypt_column(
    table: str,
    column: sa.Column[Any],
    *,
    existing: sa.Column[Any],
    convert: Convert | None = None,
    definition: Mapping[str, str] | None = None,
    schema: str | None = None,
) -> None:
    """Replaces the encrypted column `existing` with the plain `column`, and keeps its values.

    On a database that `definition` names, the column gets that SQL as its definition. For example::

        searchcrypt.decrypt_column(
            "patient",
            sa.Column("email", sa.Text()),
            existing=sa.Column("email", EncryptedString(), BlindIndex()),
        )
    """
    _replace("decrypt_column", (True, False), table, schema, existing, column, convert, definition)


def reencrypt_column(
    table: str,
    column: sa.Column[Any],
    *,
    existing: sa.Column[Any],
    convert: Convert | None = None,
    discard_erased: bool = False,
    keep_rings: bool | None = None,
    schema: str | None = None,
) -> None:
    """Gives an encrypted column another type or other settings, and keeps its values.

    `discard_erased` is that of `encrypt_column`. Where `owner=` is removed and a function gives the
    rings, `keep_rings` says whether the rows stay under those, for `tenant` blocks. For example::

        searchcrypt.reencrypt_column(
            "patient",
            sa.Column("notes", EncryptedString()),
            existing=sa.Column("notes", EncryptedString(backend="boring")),
        )
    """
    given = table, schema, existing, column, convert, None
    _replace("reencrypt_column", (True, True), *given, discard_erased, keep_rings)


def _replace(
    operation: str,
    encrypted: tuple[bool, bool],
    table: str,
    schema: str | None,
    existing: sa.Column[Any],
    column: sa.Column[Any],
    convert: Convert | None,
    definition: Mapping[str, str] | None,
    discard_erased: bool = False,
    keep_rings: bool | None = None,
) -> None:
    written = preflight.definition_for(op.get_context(), definition)
    with stopping():
        new = layout.attached(table, column)
        preflight.check_revision(op.get_context())

    def work(step: Step) -> None:
        old = layout.attached(table, existing)
        if old.name != new.name:
            raise SchemaError(f"{step.description}: rename the column in a call of its own")
        if (isinstance(old.type, Encrypted), isinstance(new.type, Encrypted)) != encrypted:
            before, after = ("an encrypted" if flag else "a plain" for flag in encrypted)
            raise SchemaError(f"{step.description} takes {after} column, and {before} existing=")
        _refuse_undeclared_indexes(step, old)
        dialect, indexes = step.context.dialect, layout.indexes_of(new)
        move = ValueCopy(old, new, indexes, convert, dialect, discard_erased)
        if all(encrypted) and stays_as_it_is(step, move, convert is not None, keep_rings):
            return
        preflight.check_step(step, Replacement(old, new, written))
        verify_keys(step, new)
        drop_triggers(step, old.name)
        replaced = [*(index.column for index in layout.indexes_of(old)), old.name]
        final = "" if encrypted[1] else written
        ColumnSwap(step, move, [new], move.indexes, replaced, final).run()

    run_step(operation, table, schema, column.name, work, settings=_settings(new))


def declare_column(
    table: str, name: str, type_: TypeEngine[Any], *, schema: str | None = None
) -> None:
    """Checks that each value decrypts and fits `type_`, which later revisions then start from.

    For example::

        searchcrypt.declare_column("patient", "email", EncryptedString(254))
    """

    def work(step: Step) -> None:
        column = layout.attached(table, sa.Column(name, type_))
        field = layout.encrypted_type(column).searchable.field

        reads = [name, *field.row_columns]
        learn_owner_types([field], stored := step.reflect())

        def check(rows: list[Values]) -> None:
            for value in field.decrypt_many([row[0] for row in rows], field.aads(rows, reads)):
                try:
                    if value is not None:
                        field.codec.encode(value)
                except InvalidValue as error:
                    raise located(error, field.label) from None

        check_rows(step.connection, stored, reads, check)

    run_step("declare_column", table, schema, name, work, repeatable=True)


def add_index(
    table: str, index: Declaration, *, on: Members, fill: bool = True, schema: str | None = None
) -> None:
    """Adds an index's sibling and B-tree, and fills them unless the index is on standby.

    `fill=False` is for a table that has no rows yet. For example::

        searchcrypt.add_index("patient", BlindIndex(), on={"email": EncryptedString()})
    """
    with stopping():
        terms = layout.index_on(table, index, on)
    is_online = terms.standby and not (
        op.get_context().as_sql or revision.has_begun(op.get_context())
    )

    def work(step: Step) -> None:
        if not fill and step.has_rows():
            raise SchemaError(f"{step.description}: the table has rows, so drop fill=False")
        if is_online:
            with committing(step):
                _backend().add_missing(step, [ddl.sibling(terms)])
                _backend().build_index(step, *ddl.btree(step, terms))
        elif terms.standby or not fill:
            ddl.add_sibling(step, terms)
        else:
            preflight.check_filling(step)
            ColumnSwap(step, Indexing(terms), indexes=[terms]).run()

    run_step(
        "add_index",
        table,
        schema,
        terms.column,
        work,
        settings=fingerprint(terms),
        repeatable=is_online,
    )


def fill_index(
    table: str, index: Declaration, *, on: Members, where: Any = None, schema: str | None = None
) -> None:
    """Writes the terms that an index lacks or has wrong, while the table stays in use.

    For example::

        searchcrypt.fill_index("patient", BlindIndex(), on={"email": EncryptedString()})
    """
    with stopping():
        where = as_condition(where)
        terms = layout.index_on(table, index, on)

    def work(step: Step) -> None:
        reflected = step.reflect()
        ddl.refuse_other_settings(reflected, [terms])
        preflight.check_filling(step, [terms.column])
        with committing(step):
            if terms.unique:
                # One row's stale term may be just the one that another row needs.
                filled = sa.column(terms.column).is_not(None)
                among = filled if where is None else sa.and_(Grouping(where), filled)
                Passes(reflected, Clearing(terms), where=among).fill(step.connection)
            Passes(reflected, Indexing(terms), where=where).fill(step.connection)

    run_step("fill_index", table, schema, terms.column, work, repeatable=True)


def drop_index(table: str, index: Declaration, *, on: Members, schema: str | None = None) -> None:
    """Drops an index's sibling and B-tree.

    For example::

        searchcrypt.drop_index("patient", BlindIndex(), on={"email": EncryptedString()})
    """
    with stopping():
        terms = layout.index_on(table, index, on)

    def work(step: Step) -> None:
        sibling = layout.attached(table, sa.Column(terms.column))
        preflight.check_step(step, Replacement(sibling, None))
        _backend().drop_columns(step, [], [terms])

    run_step("drop_index", table, schema, terms.column, work)


def drop_constraint(
    table: str, sql: str, *, column: str | None = None, schema: str | None = None
) -> None:
    """Drops a constraint that Alembic cannot name: on SQLite, or in a column on MariaDB.

    `sql` is its text, and `column` the one in whose definition it stands, if any:

        searchcrypt.drop_constraint("patient", "CHECK (age >= 0)", column="age")
    """
    work = partial(inline_constraints.change, sql=sql, column=column, add=False)
    run_step("drop_constraint", table, schema, column, work, settings=sql)


def add_constraint(
    table: str, sql: str, *, column: str | None = None, schema: str | None = None
) -> None:
    """Adds a constraint as `drop_constraint` describes one, and so undoes that.

    For example::

        searchcrypt.add_constraint("patient", "UNIQUE (org_id, email)")
    """
    work = partial(inline_constraints.change, sql=sql, column=column, add=True)
    run_step("add_constraint", table, schema, column, work, settings=sql)


def rename_column(
    table: str, column: sa.Column[Any], *, new_name: str, schema: str | None = None
) -> None:
    """Renames an encrypted column, its siblings and their B-trees. Its keys stay the same.

    For example::

        searchcrypt.rename_column("patient", sa.Column("note", EncryptedString()), new_name="notes")
    """

    def work(step: Step) -> None:
        old = Layout(table)
        old.put(layout.attached(table, column))
        if not old.types:
            raise SchemaError(
                f"{step.description}: rename a column that is not encrypted with"
                " op.alter_column(). If it holds ids, their UUIDs change unless the model gives"
                f" key_name={(table, column.name)!r}"
            )
        new = old.renamed(table, {column.name: new_name}, siblings_follow=True)
        found = {} if step.is_offline else sibling_btrees(step.reflect())
        drop_triggers(step, column.name)
        _backend().rename_encrypted_column(step, layout.attached(table, column), new_name)
        for before, after in zip(old.indexes.values(), new.indexes.values(), strict=True):
            if before.column != after.column:
                name, digest = index_name(table, before), fingerprint(before)
                if before.column in found:
                    name, digest = str(found[before.column][0].name), found[before.column][1]
                ddl.rename_column(step, before.column, after.column)
                _rename_sibling_index(step, name, after.column, digest, after.unique)
        if (key_name := new.field_of(new_name).key_name) != (table, new_name):
            print_notice(
                f"{table}.{new_name} keeps its keys: the model needs key_name={key_name!r}"
            )

    run_step("rename_column", table, schema, column.name, work)


def rename_table(table: str, *, new_name: str, schema: str | None = None) -> None:
    """Renames a table and its siblings' B-trees. Its columns' keys stay the same.

    For example::

        searchcrypt.rename_table("patient", new_name="client")
    """

    def work(step: Step) -> None:
        op.rename_table(table, new_name, schema=step.schema)
        step.table = new_name
        for tree in sorted(step.reflect().indexes, key=lambda index: str(index.name)):
            for sibling in tree.columns:
                if digest := fingerprint_in(str(tree.name), table, sibling.name):
                    _rename_sibling_index(
                        step, str(tree.name), sibling.name, digest, bool(tree.unique)
                    )
        print_notice(
            f"{new_name} keeps its keys: in the model, each Encrypted and ExternalUUID column that"
            f" has no key_name needs key_name=({table!r}, '<the column's name>'), and so does each"
            " NoncedUUID, with the name of its id column"
        )

    run_step("rename_table", table, schema, None, work)


def stage_column(
    table: str,
    column: sa.Column[Any],
    *,
    source: str,
    stage: str,
    previous: str | None,
    indexes: Sequence[tuple[Sequence[str], bool]] = (),
    convert: Convert | None = None,
    discard_erased: bool = False,
    schema: str | None = None,
) -> None:
    """Takes the plain column `source` and its encrypted `column` from one stage to the next.

    Autogenerate writes this call for a column that is `Staged`. `indexes` has the columns and the
    uniqueness of each index to build on the siblings. For example::

        searchcrypt.stage_column(
            "patient",
            sa.Column("email_encrypted", EncryptedString(key_name=("patient", "email"))),
            source="email",
            stage="write",
            previous=None,
        )
    """

    def work(step: Step) -> None:
        new = layout.attached(table, column)
        StageChange(step, new, source, indexes, convert, discard_erased).run(previous, stage)

    is_online = stage in ("write", "read")
    run_step("stage_column", table, schema, source, work, settings=stage, repeatable=is_online)


def copy_column(
    table: str,
    *,
    source: str,
    target: str,
    plain_type: TypeEngine[Any] | None = None,
    convert: Convert | None = None,
    where: Any = None,
    overwrite: bool = False,
    schema: str | None = None,
) -> None:
    """Makes `target` equal `source` in every row, while the table stays in use.

    One of the two is an encrypted column that an earlier revision added. The other is read or
    written through `plain_type`, by default its type in the database. From then on, the database
    rejects a write that changes only the plaintext. A copy stops at a ciphertext that may be newer
    than its plaintext, unless `overwrite` is given. For example::

        searchcrypt.copy_column("patient", source="email", target="email_encrypted")
    """

    def work(step: Step) -> None:
        preflight.check_filling(step, [target])
        StagedCopy(step, source, target, plain_type, convert).copy(as_condition(where), overwrite)

    run_step("copy_column", table, schema, source, work, repeatable=True)


def drop_plaintext(
    table: str,
    *,
    source: str,
    target: str,
    plain_type: TypeEngine[Any] | None = None,
    convert: Convert | None = None,
    accept_changes: bool = False,
    schema: str | None = None,
) -> None:
    """Drops the source of a `copy_column`, once each of its values is found in `target`.

    With `accept_changes`, any other value that decrypts will do, but never a NULL. For example::

        searchcrypt.drop_plaintext("patient", source="email", target="email_encrypted")
    """

    def work(step: Step) -> None:
        preflight.check_step(step, Replacement(layout.attached(table, sa.Column(source)), None))
        StagedCopy(step, source, target, plain_type, convert).drop_source(accept_changes)

    run_step("drop_plaintext", table, schema, source, work)


def _backend() -> Backend:
    return backend_of(op.get_context().dialect)


def _rename_sibling_index(step: Step, old: str, sibling: str, digest: str, unique: bool) -> None:
    _backend().rename_index(step, old, tree_name(step.table, sibling, digest), sibling, unique)


def _settings(column: sa.Column[Any]) -> str:
    if not isinstance(column.type, Encrypted):
        return ""
    indexes = sorted(map(fingerprint, layout.indexes_of(column)))
    return repr((layout.format_of(column.type), indexes))


def _refuse_undeclared_indexes(step: Step, column: sa.Column[Any]) -> None:
    """Refuses a column with an index that the call omits, as when another branch has added it."""
    if step.is_offline or step.state or not isinstance(column.type, Encrypted):
        return
    declared = {index.column for index in layout.indexes_of(column)}
    known = History(step.context, strict=False).of(step.table, step.declared_schema).layout.indexes
    for sibling in sorted(set(sibling_btrees(step.reflect())) & set(known) - declared):
        if column.name in layout.member_names(known[sibling]):
            raise SchemaError(
                f"{step.description}: the column has an index in {sibling} that this call does"
                " not declare; declare it, or use drop_index() before and add_index() after"
            )
