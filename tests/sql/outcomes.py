"""Runs generated statements, and gives their outcomes in a form that both twins share."""

from uuid import UUID

from sqlalchemy import select
from sqlalchemy.orm import Session

from tests.support.contents import assert_terms_are_fresh

WRAPPINGS = ["counted", "as_subquery", "under_joined_load"]


def prepare(connection):
    if connection.dialect.name == "mysql" and not connection.dialect.is_mariadb:
        # Some of MySQL 9.6's plans for EXISTS in an outer join's ON repeat rows.
        connection.exec_driver_sql("SET optimizer_switch = 'semijoin=off'")


def _shared(twin, value):
    if isinstance(value, twin.Item):
        return value.n, value.mail, _shared(twin, value.owner)
    if isinstance(value, twin.Owner):
        return value.n, value.mail, sorted((item.n, item.name) for item in value.items)
    if isinstance(value, float):
        return float(f"{value:.12g}") + 0  # The last digits depend on the order of summing.
    return twin.internal(value) if isinstance(value, UUID) and twin.encrypted else value


def comparable(twin, row):
    """With each value's type, since 1 == True == Decimal(1)."""
    return [(type(value).__name__, value) for value in (_shared(twin, found) for found in row)]


def contents(connection, twin):
    found = (connection.execute(select(t).order_by(t.c.id)) for t in (twin.item, twin.owner))
    return [comparable(twin, row) for rows in found for row in rows]


def read(connection, twin, statements, form="read"):
    statement, is_ordered = getattr(statements, form)()
    if statement is None:
        return None
    if form == "under_joined_load":
        with Session(connection) as session:
            found = session.execute(statement).unique(lambda row: repr(comparable(twin, row)))
            return [comparable(twin, row) for row in found]
    rows = [comparable(twin, row) for row in connection.execute(statement)]
    return rows if is_ordered else sorted(rows, key=repr)


def write(connection, twin, statements):
    counts = []
    for _ in range(2):
        counts.append(connection.execute(*statements.write()).rowcount)
        assert_terms_are_fresh(connection, twin.item)
    return counts, contents(connection, twin)
