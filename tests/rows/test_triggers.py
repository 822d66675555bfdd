"""A rewrite is no edit, while every other write still is."""

import threading

import pytest
from sqlalchemy import Column, Integer, MetaData, Table, column, event
from sqlalchemy.types import String

from sqla_searchcrypt import SearchCryptError
from sqla_searchcrypt.rows import rewrite_rows
from sqla_searchcrypt.rows.backends import backend_of
from tests.support.triggers import as_role, audit_edits, edits, execute

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EDIT = "UPDATE item SET source = 'edited' WHERE id = 1"


def on(*names):
    return pytest.mark.parametrize("database_name", names, indirect=True)


def create(engine, columns="", options=""):
    execute(
        engine,
        f"CREATE TABLE item (id int PRIMARY KEY, source text, copy text{columns}) {options}",
    )
    if "PARTITION" not in options:
        fill(engine)


def fill(engine):
    execute(engine, "INSERT INTO item (id, source) VALUES (1, 'a'), (2, 'b'), (3, 'c')")


def copy(connection, compute=list, writes=("copy",), **options):
    key = Column("id", Integer, primary_key=True)
    table = Table("item", MetaData(), key, schema=options.pop("schema", None))
    return rewrite_rows(
        connection, table, reads=["source"], writes=writes, compute=compute, batch_size=2, **options
    )


def copied(engine):
    return execute(engine, "SELECT count(*) FROM item WHERE copy = source")[0][0]


@pytest.mark.parametrize("commit", [True, False])
def test_a_trigger_misses_the_rewrite_and_sees_the_next_edit(engine, commit):
    create(engine)
    audit_edits(engine, "item", guarded=True)
    with engine.connect() as connection:
        assert copy(connection, commit=commit).written == 3
        connection.exec_driver_sql(EDIT)
        connection.commit()
    assert (copied(engine), edits(engine)) == (2, 1)


def test_a_failure_leaves_the_trigger_on_though_the_caller_commits(engine):
    create(engine, ", CHECK (copy <> 'c')")
    audit_edits(engine, "item", guarded=True)
    with engine.begin() as connection:
        with pytest.raises(SearchCryptError, match="break a constraint"):
            copy(connection)
        connection.exec_driver_sql(EDIT)
    assert edits(engine) == 1


@pytest.mark.parametrize(
    ("database_name", "owner"),
    [("sqlite", 0), ("postgresql", 0), ("postgresql", 1), ("mariadb", 0), ("mysql", 0)],
    indirect=["database_name"],
)
def test_an_edit_made_in_the_middle_of_a_batch_fires_the_trigger(engine, owner):
    create(engine)
    audit_edits(engine, "item", guarded=True)
    if owner:  # The replica role does not stop this mode.
        execute(engine, "ALTER TABLE item ENABLE ALWAYS TRIGGER audit")
    edit = "UPDATE item SET source = 'edited' WHERE id = 3"
    editor = threading.Thread(target=execute, args=(engine, edit))
    with engine.connect() as connection:

        @event.listens_for(connection, "after_cursor_execute")
        def edit_once(connection, cursor, statement, *rest):
            if statement.startswith("UPDATE") and "copy" in statement and not editor.ident:
                editor.start()
                editor.join(0.2)  # It may have to wait for this batch.

        copy(connection, commit=True)
    editor.join()
    assert edits(engine) == 1


@on("postgresql")
@pytest.mark.parametrize("commit", [True, False])
@pytest.mark.parametrize("superuser", [True, False])
@pytest.mark.parametrize("mode", ["ENABLE", "ENABLE ALWAYS", "ENABLE REPLICA", "DISABLE"])
def test_partitions_rules_and_modes_come_back_as_they_were(engine, mode, superuser, commit):
    create(engine, options="PARTITION BY RANGE (id)")
    execute(
        engine,
        "CREATE TABLE low PARTITION OF item FOR VALUES FROM (0) TO (2)",
        'CREATE TABLE "Hi:gh" PARTITION OF item DEFAULT',
    )
    fill(engine)
    audit_edits(engine, "item")
    execute(
        engine,
        'CREATE CONSTRAINT TRIGGER "own :x%%" AFTER UPDATE ON "Hi:gh" INITIALLY DEFERRED'
        " FOR EACH ROW EXECUTE FUNCTION note()",
        "CREATE TRIGGER whole BEFORE UPDATE OF copy ON item EXECUTE FUNCTION note()",
        "CREATE RULE also AS ON UPDATE TO item DO ALSO INSERT INTO edits VALUES (2)",
        f"ALTER TABLE low {mode} TRIGGER audit",
    )
    state = (
        "SELECT oid, tgenabled FROM pg_trigger"
        " UNION SELECT oid, ev_enabled FROM pg_rewrite ORDER BY 1"
    )
    before = execute(engine, state)
    with as_role(engine, "item", "low", '"Hi:gh"') as owner:
        with (engine if superuser else owner).connect() as connection:
            copy(connection, commit=commit)
            connection.commit()
        assert (copied(engine), edits(engine), execute(engine, state)) == (3, 0, before)


@on("postgresql")
@pytest.mark.parametrize(
    "constraint", ["UNIQUE (copy) DEFERRABLE", "FOREIGN KEY (copy) REFERENCES t"]
)
def test_constraints_that_work_by_triggers_still_hold(engine, constraint):
    execute(engine, "CREATE TABLE t (k text PRIMARY KEY)")
    create(engine, f", {constraint}")
    audit_edits(engine, "item")
    with engine.connect() as connection, pytest.raises(SearchCryptError, match="a constraint"):
        copy(connection, lambda rows: [("same",)] * len(rows), commit=True)


@on("postgresql")
def test_a_user_who_does_not_own_the_table_is_warned_and_the_advice_works(engine):
    create(engine)
    audit_edits(engine, "item")
    execute(engine, "CREATE TRIGGER idle AFTER UPDATE OF source ON item EXECUTE FUNCTION note()")
    warning = pytest.warns(UserWarning, match="item: the trigger audit .* owner")
    with as_role(engine) as user, user.begin() as connection, warning as warned:
        copy(connection)
    assert (len(warned), copied(engine), edits(engine)) == (1, 3, 3)
    with as_role(engine, "item") as owner, owner.begin() as connection:
        copy(connection)
    assert edits(engine) == 3


@on("mariadb", "mysql")
def test_an_unguarded_trigger_is_a_warning(engine):
    create(engine)
    audit_edits(engine, "item")
    with engine.begin() as connection, pytest.warns(UserWarning, match="@searchcrypt_rewriting"):
        copy(connection)
    assert (copied(engine), edits(engine)) == (3, 3)


@on("mariadb", "mysql")
@pytest.mark.parametrize("write", ["copy", column("copy", String())], ids=["stored", "typed"])
def test_on_update_stamps_keep_their_time(engine, write):
    create(engine, ", `at %%` datetime(6) DEFAULT '2001-02-03' ON UPDATE current_timestamp(6)")
    with engine.begin() as connection:
        copy(connection, writes=[write])
    assert copied(engine) == 3
    assert execute(engine, "SELECT DISTINCT year(`at %%`) FROM item") == [(2001,)]


@on("mariadb")
def test_system_versioning_is_listed_until_the_advice_is_followed(engine):
    create(engine, options="WITH SYSTEM VERSIONING")
    with engine.begin() as connection:
        (found,) = backend_of(connection).active_triggers(Table("item", MetaData()))
        assert "DROP SYSTEM VERSIONING" in found.hint
        connection.exec_driver_sql("ALTER TABLE item DROP SYSTEM VERSIONING")
        assert copy(connection).written == 3


@on("mariadb")
@pytest.mark.parametrize("storage", ["Aria", "MyISAM"])
def test_tables_without_transactions_are_rewritten(engine, storage):
    create(engine, options=f"ENGINE={storage}")
    with engine.begin() as connection:
        copy(connection)
    assert copied(engine) == 3


@on("sqlite")
def test_sqlite_triggers_keep_their_text_schema_and_order(engine, tmp_path):
    with engine.begin() as connection:
        run = connection.exec_driver_sql
        run("ATTACH ? AS other", (str(tmp_path / "other.db"),))
        run("CREATE TABLE other.item (id int PRIMARY KEY, source text, copy text)")
        run("CREATE TABLE other.edits (n)")
        run("INSERT INTO item VALUES (1, 'a', NULL)")
        for start in ('trigger  if not exists other."z ?"', "TRIGGER other.a", "TEMP TRIGGER m"):
            run(f"create {start} AFTER UPDATE ON ITEM BEGIN INSERT INTO edits VALUES (':x'); END")

        def triggers():
            query = "SELECT sql FROM {}.sqlite_master WHERE type = 'trigger' ORDER BY rowid"
            return [run(query.format(schema)).all() for schema in ("main", "other", "temp")]

        before = triggers()
        assert copy(connection, schema="other").written == 1
        assert (triggers(), run("SELECT * FROM edits").all()) == (before, [])
        copy(connection)  # Found by its name alone.
        assert (triggers(), run("SELECT * FROM edits").all()) == (before, [])
