"""The operations that take one existing table from what it was to what the model declares."""

from __future__ import annotations

import re
from typing import Any

from alembic.autogenerate.api import AutogenContext
from alembic.operations import ops
from sqlalchemy import NUMERIC, Column, Table
from sqlalchemy.types import NullType

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.copied_field import CopiedField
from sqla_searchcrypt.indexes.fingerprints import fingerprint, index_name
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate.autogenerate.declarations import plain_type_of
from sqla_searchcrypt.migrate.autogenerate.directives import (
    Call,
    Declared,
    Directive,
    Refusal,
    Value,
)
from sqla_searchcrypt.migrate.autogenerate.held_values import conversions
from sqla_searchcrypt.migrate.autogenerate.lost_rules import no_longer_enforced, unfit_in_model
from sqla_searchcrypt.migrate.autogenerate.moved_constraints import (
    bridged,
    grouped,
    moved_uniques,
    split,
)
from sqla_searchcrypt.migrate.autogenerate.origins import Origins, could_store
from sqla_searchcrypt.migrate.autogenerate.plain_columns import (
    escape_default,
    unreflected_definition,
)
from sqla_searchcrypt.migrate.autogenerate.rehanging import Rehanging
from sqla_searchcrypt.migrate.bindings import refuse_breaking_bindings
from sqla_searchcrypt.migrate.catalogue.dependent import Dependent
from sqla_searchcrypt.migrate.defaults import constant_default
from sqla_searchcrypt.migrate.dependents import obstacles_to_filling
from sqla_searchcrypt.migrate.finders import obstacles_in
from sqla_searchcrypt.migrate.history import Past
from sqla_searchcrypt.migrate.layout import Layout, attached, format_of, member_names
from sqla_searchcrypt.migrate.obstacles import Obstacle, Replacement, Survey
from sqla_searchcrypt.migrate.reflected import trees
from sqla_searchcrypt.sql.building.storage import MYSQL

_UNDOING = {
    "add_column": "drop_column",
    "add_index": "drop_index",
    "encrypt_column": "decrypt_column",
    "reencrypt_column": "reencrypt_column",
}
_UNDOING |= {undo: do for do, undo in _UNDOING.items()}


class TableChange:
    """`stock` holds Alembic's own operations. Those on encrypted columns and siblings give way."""

    def __init__(
        self, context: AutogenContext, stored: Table, model: Table, past: Past, stock: list[Any]
    ) -> None:
        self._context, self._stored, self._model = context, stored, model
        assert context.connection is not None
        self._connection = context.connection
        self._past, self._stock = past, stock
        self._columns = {column.name: column for column in model.c}
        self._added = {op.column.name for op in stock if isinstance(op, ops.AddColumnOp)}
        self._dropped = {op.column_name for op in stock if isinstance(op, ops.DropColumnOp)}
        self._origins = Origins(context.connection, stored, past, stock)
        self._trees = trees(stored)
        self._new = self._compared(Layout.of(model))
        self._old = self._compared(past.layout, only_stored=True)

        self._stored_names = {column.name: column.name for column in stored.c}
        """For each column's name after any rename, its name in the database now."""
        self._gone: set[str] = set()
        """The database's columns that are dropped, renamed or replaced here."""
        self._made: set[str] = set()
        """The model's columns that come of the operations here."""
        self._converted: set[str] = set()

        self._first: list[Any] = []
        self._middle: list[Any] = []
        self._last: list[Any] = []
        self._replacements: list[Replacement] = []
        self._defined: set[str] = set()
        self._rehanging: Rehanging | None = None
        self.records: list[Directive] = []
        """These only put in writing what a B-tree's name already proves."""
        self.online: list[Directive] = []
        """These need nothing else of the revision, so they can run before it locks the table."""

    def _compared(self, layout: Layout, only_stored: bool = False) -> Layout:
        """Without the columns that env.py's filters leave out."""

        def counts(name: str) -> bool:
            stored, column = self._stored.c.get(name), self._columns.get(name)
            if stored is None:
                return not only_stored and name in self._added
            if column is None:
                return name in self._dropped
            return self._context.run_object_filters(column, name, "column", False, stored)

        types = {name: type_ for name, type_ in layout.types.items() if counts(name)}
        indexes = {
            sibling: index
            for sibling, index in layout.indexes.items()
            if counts(sibling) and set(member_names(index)) <= set(types)
        }
        return Layout(layout.table, types, indexes)

    def operations(self) -> list[Any]:
        """Empty if Alembic's own will do as they are."""
        self._check_history()
        self._adopt_unrecorded_columns()
        self._adopt_copied_keys()
        refuse_breaking_bindings(self._old, self._new, self._dropped, self._stock)
        self._rename()
        self._refuse_possible_renames()
        self._change_columns()
        self._change_indexes()
        self._drop_copied_plaintext()
        is_mysql = self._context.dialect.name in MYSQL
        moved = moved_uniques(self._stock, self._stored, self._gone)
        if not (self._first or self._middle or self._last or moved):
            altered = (op.column_name for op in self._stock if isinstance(op, ops.AlterColumnOp))
            return (
                []
                if set(self._new.types).isdisjoint(altered)
                else grouped(self._model, self._stock)
            )
        removals, others, creations = split([op for op in self._stock if not self._is_ours(op)])
        rehanging = Rehanging(self._connection, self._model, self._gone, self._made, self._defined)
        self._rehanging = rehanging
        removals, creations = rehanging.around(removals, creations)
        if is_mysql:
            removals, creations = bridged(moved, removals, creations)
        fills = [op for op in self._last if op.forward and op.forward.function == "fill_index"]
        return [
            *grouped(self._model, removals),
            *rehanging.unusual_removals(),
            *self._first,
            *grouped(self._model, others),
            *self._middle,
            *(op for op in self._last if op not in fills),
            *grouped(self._model, creations),
            *fills,
        ]

    def obstacles(self) -> list[Obstacle]:
        """To the operations that `operations` has returned."""
        if self._rehanging is None:
            return []
        survey = Survey(self._connection, self._stored, self._replacements, False, self._goes_first)
        encrypted = (self._converted & set(self._new.types)) - set(self._old.types)
        calls = (operation.forward for operation in self._last)
        fills = any(
            isinstance(call, Call) and call.function == "add_index" and not call.args[1].standby
            for call in calls
        )
        return [
            *obstacles_in(survey),
            *(obstacles_to_filling(self._connection, self._stored) if fills else ()),
            *unfit_in_model(self._model, encrypted),
            *no_longer_enforced(self._model, encrypted, self._rehanging),
        ]

    def _goes_first(self, dependent: Dependent) -> bool:
        if dependent.kind == "generated column":
            return dependent.name in self._dropped
        dropped = (op for op in self._stock if isinstance(op, ops.DropConstraintOp))
        is_dropped = not dependent.owner and any(
            o.constraint_name == dependent.name for o in dropped
        )
        return dependent.is_movable or is_dropped

    def _is_ours(self, operation: Any) -> bool:
        if isinstance(operation, ops.AddColumnOp):
            return operation.column.name in self._made
        if isinstance(operation, (ops.DropColumnOp, ops.AlterColumnOp)):
            return operation.column_name in self._gone
        if isinstance(operation, (ops.CreateIndexOp, ops.DropIndexOp)):
            own = {tree.name for name, (tree, _) in self._trees.items() if name in self._gone}
            made = (index for name, index in self._new.indexes.items() if name in self._made)
            return operation.index_name in own | {index_name(self._model.name, i) for i in made}
        return False

    # Spelling

    def _call(self, function: str, *args: Any, **keywords: Any) -> Call:
        schema = {"schema": self._model.schema} if self._model.schema else {}
        return Call(function, [self._model.name, *args], keywords | schema)

    def _both_ways(self, function: str, subject: Any, **keywords: Any) -> Directive:
        undo = self._call(_UNDOING[function], subject, **keywords)
        return Directive(self._call(function, subject, **keywords), undo)

    def _before(self, name: str) -> Declared | Column[Any]:
        return _spelled(self._old, name, self._stored.c[self._stored_names[name]])

    def _after(self, name: str) -> Declared | Column[Any]:
        return _spelled(self._new, name, self._columns[name])

    # What was there

    def _check_history(self) -> None:
        for name, type_ in self._old.types.items():
            stored = self._stored.c[name]
            if not could_store(stored, is_text=type_.is_text):
                raise SchemaError(
                    f"{stored}: the revisions made this an encrypted column, but its type in the"
                    " database is another; bring the database in line with them first"
                )
        kept = set(self._stored_names) & set(self._columns)
        self._origins.refuse_as_plain(kept - {*self._old.types, *self._new.types})

    def _adopt_unrecorded_columns(self) -> None:
        """The script checks every row when it runs, so a mistake here cannot pass quietly."""
        for name, type_ in self._new.types.items():
            if name in self._old.types or name in self._added or not self._origins.is_unknown(name):
                continue
            encrypted = self._origins.looks_encrypted(name)
            if not could_store(self._stored.c[name], is_text=type_.is_text):
                if encrypted:
                    raise self._origins.unrecorded(name)
            elif encrypted is not False:
                self._old.types[name] = type_
                record = Directive(self._call("declare_column", name, type_), None)
                self._first.append(record)
                indexes = (i for i in self._new.indexes.values() if name in member_names(i))
                if self._context.migration_context.script is None or any(
                    map(self._is_built, indexes)
                ):
                    self.records.append(record)

    def _adopt_copied_keys(self) -> None:
        """A trigger has always stored its original's cells here, whatever the revisions said."""
        for name in sorted(self._old.types.keys() & self._new.types.keys()):
            before, after = self._old.field_of(name), self._new.field_of(name)
            if isinstance(after, CopiedField) and before.key_name == after.own.key_name:
                self._old.types[name] = type_ = self._new.types[name]
                self._first.append(Directive(self._call("declare_column", name, type_), None))

    def _is_built(self, index: Terms) -> bool:
        tree = self._trees.get(self._stored_names.get(index.column, ""))
        return tree is not None and tree[1] == fingerprint(index)

    # Renames

    def _rename(self) -> None:
        """A new column that pins the keys of a dropped one is that column."""
        vanished = {
            self._old.field_of(n).key_name: n for n in self._old.types if n in self._dropped
        }
        for name in sorted(self._added & set(self._new.types)):
            old_name = vanished.pop(self._new.field_of(name).key_name, None)
            if old_name is None:
                continue
            before, old = self._before(old_name), self._old
            self._old = old.renamed(old.table, {old_name: name}, siblings_follow=True)
            pairs = [(old_name, name), *zip(old.indexes, self._old.indexes, strict=True)]
            for was, becomes in (pair for pair in pairs if pair[0] != pair[1]):
                self._stored_names[becomes] = self._stored_names.pop(was)
                self._dropped.discard(was)
                self._added.discard(becomes)
                self._gone.add(was)
                self._made.add(becomes)
            forward = self._call("rename_column", before, new_name=name)
            undo = self._call("rename_column", self._before(name), new_name=old_name)
            self._first.append(Directive(forward, undo))
            self._restate(self._stored.c[old_name], self._columns[name])

    def _restate(self, stored: Column[Any], column: Column[Any]) -> None:
        """Alembic has not compared the two, since their names differ."""
        comments = self._context.dialect.supports_comments and stored.comment != column.comment
        change = ops.AlterColumnOp(
            self._model.name,
            column.name,
            schema=self._model.schema,
            existing_type=stored.type,
            existing_nullable=stored.nullable,
            existing_comment=stored.comment,
            modify_nullable=None if stored.nullable == column.nullable else column.nullable,
            modify_comment=column.comment if comments else False,
        )
        if change.has_changes():
            self._stock.append(change)

    def _refuse_possible_renames(self) -> None:
        siblings = {*self._trees, *self._old.indexes, *self._new.indexes}
        dropped = sorted(self._dropped - siblings - set(self._past.copies))
        for old, new in ((o, n) for o in dropped for n in sorted(self._added - siblings)):
            if old in self._old.types:
                way = f"declare {new} with key_name={self._old.field_of(old).key_name!r}"
            elif new in self._new.types or (
                self._origins.is_unknown(old) and self._origins.looks_encrypted(old)
            ):
                way = "rename it in a revision of its own first"
            else:
                continue
            raise SchemaError(
                f"{self._model.name}: dropping {old} and adding {new} would lose the values of"
                f" {old}. If that is a rename, {way}; if not, drop and add in two revisions"
            )

    # Columns

    def _change_columns(self) -> None:
        old, new = self._old.types, self._new.types
        # A column that cells are to be bound to is decrypted before they are.
        bound = {name for type_ in new.values() for name in type_.bind_to}
        for name in sorted({**new, **old}, key=lambda name: name not in bound):
            if name in self._added:
                self._add(name)
                self._replace(name, made=True)
            elif name in self._dropped:
                self._middle.append(self._both_ways("drop_column", self._before(name)))
                self._replace(name, made=False)
                gone = attached(self._model.name, Column(name, old[name]))
                self._replacements.append(Replacement(gone, None))
            elif name not in old:
                self._refuse_foreign(name)
                self._convert("encrypt_column", name)
            elif name not in new:
                self._convert("decrypt_column", name)
            elif format_of(old[name]) != format_of(new[name]):
                self._convert("reencrypt_column", name)
            elif _limits(old[name]) != _limits(new[name]):
                forward, undo = (self._call("declare_column", name, t[name]) for t in (new, old))
                self._middle.append(Directive(forward, undo))

    def _add(self, name: str) -> None:
        fill = constant_default(self._columns[name], self._context.dialect)
        add = self._call(
            "add_column", self._after(name), **({} if fill is None else {"fill": Value(fill)})
        )
        self._middle.append(Directive(add, self._call("drop_column", self._after(name))))

    def _refuse_foreign(self, name: str) -> None:
        if name in self._past.foreign:
            raise SchemaError(
                f"{self._stored.c[name]} holds SQLAlchemy-Utils' ciphertexts; write a revision that"
                " gives searchcrypt.encrypt_column() the old type in existing=, as"
                " docs/migrations.md shows"
            )

    def _convert(self, function: str, name: str) -> None:
        before, after = self._before(name), self._after(name)
        extra = {}
        if isinstance(before, Column):
            escape_default(before)
            if definition := unreflected_definition(self._connection, before):
                extra["definition"] = definition
                self._defined.add(name)
                if isinstance(before.type, NullType):  # a script has no way to spell that
                    before.type = plain_type_of(self._new.types[name])
            holds_bytes = self._new.field_of(name).codec.kind == "bytes"
            if holds_bytes and isinstance(before.type, NUMERIC):  # as SQLite reflects BINARY
                before.type = plain_type_of(self._new.types[name])
        forward, backward = conversions(before, after, self._context)
        do = self._call(function, after, existing=before, **extra, **forward)
        undo = self._call(_UNDOING[function], before, existing=after, **extra, **backward)
        self._middle.append(Directive(do, undo))
        self._replace(name, made=True)
        old = self._stored.c[self._stored_names[name]]
        if name in self._old.types:
            old = attached(self._model.name, Column(old.name, self._old.types[name]))
        self._replacements.append(Replacement(old, self._columns[name]))

    def _replace(self, name: str, *, made: bool) -> None:
        """Notes that an operation deals with this column and with its own indexes."""
        self._converted.add(name)
        before = [name, *(index.column for index in self._old.own_indexes(name))]
        self._gone.update(self._stored_names[n] for n in before if n in self._stored_names)
        if made:
            self._made.update([name, *(index.column for index in self._new.own_indexes(name))])

    def _drop_copied_plaintext(self) -> None:
        for source, target in self._past.copies.items():
            if source in self._dropped - self._converted and target in self._new.types:
                stored = self._stored.c[source]
                if options := sorted(self._past.copy_options.get(source, ())):
                    raise SchemaError(
                        f"{stored} was copied with {'= and '.join(options)}=, which a generated"
                        " script would lack; write a revision that gives the same to"
                        f" searchcrypt.drop_plaintext({self._model.name!r}, source={source!r},"
                        f" target={target!r})"
                    )
                restored = _as_added_again(stored, self._context.dialect.name)
                drop = self._call("drop_plaintext", source=source, target=target)
                # In the downgrade, which runs backwards, the column comes before its values.
                self._middle += [
                    Directive(None, self._call("copy_column", source=target, target=source)),
                    Directive(drop, self._call("add_column", restored)),
                ]
                self._gone.add(source)
                self._replacements.append(Replacement(stored, None))

    # Indexes

    def _change_indexes(self) -> None:
        removals: list[Any] = []
        for sibling, index in self._old.indexes.items():
            if not self._goes_with_its_column(index) and not self._stays(sibling):
                removals.append(self._both_ways("drop_index", index, on=self._old.members(index)))
                self._gone.add(self._stored_names[sibling])
        recorded = {self._stored_names[sibling] for sibling in self._old.indexes}
        for sibling in sorted(set(self._trees) - recorded):
            if (sibling in self._dropped or sibling in self._new.indexes) and not self._stays(
                sibling
            ):
                removals += self._drop_unrecorded(sibling)
        self._first += removals

        for sibling, index in self._new.indexes.items():
            if self._goes_with_its_column(index):
                continue
            on, old = self._new.members(index), self._old.indexes.get(sibling)
            fill = Directive(self._call("fill_index", index, on=on), None)
            if self._stays(sibling):
                if old is None:
                    self.records.append(fill)
                    self._last.append(fill)
                elif old.standby and not index.standby:
                    is_renamed = not self._made.isdisjoint([sibling, *member_names(index)])
                    (self._last if is_renamed else self.online).append(fill)
            elif sibling in self._added or self._stored_names[sibling] in self._gone:
                self._last.append(self._both_ways("add_index", index, on=on))
                self._made.add(sibling)
            else:
                self._last.append(fill)  # a sibling that another program made

    def _goes_with_its_column(self, index: Terms) -> bool:
        return not index.is_compound and index.fields[0].column in self._converted

    def _stays(self, sibling: str) -> bool:
        index = self._new.indexes.get(sibling)
        return bool(
            index and self._is_built(index) and self._converted.isdisjoint(member_names(index))
        )

    def _drop_unrecorded(self, sibling: str) -> list[Any]:
        stored = self._stored.c[sibling]
        self._gone.add(sibling)
        reason = f"no revision gives the old settings of {stored}: write their add_index() here"
        self._last.append(Directive(None, Refusal(reason)))
        return grouped(
            self._model,
            [
                ops.DropIndexOp.from_index(self._trees[sibling][0]),
                ops.DropColumnOp.from_column_and_tablename(
                    stored.table.schema, stored.table.name, stored
                ),
            ],
        )


def _spelled(layout: Layout, name: str, column: Column[Any]) -> Declared | Column[Any]:
    if name not in layout.types:
        return column
    return Declared(
        name, layout.types[name], layout.own_indexes(name), column.nullable, column.comment
    )


def _as_added_again(stored: Column[Any], dialect: str) -> Column[Any]:
    default = getattr(stored.server_default, "arg", None)
    if dialect == "sqlite" and re.match(r"CURRENT_|\w*\(", str(default), re.IGNORECASE):
        default = None  # SQLite adds no column whose default is not a constant
    return Column(
        stored.name, stored.type, server_default=default, comment=stored.comment, nullable=True
    )


def _limits(type_: Encrypted) -> list[Any]:
    """What else decides which values the column takes, and how they come back."""
    plain = plain_type_of(type_)
    plain = getattr(plain, "item_type", plain)
    if labels := getattr(plain, "enums", None):
        return sorted(labels)
    limits = [getattr(plain, n, None) for n in ("length", "precision", "asdecimal", "as_uuid")]
    return [*limits, type_.searchable.field.codec.unsigned]
