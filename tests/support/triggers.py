"""A trigger of the usual kind, and PostgreSQL users with fewer rights than the tests' own."""

from tests.support import databases

# A role that every server has, so that no test creates one outside its own database.
ROLE = "pg_monitor"


def execute(engine, *statements):
    """Returns the rows of the last statement."""
    with engine.begin() as connection:
        for statement in statements:
            result = connection.exec_driver_sql(statement)
        return result.all() if result.returns_rows else None


def audit_edits(engine, table, *, guarded=False):
    """Adds a row to `edits` for each updated row. `guarded` follows the advice for MySQL."""
    execute(engine, "CREATE TABLE IF NOT EXISTS edits (n integer)")
    head = f"CREATE TRIGGER audit AFTER UPDATE ON {table} FOR EACH ROW"
    note = "INSERT INTO edits VALUES (1);"
    if engine.name == "postgresql":
        function = f"RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {note} RETURN NEW; END'"
        execute(engine, f"CREATE FUNCTION note() {function}", f"{head} EXECUTE FUNCTION note()")
    elif guarded and engine.name != "sqlite":
        execute(engine, f"{head} IF @searchcrypt_rewriting IS NULL THEN {note} END IF")
    else:
        execute(engine, f"{head} BEGIN {note} END")


def edits(engine):
    return execute(engine, "SELECT count(*) FROM edits")[0][0]


def as_role(engine, *owned):
    """An engine for a user who may write all tables, and owns only those named."""
    execute(
        engine,
        f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {ROLE}",
        *(f"ALTER TABLE {table} OWNER TO {ROLE}" for table in owned),
    )
    return databases.connected(engine.url.update_query_dict({"options": f"-c role={ROLE}"}))
