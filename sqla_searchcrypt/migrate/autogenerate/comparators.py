"""Edits the operations that Alembic's comparison has found, once it has seen every table."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

from alembic.autogenerate.api import AutogenContext
from alembic.operations import ops
from sqlalchemy import Table, UniqueConstraint

from sqla_searchcrypt.columns.ciphertext_check import is_ciphertext_check
from sqla_searchcrypt.columns.unique_keys import hide_unique_keys, show_unique_keys
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import index_name
from sqla_searchcrypt.migrate import alembic_internals
from sqla_searchcrypt.migrate.autogenerate.constraint_ops import creation, declared_name, grouped
from sqla_searchcrypt.migrate.autogenerate.directives import Batch, Call, Directive, Refusal
from sqla_searchcrypt.migrate.autogenerate.id_columns import fill_added_nonces, keep_integer_columns
from sqla_searchcrypt.migrate.autogenerate.partitions import Inheritance
from sqla_searchcrypt.migrate.autogenerate.rendering import install_render_item
from sqla_searchcrypt.migrate.autogenerate.stages import (
    is_about,
    refuse_misplaced_stages,
    staged_names,
)
from sqla_searchcrypt.migrate.autogenerate.table_diff import TableDiff
from sqla_searchcrypt.migrate.autogenerate.tables import plan_table
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.checks.collations import lost_collations
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle, refuse
from sqla_searchcrypt.migrate.journal import JOURNAL_TABLE, refuse_unfinished
from sqla_searchcrypt.migrate.layout import Layout
from sqla_searchcrypt.migrate.schema_map import translated
from sqla_searchcrypt.migrate.scripts.history import History
from sqla_searchcrypt.migrate.stopping import stopping

# Alembic's operations on a table, the table in the database, and the table in the model.
_Compared = tuple[ops.ModifyTableOps, Table | None, Table | None]
_compared: WeakKeyDictionary[AutogenContext, list[_Compared]] = WeakKeyDictionary()

# These commit batch by batch, provided that nothing has made the revision one transaction.
_REPEATABLE = ("declare_column", "fill_index")
_KEEP_THE_TABLE = (ops.CreateIndexOp, ops.DropIndexOp)


def note_table(
    context: AutogenContext,
    changes: ops.ModifyTableOps,
    schema: str | None,
    name: str,
    stored: Table | None,
    model: Table | None,
) -> None:
    keep_ciphertext_checks(changes)
    _compared.setdefault(context, []).append((changes, stored, model))


def revise(context: AutogenContext, upgrade: ops.UpgradeOps) -> None:
    try:
        with stopping():
            alembic_internals.require()
            _revise(context, upgrade, _compared.pop(context, []))
    finally:
        after_comparing(context)


def _revise(context: AutogenContext, upgrade: ops.UpgradeOps, tables: list[_Compared]) -> None:
    if backend_of(context.dialect).commits_ddl:
        refuse_unfinished(context.migration_context)
    install_render_item(context)
    history = History(context.migration_context)
    _refuse_possible_renames(history, tables)
    existing = {
        model: stored for _, stored, model in tables if stored is not None and model is not None
    }
    upgrade.ops = [
        operation
        for operation in upgrade.ops
        if getattr(operation, "table_name", None) != JOURNAL_TABLE
        and keep_integer_columns(operation, existing)
    ]
    records: list[Directive] = []
    online: list[Directive] = []
    last: list[Directive] = []
    obstacles: list[Obstacle] = []
    after_parents: list[Any] = []
    touches_encrypted = False
    for changes, stored, model in tables:
        if model is None:
            continue
        refuse_misplaced_stages(model, stored, history.of(model.name, model.schema))
        staged = staged_names(model)
        changes.ops = [op for op in changes.ops if not is_about(op, staged)]
        changes.ops = [op for op in changes.ops if keep_integer_columns(op, existing)]
        added = (column for column in model.c if stored is None or column.name not in stored.c)
        obstacles += lost_collations(added, context.dialect)
        obstacles += _partly_translated(context, model)
        if stored is None:
            touches_encrypted |= bool(Layout.of(model).types)
            revised = _for_new_table(model, changes)
        else:
            inheritance = Inheritance(context, history, existing, model)
            changes.ops, dependent = inheritance.own_operations(changes.ops)
            after_parents += grouped(model, dependent)
            # Without begin(), a batch that rebuilds a SQLite table would lose its CHECKs.
            rebuilds = any(not isinstance(op, _KEEP_THE_TABLE) for op in changes.ops)
            touches_encrypted |= rebuilds and bool(Layout.of(model).types)
            past = history.of(stored.name, stored.schema)
            nonces = fill_added_nonces(model, changes.ops)
            diff = TableDiff(
                context, stored, model, past, changes.ops, {*inheritance.columns, *staged}
            )
            planned, in_the_way = plan_table(diff)
            revised = [*(planned or [changes] * bool(changes.ops)), *nonces]
            records += diff.record_ops
            online += diff.online_ops
            last += diff.last_ops
            obstacles += [*in_the_way, *inheritance.obstacles()]
        place = upgrade.ops.index(changes) if changes in upgrade.ops else len(upgrade.ops)
        upgrade.ops[place : place + 1] = revised
    upgrade.ops += after_parents
    refuse(obstacles)

    if all(operation in records for operation in upgrade.ops):
        upgrade.ops = []
    ours = [operation for operation in upgrade.ops if isinstance(operation, (Batch, Directive))]
    if (ours or touches_encrypted) and not all(map(_is_repeatable, upgrade.ops)):
        upgrade.ops = [Directive(Call("begin"), None), *upgrade.ops, Directive(None, Call("begin"))]
    upgrade.ops = [*online, *upgrade.ops, *last]
    # A downgrade runs backwards, and has to refuse before it changes anything.
    upgrade.ops.sort(key=lambda op: isinstance(getattr(op, "backward", None), Refusal))


def _partly_translated(context: AutogenContext, model: Table) -> list[Obstacle]:
    """Alembic reads the columns through `schema_translate_map`, but not the tables or indexes."""
    default = context.dialect.default_schema_name
    actual = translated(context.connection, model.schema) or default
    if actual == (model.schema or default) or not Layout.of(model).types:
        return []
    problem = "Alembic follows it only in part, so this comparison may be wrong"
    hint = "compare without the map, with one schema as the connection's default"
    return [Obstacle("schema_translate_map", problem, hint, stops=False)]


def _is_repeatable(operation: Any) -> bool:
    call = getattr(operation, "forward", None)
    if not isinstance(call, Call):
        return False
    return call.function in _REPEATABLE or (call.function == "add_index" and call.args[1].standby)


def _for_new_table(model: Table, changes: ops.ModifyTableOps) -> list[Any]:
    """Returns what follows `create_table`, which itself makes each column's own indexes."""
    layout = Layout.of(model)
    options: dict[str, Any] = {"fill": False} | ({"schema": model.schema} if model.schema else {})
    compounds = [
        Directive(
            Call("add_index", [model.name, index], {"on": layout.members(index)} | options), None
        )
        for index in layout.indexes.values()
        if index.is_compound
    ]
    own = {index_name(model.name, index) for index in layout.indexes.values()}
    changes.ops = [op for op in changes.ops if getattr(op, "index_name", None) not in own]
    late = [
        creation(constraint)
        for constraint in model.constraints
        if isinstance(constraint, UniqueConstraint)
        and not all(map(declared_name, constraint.columns))
    ]
    return [*compounds, *[changes] * bool(changes.ops), *grouped(model, late)]


def _refuse_possible_renames(history: History, tables: list[_Compared]) -> None:
    dropped = [stored for _, stored, model in tables if stored is not None and model is None]
    created = [model for _, stored, model in tables if model is not None and stored is None]
    for old, new in ((old, new) for old in dropped for new in created):
        protected = {*history.of(old.name, old.schema).layout.types, *Layout.of(new).types}
        shared = protected & {c.name for c in old.c} & {c.name for c in new.c}
        pins = (type_.key_name for type_ in Layout.of(new).types.values())
        if shared or any(pin and pin[0] == old.name for pin in pins):
            raise SchemaError(
                f"dropping {old.name} and creating {new.name} would lose its rows. If that is a"
                f" rename, first apply a revision with searchcrypt.rename_table({old.name!r},"
                f" new_name={new.name!r}); if not, drop and create in two revisions"
            )


def before_comparing(context: AutogenContext) -> None:
    for table in context.table_key_to_table.values():
        hide_unique_keys(table)


def after_comparing(context: AutogenContext) -> None:
    for table in context.table_key_to_table.values():
        show_unique_keys(table)


def keep_ciphertext_checks(changes: ops.ModifyTableOps) -> None:
    """Removes the drops of ciphertext CHECKs that Alembic's optional comparison generates."""
    changes.ops = [operation for operation in changes.ops if not _drops_check(operation)]


def _drops_check(operation: ops.MigrateOperation) -> bool:
    if not isinstance(operation, ops.DropConstraintOp) or operation.constraint_type != "check":
        return False
    return is_ciphertext_check(getattr(operation.to_constraint(), "sqltext", ""))
