"""Compares a table in the database with what its model declares."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import (
    Connection,
    Index,
    Inspector,
    Integer,
    String,
    UniqueConstraint,
    inspect,
)
from sqlalchemy.types import NullType

from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import fingerprint_in, tree_name
from sqla_searchcrypt.maintenance.findings import Problem, counted
from sqla_searchcrypt.maintenance.inventory import Protected
from sqla_searchcrypt.maintenance.recognition import is_binary, siblings_among
from sqla_searchcrypt.rows import both_ends
from sqla_searchcrypt.rows.backends import backend_of
from sqla_searchcrypt.sql.types.id_pairs import nonced_ids

HIDDEN_ROWS = "row security may hide rows from this user; connect as one that bypasses it"
# A migration that is generated from outdated models, or for another database, would drop things.
_MIGRATE = (
    "if the URL and the models are the right ones, run `alembic upgrade head`, and generate a"
    " migration if that is not enough"
)


@dataclass(frozen=True)
class Drift:
    """The differences, and the part of the model that the database does have."""

    problems: list[Problem]
    intact: Protected


def find_drift(connection: Connection, model: Protected) -> Drift:
    inspector, table = inspect(connection), model.table
    schema = connection.schema_for_object(table)
    if not inspector.has_table(table.name, schema):
        missing = Problem(model.name, f"the table does not exist; {_MIGRATE}", SchemaError)
        return Drift([missing], replace(model, fields=[], indexes=[], ids={}))
    types = {c["name"]: c["type"] for c in inspector.get_columns(table.name, schema)}
    problems = _hidden_rows(connection, model, schema)
    if backend_of(connection).is_view(table.name, schema):
        # Its B-trees and constraints are those of the tables below it.
        faults = _column_faults(model, types, "have the view select the stored column as it is")
    else:
        trees = _trees(connection, inspector, table.name, schema)
        faults = _tree_faults(model, trees) | _column_faults(model, types, _MIGRATE)
        problems += _undeclared_siblings(model, trees)
        problems += _missing_uniqueness(model, inspector, schema, trees)
    problems[:0] = (Problem(model.label(name), why, SchemaError) for name, why in faults.items())
    ids = {name: found for name, found in model.ids.items() if name not in faults}
    warn_of_weak_nonces(connection, replace(model, ids=ids))
    fields = [field for field in model.fields if field.column not in faults]
    indexes = [i for i in model.indexes if i.column not in faults and set(i.fields) <= set(fields)]
    return Drift(problems, replace(model, fields=fields, indexes=indexes))


def _trees(
    connection: Connection, inspector: Inspector, table: str, schema: str | None
) -> list[Any]:
    """Reflects the indexes, and names a partition's copies of B-trees as its model does."""
    trees = {tree["name"]: dict(tree) for tree in inspector.get_indexes(table, schema)}
    for name, original, parent in backend_of(connection).inherited_indexes(table, schema):
        tree: Any = trees.get(name)
        for sibling in tree["column_names"] if tree else ():
            if digest := fingerprint_in(original, parent, str(sibling)):
                tree["name"] = tree_name(table, sibling, digest)
    return list(trees.values())


def _column_faults(model: Protected, types: dict[str, Any], hint: str) -> dict[str, str]:
    is_text = {field.column: field.backend.is_text for field in model.fields}
    is_text |= {index.column: index.is_text for index in model.indexes}
    faults = {}
    for field in model.fields:
        for name in (name for name in field.row_columns if name not in types):
            faults[field.column] = f"it is bound to {name}, which does not exist"
    for name in (*model.ids, *is_text):
        type_ = types.get(name)
        if type_ is None:
            faults[name] = f"the column does not exist; {hint}"
        elif isinstance(type_, NullType):
            continue  # SQLite knows no type for an expression in a view.
        elif name in model.ids:
            if isinstance(type_, Integer) == model.ids[name].stores_uuid:
                faults[name] = (
                    f"the column is {type_.__visit_name__}, unlike its scheme's ids; declare the"
                    " scheme that the rows were made with, since only uuid7 stores UUIDs"
                )
        elif not (isinstance(type_, String) if is_text[name] else is_binary(type_)):
            wanted = "text" if is_text[name] else "binary"
            faults[name] = (
                f"the column is {type_.__visit_name__}, and its backend needs {wanted}; {hint}"
            )
    return faults


def _tree_faults(model: Protected, trees: list[Any]) -> dict[str, str]:
    unique = {tree["name"]: bool(tree["unique"]) for tree in trees}
    faults = {}
    for tree in model.table.indexes:
        if (sibling := tree.info.get("searchcrypt_sibling")) is None:
            continue
        if tree.name not in unique:
            faults[sibling] = (
                f"the B-tree {tree.name} does not exist, so the index was built with other"
                f" settings or was never finished; {_MIGRATE}"
            )
        elif unique[tree.name] != bool(tree.unique):
            faults[sibling] = (
                f"the B-tree {tree.name} must {'' if tree.unique else 'not '}be unique; {_MIGRATE}"
            )
    return faults


def _undeclared_siblings(model: Protected, trees: list[Any]) -> list[Problem]:
    declared = {column.name for column in model.table.c}
    message = (
        "no index of the model fills this sibling; declare its index, or once no running release"
        " declares it, generate a migration that drops it"
    )
    return [
        Problem(model.label(name), message, SchemaError, urgent=False)
        for name in siblings_among(model.table.name, trees)
        if name not in declared
    ]


def _hidden_rows(connection: Connection, model: Protected, schema: str | None) -> list[Problem]:
    """Reports row security, under which a check of the visible rows would pass for the table's."""
    if not backend_of(connection).may_hide_rows(model.table.name, schema):
        return []
    return [Problem(model.name, HIDDEN_ROWS, SchemaError, urgent=False)]


def _missing_uniqueness(
    model: Protected, inspector: Inspector, schema: str | None, trees: list[Any]
) -> list[Problem]:
    """Reports the application's unique constraints on siblings that the database lacks."""
    declared = [
        {column.name for column in item.columns}
        for item in (*model.table.indexes, *model.table.constraints)
        if (isinstance(item, UniqueConstraint) or (isinstance(item, Index) and item.unique))
        and "searchcrypt_sibling" not in item.info
        and any(map(terms_of, item.columns))
    ]
    if not declared:
        return []
    enforcing = [tree for tree in trees if tree["unique"]]
    enforcing += inspector.get_unique_constraints(model.table.name, schema)
    enforced = [set(item["column_names"]) for item in enforcing]
    return [
        Problem(
            model.name,
            f"nothing keeps ({', '.join(sorted(columns))}) unique; {_MIGRATE}",
            SchemaError,
            urgent=False,
        )
        for columns in declared
        # An Inspector lists an expression as None, whichever columns it reads.
        if not any(
            found == columns or (None in found and found - {None} <= columns) for found in enforced
        )
    ]


# A migration leaves them in the oldest rows, and another program in the newest.
_SAMPLE = 2000

_log = logging.getLogger(__name__)


def warn_of_weak_nonces(connection: Connection, model: Protected) -> None:
    """Warns of nonces that are not random. It is no error, since the UUIDs may be published."""
    table = model.table
    for column in table.c if table.primary_key else ():
        if column.name not in model.ids or not (ids := nonced_ids(column)):
            continue
        sample = both_ends(connection, table, reads=[column.name], rows=_SAMPLE).rows
        weak = sum(rows for (nonce,), rows in Counter(sample).items() if rows > 1 or not nonce)
        if weak:
            schema = f", schema={table.schema!r}" if table.schema else ""
            _log.warning(
                "%s: the nonce is NULL, 0 or shared in at least %s, so their UUIDs %s; a revision"
                " with searchcrypt.fill_nonces(%r, %r%s) gives them new UUIDs",
                model.label(column.name),
                counted(weak, "row"),
                f"are missing or {'show their ids' if ids.scheme == 'uuid8' else 'not random'}",
                table.name,
                column.name,
                schema,
            )
