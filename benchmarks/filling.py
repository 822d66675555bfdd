"""Fills large tables quickly, for jobs that do not time the filling.

The package makes every ciphertext and term, so the rows are those that INSERT would store. They
are sent by COPY where the driver has it, and the B-trees are built afterwards.
"""

from sqlalchemy import column, insert, table, text
from sqlalchemy.schema import CreateTable

_BATCH_SIZE = 50_000


def fill(engine, target, rows, values_of):
    """Creates the table. `values_of(numbers)` gives the values of those rows, by column."""
    with engine.begin() as connection:
        connection.execute(CreateTable(target))
        for start in range(0, rows, _BATCH_SIZE):
            values = values_of(range(start, min(start + _BATCH_SIZE, rows)))
            _send(connection, target.name, _stored(target, values))
        for b_tree in target.indexes:
            b_tree.create(connection)
    settle(engine, target)


def settle(engine, target):
    """Does now what the database would otherwise do in the middle of a measurement."""
    command = "ANALYZE" if engine.name == "sqlite" else "VACUUM ANALYZE"
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        connection.execute(text(f"{command} {target.name}"))


def _stored(target, values):
    stored = dict(values)
    for name, plain in values.items():
        if searchable := getattr(target.c[name].type, "searchable", None):
            stored[name] = searchable.field.encrypt_many(plain)
            distinct = list(set(plain))
            for index in searchable.indexes:
                terms = dict(zip(distinct, index.for_rows(distinct), strict=True))
                stored[index.column] = [terms[value] for value in plain]
    return stored


def _send(connection, name, stored):
    rows = zip(*stored.values(), strict=True)
    if connection.dialect.driver == "psycopg":
        driver, names = connection.connection.driver_connection, ", ".join(stored)
        described = driver.execute(f"SELECT {names} FROM {name} LIMIT 0").description
        with driver.cursor().copy(f"COPY {name} ({names}) FROM STDIN (FORMAT BINARY)") as copy:
            copy.set_types([found.type_code for found in described])
            for row in rows:
                copy.write_row(row)
    else:
        statement = insert(table(name, *map(column, stored)))
        connection.execute(statement, [dict(zip(stored, row, strict=True)) for row in rows])
