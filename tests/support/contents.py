"""What a table really holds."""

from sqlalchemy import column, select, table

from sqla_searchcrypt.columns.siblings import terms_of


def stored(connection, real):
    """The rows as the database has them, siblings included, in the order of the primary key."""
    raw = table(real.name, *(column(c.name) for c in real.c), schema=real.schema)
    rows = connection.execute(select(raw).order_by(*(raw.c[c.name] for c in real.primary_key)))
    return [
        {key: bytes(cell) if isinstance(cell, memoryview) else cell for key, cell in row.items()}
        for row in rows.mappings()
    ]


def _decrypted(field, row):
    return field.decrypt(row[field.column], *field.aads([list(row.values())], list(row)))


def assert_terms_are_fresh(connection, real):
    rows = stored(connection, real)
    for index in filter(None, map(terms_of, real.c)):
        values = [tuple(_decrypted(field, row) for field in index.fields) for row in rows]
        expected = index.for_rows(values if len(index.fields) > 1 else [v for (v,) in values])
        assert [row[index.column] for row in rows] == expected, index.column


def assert_same_after(twins, action):
    """Runs `action(twin, session)` on both twins, and compares its result and every table."""

    def run(twin, session):
        result = action(twin, session)
        session.flush()
        tables = twin.Base.metadata.sorted_tables
        for real in tables:
            assert_terms_are_fresh(session, real)
        return result, [session.execute(select(t).order_by(t.c.id)).all() for t in tables]

    plain, encrypted = twins.answers(run)
    assert encrypted == plain
    return plain[0]
