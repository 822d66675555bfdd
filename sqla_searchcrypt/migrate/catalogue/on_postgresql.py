"""What depends on a column in PostgreSQL: all that pg_depend knows, and the bodies of routines."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from sqlalchemy import Connection, Table, text

from sqla_searchcrypt.migrate.catalogue import postgresql_queries as queries
from sqla_searchcrypt.migrate.catalogue.dependent import (
    CHANGE_IT,
    CHECK,
    DO_WITHOUT,
    REWRITE_IT,
    SETTING,
    Dependent,
)
from sqla_searchcrypt.migrate.catalogue.postgresql_constraints import constraint_or_index
from sqla_searchcrypt.rows.sql_words import mentions, program_words, uses, words_of

_REWRITABLE = ("view", "materialized view", "rule", "trigger", "policy", "function", "procedure")


def _ask(connection: Connection, table: Table, query: str, **parameters: Any) -> Sequence[Any]:
    where = {"table": table.name, "schema": table.schema}
    return connection.execute(text(queries.FAMILY + query), where | parameters).all()


def grants(connection: Connection, table: Table, column: str) -> list[str]:
    """The statements that give again the rights that were granted on this column alone."""
    return [sql for (sql,) in _ask(connection, table, queries.GRANTS, column=column)]


def base_type(connection: Connection, table: Table, domain: str) -> str:
    """Returns the SQL of the type under a domain, which reflection does not give in full."""
    return str(_ask(connection, table, queries.BASE_TYPE, type=domain)[0][0])


def ancestors(connection: Connection, table: Table) -> Sequence[Any]:
    """Returns the name and schema of each table that this one inherits from, the topmost first."""
    return _ask(connection, table, queries.ANCESTORS)


def copied_from_parent(connection: Connection, table: Table) -> list[str] | None:
    """Names a partition's copies of its parent's indexes and constraints. None if it is none."""
    found = _ask(connection, table, queries.COPIES)
    return list(found[0][0]) if found else None


def dependents(connection: Connection, table: Table, names: Sequence[str]) -> Iterator[Dependent]:
    ask = partial(_ask, connection, table)
    triggers, partition_keys = ask(queries.TRIGGERS), ask(queries.PARTITION_KEYS)
    routines = ask(queries.ROUTINES)
    for column in names:
        for row in ask(queries.CONSTRAINTS_AND_INDEXES, column=column):
            yield constraint_or_index(row, column)
        for kind, name in ask(queries.OTHER_DEPENDENTS, column=column):
            yield Dependent(kind, name, column, REWRITE_IT if kind in _REWRITABLE else DO_WITHOUT)
        for (trait,) in ask(queries.TRAITS, column=column):
            yield Dependent("column", column, column, CHANGE_IT, problem=f"it {trait}")
        for check, domain in ask(queries.DOMAIN_CHECKS, column=column):
            problem = f"the {CHECK} {check} of the domain {domain} will no longer apply to it"
            hint = "have the application check it"
            yield Dependent("domain", domain, column, hint, problem=problem, stops=False)
        if settings := tuple(sql for (sql,) in ask(queries.SETTINGS, column=column)):
            yield Dependent(SETTING, "", column, stops=False, statements=settings)
        if any(mentions(words_of(key, "postgresql"), column) for (key,) in partition_keys):
            yield Dependent("partition key", "", column, CHANGE_IT)
        for name, arguments, body in triggers:
            words = program_words(body, "postgresql")
            if mentions(words, column) or column in arguments.split("\\000"):
                yield Dependent("trigger", name, column, by_name=True)
            elif "OLD.*" in body.upper() or "NEW.*" in body.upper():
                problem = f"the trigger {name} passes on whole rows, whose columns will change"
                way_out = "see that what takes them suits the new columns and their order"
                yield Dependent("trigger", name, column, way_out, problem=problem, stops=False)
        for kind, name, source in routines:
            if uses(program_words(source, "postgresql"), table.name, column):
                yield Dependent(kind, name, column, by_name=True)
