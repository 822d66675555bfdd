"""All that depends on a column is listed at once, before a revision changes anything."""

import pytest

from sqla_searchcrypt import SearchCryptError
from tests.support.projects import table
from tests.support.schemas import dump

COLUMNS = ("Column('name', {text})", "Column('phone', {text})", "Column('total', {number})")
MOVED = ("Index('totals', 'total')", "CheckConstraint('total > 0', name='paid')")
PLAIN = table(*COLUMNS, *MOVED).format(text="String(30)", number="Integer")
ENCRYPTED = table(*COLUMNS).format(text="EncryptedString(30)", number="Encrypted(Integer)")
ROWS = [{"id": n, "name": "Ada", "phone": f"0{n} 23", "total": n} for n in range(1, 9)]

VIEW = {"view takings": "CREATE VIEW takings AS SELECT sum(total) AS s FROM patient"}
GENERATED = {
    "generated column twice": "ALTER TABLE patient ADD twice int GENERATED ALWAYS AS (total * 2) {}"
}
MYSQL = (
    VIEW
    | {name: sql.format("VIRTUAL") for name, sql in GENERATED.items()}
    | {
        "trigger tidy": "CREATE TRIGGER tidy BEFORE UPDATE ON patient FOR EACH ROW"
        " SET NEW.phone = REPLACE(NEW.phone, ' ', '')",
        "trigger stamp will take": "CREATE TRIGGER stamp AFTER UPDATE ON patient FOR EACH ROW"
        " INSERT INTO log VALUES (NEW.id)",
        "trigger feed of log": "CREATE TRIGGER feed AFTER DELETE ON log FOR EACH ROW"
        " UPDATE patient SET total = 0",
        "procedure names": "CREATE PROCEDURE names() SELECT p.name FROM patient p",
        "event nightly": "CREATE EVENT nightly ON SCHEDULE EVERY 1 DAY DISABLE"
        " DO DELETE FROM patient WHERE total = 0",
    }
)
# What the error must name, and the statement that makes it.
OBSTACLES = {
    "sqlite": VIEW
    | {name: sql.format("VIRTUAL") for name, sql in GENERATED.items()}
    | {
        "view everyone": "CREATE VIEW everyone AS SELECT * FROM patient",
        "trigger tidy": "CREATE TRIGGER tidy AFTER UPDATE OF phone ON patient BEGIN SELECT 1; END",
        "trigger feed of log": "CREATE TRIGGER feed AFTER DELETE ON log"
        " BEGIN UPDATE patient SET total = 0; END",
        "virtual table words": "CREATE VIRTUAL TABLE words USING fts5(name, content='patient')",
        "foreign key of caller": "CREATE TABLE caller (phone REFERENCES patient (phone))",
    },
    "postgresql": VIEW
    | {name: sql.format("STORED") for name, sql in GENERATED.items()}
    | {
        "materialized view kept": "CREATE MATERIALIZED VIEW kept AS SELECT name FROM patient",
        "view whole": "CREATE VIEW whole AS SELECT to_json(p) FROM patient p",
        "EXCLUDE constraint apart": "ALTER TABLE patient ADD CONSTRAINT apart"
        " EXCLUDE USING gist (int4range(total, total + 1) WITH &&)",
        "policy mine": "CREATE POLICY mine ON patient USING (name = current_user)",
        "rule note": "CREATE RULE note AS ON DELETE TO patient"
        " DO INSERT INTO log VALUES (OLD.total)",
        "statistics object pair": "CREATE STATISTICS pair ON name, total FROM patient",
        "trigger tidy": "CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql"
        " AS 'BEGIN NEW.phone = trim(NEW.phone); RETURN NEW; END';"
        " CREATE TRIGGER tidy BEFORE UPDATE ON patient FOR EACH ROW EXECUTE FUNCTION tidy()",
        "function names": "CREATE FUNCTION names() RETURNS SETOF text LANGUAGE sql"
        " AS 'SELECT name FROM patient'",
        "foreign key calls of caller": "CREATE UNIQUE INDEX phones ON patient (phone);"
        " CREATE TABLE caller (phone text CONSTRAINT calls REFERENCES patient (phone))",
    },
    "mariadb": MYSQL,
    "mysql": MYSQL,
}


@pytest.fixture
def filled(project):
    project.migrate_to(PLAIN + table(name="log"))
    project.insert(ROWS)
    project.compare_only("name", "phone", "total")
    project.declare(ENCRYPTED)
    return project


@pytest.mark.parametrize("moment", ["autogenerate", "upgrade"])
def test_every_obstacle_is_named_before_the_first_change(filled, database_name, moment):
    if moment == "upgrade":
        assert "drop_index" in filled.autogenerate()
    for sql in OBSTACLES[database_name].values():
        filled.run_sql(sql)
    filled.run_sql("CREATE VIEW harmless AS SELECT id AS total FROM patient")
    before = dump(filled.engine), filled.execute("SELECT * FROM patient")
    with pytest.raises(SearchCryptError) as stopped:
        getattr(filled, moment)()
    assert [name for name in OBSTACLES[database_name] if name not in str(stopped.value)] == []
    assert "harmless" not in str(stopped.value)
    assert "totals" not in str(stopped.value)
    assert (dump(filled.engine), filled.execute("SELECT * FROM patient")) == before


@pytest.mark.parametrize(
    "way_out",
    ["op.execute('DROP VIEW takings')", "for v in ['takings']: op.execute(f'DROP VIEW {v}')"],
    ids=["spelled out", "computed"],
)
def test_a_script_may_drop_the_obstacle_itself(filled, way_out):
    filled.autogenerate()
    filled.run_sql(*VIEW.values())
    filled.edit_script("searchcrypt.begin()", f"searchcrypt.begin()\n    {way_out}")
    filled.upgrade()
    assert filled.rows() == ROWS


def test_a_step_that_cannot_be_foreseen_checks_for_itself(filled):
    filled.run_sql(*VIEW.values())
    filled.write_revision("""
        op.drop_index("totals", "patient")
        for name in ["total"]:
            searchcrypt.encrypt_column(
                "patient", sa.Column(name, OPEInteger()), existing=sa.Column(name, sa.Integer))
    """)
    with pytest.raises(SearchCryptError, match="view takings uses total"):
        filled.upgrade()
    assert filled.execute("SELECT s FROM takings") == [(36,)]


def test_a_downgrade_stops_before_its_first_change_too(filled):
    filled.migrate_to(ENCRYPTED)
    filled.run_sql(
        "ALTER TABLE patient ADD known int CHECK (name IS NOT NULL OR known = 0)"
        if filled.engine.dialect.name == "sqlite"
        else "ALTER TABLE patient ADD CONSTRAINT known CHECK (name IS NOT NULL)"
    )
    before = dump(filled.engine)
    with pytest.raises(SearchCryptError, match=r"CHECK constraint .* uses name"):
        filled.downgrade()
    assert dump(filled.engine) == before


def test_the_way_out_for_a_check_in_a_column_works(filled, database_name):
    if database_name not in ("sqlite", "mariadb"):
        pytest.skip("the others give each CHECK a name")
    filled.autogenerate()
    filled.run_sql("ALTER TABLE patient ADD cap int DEFAULT 99 CHECK (cap > total)")
    with pytest.raises(SearchCryptError, match="drop_constraint") as stopped:
        filled.upgrade()
    advice = str(stopped.value).partition(", with ")[2]
    filled.edit_script("searchcrypt.begin()", f"searchcrypt.begin()\n    {advice}")
    filled.upgrade()
    assert filled.execute("SELECT DISTINCT cap FROM patient") == [(99,)]


def test_a_trigger_that_a_rewrite_cannot_set_off_stops_nothing(filled, database_name, capsys):
    if database_name not in ("mariadb", "mysql"):
        pytest.skip("the others hold triggers off")
    trigger = "CREATE TRIGGER {} BEFORE UPDATE ON patient FOR EACH ROW {}"
    note = "SET @said = 'it''s'; INSERT INTO log VALUES (NULL);"
    filled.run_sql(trigger.format("`mo:ved%`", f"IF NEW.id <> OLD.id THEN {note} END IF"))
    filled.run_sql(trigger.format("sane", "IF NEW.id < 0 THEN SIGNAL SQLSTATE '45000'; END IF"))
    filled.run_sql(trigger.format("todo", f"BEGIN /* @searchcrypt_rewriting */ {note} END"))
    with pytest.raises(SearchCryptError, match=r"way:\n- patient: the trigger todo [^\n]*$"):
        filled.migrate_to(ENCRYPTED)
    filled.run_sql("DROP TRIGGER todo")
    with pytest.warns(UserWarning, match="trigger sane will check"):
        filled.migrate_to(ENCRYPTED)
    assert "mo:ved" not in capsys.readouterr().err
    assert filled.execute("SELECT * FROM log") == []


def test_a_trigger_that_stands_aside_sees_no_edit(filled, database_name):
    if database_name not in ("mariadb", "mysql"):
        pytest.skip("the others hold triggers off")
    trigger = "CREATE TRIGGER stamp AFTER UPDATE ON patient FOR EACH ROW {}"
    body = "INSERT INTO log VALUES (NULL)"
    filled.migrate_to(ENCRYPTED)
    filled.run_sql(trigger.format(body))
    indexed = ENCRYPTED.replace("Encrypted(Integer)", "Encrypted(Integer), BlindIndex()")
    with pytest.raises(SearchCryptError, match="IF @searchcrypt_rewriting IS NULL THEN"):
        filled.migrate_to(indexed)
    filled.run_sql("DROP TRIGGER stamp")
    filled.run_sql(trigger.format(f"IF @searchcrypt_rewriting IS NULL THEN {body}; END IF"))
    filled.run_sql("CREATE VIEW sealed AS SELECT name FROM patient")
    filled.migrate_to(indexed)
    filled.downgrade("-2")
    assert filled.execute("SELECT * FROM log") == []
    assert filled.execute("SELECT DISTINCT name FROM sealed") == [("Ada",)]


def test_an_audit_trigger_gets_no_plaintext_and_stamps_nothing(filled, database_name):
    if database_name != "postgresql":
        pytest.skip("only PostgreSQL has whole rows")
    filled.run_sql("""
        ALTER TABLE patient ADD updated_at timestamp; CREATE TABLE audit (old jsonb);
        CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN
            NEW.updated_at = now(); INSERT INTO audit VALUES (to_jsonb(OLD)); RETURN NEW; END';
        CREATE TRIGGER audit BEFORE UPDATE ON patient FOR EACH ROW EXECUTE FUNCTION audit()""")
    filled.migrate_to(ENCRYPTED)
    assert filled.execute("SELECT DISTINCT updated_at FROM patient") == [(None,)]
    assert filled.execute("SELECT * FROM audit") == []
    filled.execute("UPDATE patient SET id = id WHERE id = 1")
    assert filled.execute("SELECT count(*) FROM audit") == [(1,)]


def test_a_fulltext_index_in_the_model_stops_autogenerate(filled):
    name = "Column('name', EncryptedString(), BlindIndex(transform=transforms.exact))"
    filled.declare(table(name, "Index('words', 'name', mysql_prefix='FULLTEXT')"))
    with pytest.raises(SearchCryptError, match=r"patient\.name: the FULLTEXT index words"):
        filled.autogenerate()


def test_a_script_that_moves_a_fulltext_index_to_a_sibling_changes_nothing(filled):
    filled.write_revision("""
        searchcrypt.begin()
        searchcrypt.encrypt_column(
            "patient", sa.Column("name", EncryptedString(), BlindIndex()),
            existing=sa.Column("name", sa.String(30)))
        op.create_index("words", "patient", ["name_bidx"], unique=False, mysql_prefix="FULLTEXT")
    """)
    before = dump(filled.engine)
    with pytest.raises(SearchCryptError, match="FULLTEXT index words"):
        filled.upgrade()
    assert dump(filled.engine) == before


@pytest.mark.parametrize("script", ["generated", "written", "first release"])
def test_sqlites_inline_unique_can_be_encrypted(sqlite_project, script):
    project, city = sqlite_project, "city text NOT NULL ON CONFLICT REPLACE DEFAULT 'Oslo'"
    project.run_sql(
        f"CREATE TABLE patient (id integer PRIMARY KEY, email varchar(60) UNIQUE, {city})"
    )
    project.run_sql("INSERT INTO patient (email) VALUES ('a@b')")
    project.compare_only("email")
    project.declare(table("Column('email', EncryptedString(), BlindIndex(unique=True))"))
    steps = """
        searchcrypt.begin()
        with op.batch_alter_table("patient", naming_convention={"uq": "uq_%(column_0_name)s"}) as b:
            b.drop_constraint("uq_email", type_="unique")"""
    if script == "generated":
        project.autogenerate()
    else:
        project.write_revision(f"""{steps if script == "first release" else ""}
        searchcrypt.encrypt_column(
            "patient", sa.Column("email", EncryptedString(), BlindIndex(unique=True)),
            existing=sa.Column("email", sa.Text))""")
    project.upgrade()
    assert project.ids(project.models.patient.c.email == "a@b") == [1]
    assert city in project.execute("SELECT sql FROM sqlite_master WHERE name = 'patient'")[0][0]


def test_sqlites_other_changes_in_the_revision_keep_each_clause(sqlite_project):
    project = sqlite_project
    project.run_sql(
        "CREATE TABLE patient (id text PRIMARY KEY, a text CHECK (a <> '') DEFAULT 'x', b text"
        " COLLATE NOCASE UNIQUE ON CONFLICT IGNORE, c text, old int CHECK (old > 0), UNIQUE (old))"
    )
    project.run_sql("INSERT INTO patient (rowid, id, a, b, c) VALUES (7, 'k', 'a', 'b', '12 kg')")
    project.write_revision("""
        searchcrypt.begin()
        with op.batch_alter_table("patient") as batch:
            batch.alter_column("a", nullable=False, server_default="y")
            batch.alter_column("c", type_=sa.Integer())
            batch.drop_column("old")
            batch.add_column(sa.Column("d", sa.Integer, server_default=sa.text("(1 + 1)")))
            batch.create_check_constraint("few", "c < 20")
            batch.alter_column("b", new_column_name="e")
    """)
    project.upgrade()
    assert project.execute("SELECT rowid, * FROM patient") == [(7, "k", "a", "b", 12, 2)]
    assert project.execute("SELECT sql FROM sqlite_master WHERE name = 'patient'")[0][0] == (
        "CREATE TABLE patient (id text PRIMARY KEY, a text CHECK (a <> '') NOT NULL DEFAULT 'y',"
        " e text COLLATE NOCASE UNIQUE ON CONFLICT IGNORE, c INTEGER, d INTEGER DEFAULT (1 + 1),"
        " CONSTRAINT few CHECK (c < 20))"
    )


UNFIT = [
    ("sqlite", "v int AS (id + 1))", "it is generated"),
    ("postgresql", "v serial)", "sequence"),
    ("postgresql", "v int GENERATED ALWAYS AS (id + 1) STORED)", "it is generated"),
    ("postgresql", "v int) PARTITION BY RANGE (v)", "partition key"),
    ("mariadb", "v int) WITH SYSTEM VERSIONING", "system versioning"),
    ("mariadb", "v int, w int DEFAULT (v + 1))", "default of the column w"),
    ("mysql", "v int INVISIBLE)", "it is INVISIBLE"),
    ("mysql", "v int) PARTITION BY HASH (v)", "partition key"),
]


@pytest.mark.parametrize(("database_name", "sql", "problem"), UNFIT, indirect=["database_name"])
def test_a_column_that_the_database_works_with_is_left(project, sql, problem):
    project.run_sql(f"CREATE TABLE patient (id integer NOT NULL, {sql}")
    project.compare_only("v")
    project.declare(table("Column('v', OPEInteger())"))
    with pytest.raises(SearchCryptError, match=rf"(?s){problem}.*takes a primary key"):
        project.autogenerate()
