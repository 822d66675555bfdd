"""Checks that the keys, the schema and the rows agree with the models."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sqlalchemy import (
    BooleanClauseList,
    ColumnElement,
    Connection,
    Engine,
    Table,
    and_,
    or_,
    select,
)
from sqlalchemy.sql import operators

from sqla_searchcrypt.errors import InvalidValue, KeyUnavailable, SchemaError, SearchCryptError
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.keys import Keyring, active_keyring
from sqla_searchcrypt.keys.active import configured_keyring
from sqla_searchcrypt.maintenance.contents import Contents, repair_terms
from sqla_searchcrypt.maintenance.drift import find_drift
from sqla_searchcrypt.maintenance.findings import Problem, counted
from sqla_searchcrypt.maintenance.inventory import Protected, protected_tables
from sqla_searchcrypt.maintenance.reading import stream
from sqla_searchcrypt.rows import Batch, Part, both_ends, scan
from sqla_searchcrypt.rows.backends import backend_of
from sqla_searchcrypt.rows.stored import Values, as_condition
from sqla_searchcrypt.store import table as store_table


@dataclass(frozen=True)
class Checked:
    """The problems of one table that remain, after any repairs."""

    rows: int
    problems: list[Problem]
    repaired: int = 0
    notes: Sequence[str] = ()


def check_database(
    bind: Engine | Connection, models: Any, *, sample: int = 100, where: Any = None
) -> None:
    """Raises unless the active keys and the database's schema fit `models`. Meant for start-up.

    `models` is a declarative base, a MetaData, a mapped class, a Table, or a list of these. It
    reads `sample` rows of each table, half with the lowest primary keys and half with the highest,
    and writes nothing. Under `tenant()`, `where` must select that tenant's rows. It is a condition
    or raw SQL. In a table that the condition is not about, rows under other keys are passed over.

    For example::

        check_database(engine, Base)
        await connection.run_sync(check_database, Base)  # from async code
    """
    if isinstance(bind, Engine):
        with bind.connect() as connection:
            return check_database(connection, models, sample=sample, where=where)
    if not isinstance(bind, Connection):
        raise InvalidValue(
            f"check_database takes an Engine or a Connection, not {type(bind).__name__};"
            " from async code, use `await connection.run_sync(check_database, models)`"
        )
    if sample < 1:
        raise InvalidValue("sample must be 1 or more")
    in_callers_transaction = bind.in_transaction()
    tables, where = protected_tables(models), as_condition(where)
    about = [model for model in tables if where is None or _is_about(where, model.table)]
    if not about:
        raise InvalidValue(
            "where= is about none of the encrypted tables; write it on their columns, such as"
            " Patient.clinic_id == 7"
        )
    try:
        checked = [
            check_table(bind, model, sample=sample, where=_part_about(where, model.table))
            if model in about
            else check_table(bind, model, sample=sample, allow_other_keys=True)
            for model in tables
        ]
    finally:
        if not in_callers_transaction:
            bind.rollback()
    if problems := [problem for table in checked for problem in table.problems if problem.urgent]:
        more = f" (and {counted(len(problems) - 1, 'more problem')})" if problems[1:] else ""
        raise problems[0].error(f"{problems[0]}{more}")
    return None


def _is_about(where: ColumnElement[Any], table: Table) -> bool:
    """Tells whether a condition is about a table. One that names none is about every table."""
    named = select(where).columns_clause_froms
    return not named or table in set(named)


def _part_about(where: Any, table: Table) -> Any:
    """Narrows a condition such as `or_(A.org == 7, B.org == 7)` to one table's own clauses."""
    if not isinstance(where, BooleanClauseList):
        return where
    if any(len(select(clause).columns_clause_froms) > 1 for clause in where.clauses):
        return where  # It joins the tables.
    own = [clause for clause in where.clauses if _is_about(clause, table)]
    return or_(*own) if where.operator is operators.or_ else and_(*own)


def check_table(
    connection: Connection,
    model: Protected,
    *,
    sample: int | None = None,
    where: Any = None,
    part: Part | None = None,
    repair: bool = False,
    allow_other_keys: bool = False,
) -> Checked:
    """Checks one table. Without `sample` it reads every row, and commits after each batch."""
    drift = find_drift(connection, model)
    problems = [*_absent_keys(model), *drift.problems]
    with_keys = [i for i in drift.intact.indexes if i.owner or i.key_id in _ring_of(i)]
    intact = replace(drift.intact, indexes=with_keys)
    if not intact.fields:
        return Checked(0, problems)
    contents, repaired = _read(connection, intact, sample, where, part), 0
    if repair and (indexes := contents.repairable()):
        done = repair_terms(connection, model.table, indexes, where=where, part=part)
        contents, repaired = _read(connection, intact, sample, where, part), done.written
        if done.refused:
            message = (
                f"{counted(done.refused, 'row')} would duplicate another in a unique index;"
                " the rows that are listed as having no term are one of each pair. Make the values"
                " differ, and repair again"
            )
            problems.append(Problem(model.name, message, SearchCryptError))
    problems += contents.problems(allow_other_keys)
    return Checked(contents.rows, problems, repaired, list(contents.notes()))


def misplaced_stores(connection: Connection, schemas: Sequence[str]) -> list[Problem]:
    """Finds a key store, or a copy of one, that a backup of this database would hold."""
    own = [name for name in (connection.dialect.default_schema_name, *schemas) if name]
    message = (
        "a key store is inside the application's database, whose backups therefore hold the keys"
        " that an erasure destroys; move it to a database of its own, and drop this table"
    )
    return [
        Problem(f"{found.schema}.{found.name}", message, SchemaError, urgent=False)
        for found in backend_of(connection).relations(own)
        if found.name == store_table.NAME
    ]


def _ring_of(index: Terms) -> Keyring:
    """Returns the ring of an index that has no owner. An owned column's ignores any tenant."""
    return configured_keyring() if index.fields[0].owner else active_keyring()


def _read(
    connection: Connection, model: Protected, sample: int | None, where: Any, part: Part | None
) -> Contents:
    contents = Contents(model)
    table, reads = model.table, contents.reads
    if not table.primary_key and part is None:

        def add(rows: list[Values]) -> None:
            contents.add(Batch([()] * len(rows), rows))

        stream(connection, table, reads, where, add, limit=sample)
        return contents
    if sample is not None:
        contents.add(both_ends(connection, table, reads=reads, rows=sample, where=where))
        return contents
    for batch in scan(
        connection, table, reads=reads, where=where, part=part, commit=True, progress="checking"
    ):
        contents.add(batch)
    return contents


def _absent_keys(model: Protected) -> list[Problem]:
    needs: dict[str, Callable[[], object]] = {
        index.column: partial(_ring_of(index).master, index.key_id)
        for index in model.indexes
        if not (index.outgoing or index.owner)
    }
    for name, ids in model.ids.items():
        needs[name] = partial(active_keyring().id_keys, ids.key_id, *ids.key_name)
    problems = []
    for column, need in needs.items():
        try:
            need()
        except KeyUnavailable as error:
            problems.append(Problem(model.label(column), str(error), KeyUnavailable))
    return problems
