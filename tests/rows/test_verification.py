"""What the database changes behind a rewrite's back is never committed."""

from contextlib import ExitStack

import pytest
from sqlalchemy import Column, Integer, LargeBinary, MetaData, String, Table, Text, insert

from sqla_searchcrypt import EncryptedString, SchemaError, SearchCryptError
from sqla_searchcrypt.rows import rewrite_rows
from tests.support.triggers import as_role, execute

pytestmark = pytest.mark.filterwarnings("ignore:.*for an edit")
SERVERS = ["postgresql", "mariadb", "mysql"]
ITEM = Table(
    "item",
    MetaData(),
    Column("id", Integer, primary_key=True),
    Column("source", String(9)),
    Column("copy", String(9)),
    Column("stamp", Integer),
    Column("phone", EncryptedString()),
    Column("note", EncryptedString(backend="boring")),
)
# As version 0.1 made it, with no CHECK on its ciphertexts.
UNCHECKED = Table(
    "item",
    MetaData(),
    *(Column(c.name, c.type, primary_key=c.primary_key) for c in list(ITEM.c)[:-2]),
    Column("phone", LargeBinary),
    Column("note", Text),
)


@pytest.fixture
def changing(engine, request):
    """Gives `item` a trigger that makes an assignment, and returns an engine that it fires for."""
    (ITEM if getattr(request, "param", None) == "checked" else UNCHECKED).create(engine)
    with engine.begin() as connection:
        connection.execute(insert(ITEM), [{"source": "a b", "phone": "1", "note": "2"}] * 3)
    head = "CREATE TRIGGER tidy BEFORE UPDATE ON item FOR EACH ROW"

    def add(assignment, ending="RETURN NEW"):
        if engine.name != "postgresql":
            execute(engine, f"{head} SET {assignment}")
            return engine
        function = f"RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {assignment}; {ending}; END $$"
        execute(engine, f"CREATE FUNCTION tidy() {function}", f"{head} EXECUTE FUNCTION tidy()")
        return stack.enter_context(as_role(engine))

    with ExitStack() as stack:
        yield add


def copy(connection, compute=list, **options):
    """With a reflected table, as in a migration."""
    table = Table("item", MetaData(), autoload_with=connection)
    rewrite_rows(connection, table, reads=["source"], writes=["copy"], compute=compute, **options)


def stored(engine):
    return execute(engine, "SELECT * FROM item ORDER BY id")


@pytest.mark.parametrize("database_name", SERVERS, indirect=True)
@pytest.mark.parametrize(
    ("name", "value", "commit"),
    [
        ("copy", "replace(NEW.copy, ' ', '')", True),
        ("copy", "upper(NEW.copy)", False),
        ("source", "replace(NEW.source, ' ', '')", True),
        ("phone", "substr(NEW.phone, 1, 70)", True),
        ("phone", "substr(NEW.phone, 2)", False),
        ("note", "lower(NEW.note)", True),
        ("id", "NEW.id + 100", True),
    ],
)
def test_a_changed_cell_undoes_the_batch(engine, changing, name, value, commit):
    user = changing(f"NEW.{name} = {value}")
    before = stored(engine)
    with user.connect() as connection:
        with pytest.raises(SearchCryptError, match=rf"item\.{name}: .* rolled back: .* tidy"):
            copy(connection, commit=commit)
        connection.commit()
    assert stored(engine) == before


@pytest.mark.parametrize("database_name", SERVERS, indirect=True)
@pytest.mark.parametrize("changing", ["checked"], indirect=True)
def test_a_cell_that_the_check_rejects_points_to_the_trigger(engine, changing):
    user = changing("NEW.phone = substr(NEW.phone, 2)")
    with user.connect() as connection, pytest.raises(SearchCryptError, match=r"CHECK.* trigger"):
        copy(connection, commit=True)
    assert execute(engine, "SELECT DISTINCT copy FROM item") == [(None,)]


@pytest.mark.parametrize("database_name", SERVERS, indirect=True)
def test_a_trigger_may_set_a_plain_column(engine, changing):
    with changing("NEW.stamp = 7").begin() as connection:
        copy(connection)
    assert execute(engine, "SELECT DISTINCT copy, stamp FROM item") == [("a b", 7)]


@pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)
def test_a_write_that_a_trigger_swallows_is_an_error(changing):
    user = changing("NULL", "RETURN NULL")
    with user.begin() as connection, pytest.raises(SearchCryptError, match="did not reach each"):
        copy(connection)


@pytest.mark.parametrize("database_name", ["mariadb", "mysql"], indirect=True)
def test_a_value_that_a_lax_server_cuts_is_noticed(engine, changing):
    with engine.connect() as connection:
        connection.exec_driver_sql("SET sql_mode = ''")
        with pytest.raises(SearchCryptError, match=r"item\.copy: .* type and length"):
            copy(connection, lambda rows: [("x" * 10,)] * len(rows), commit=True)
    assert execute(engine, "SELECT DISTINCT copy FROM item") == [(None,)]


@pytest.mark.parametrize("database_name", ["mariadb", "mysql"], indirect=True)
def test_a_table_that_cannot_roll_back_is_refused_before_any_write(engine, changing):
    execute(engine, "ALTER TABLE item ENGINE=MyISAM")
    changing("NEW.`phone` = substr(NEW.phone, 2)")
    before = stored(engine)
    with engine.connect() as connection, pytest.raises(SchemaError, match=r"item\.phone: .* tidy"):
        copy(connection, commit=True)
    assert stored(engine) == before
