"""After an upgrade and a downgrade, a table that has everything is as it was."""

import pytest
from sqlalchemy import text
from sqlalchemy.exc import DBAPIError

from tests.support.projects import table
from tests.support.schemas import dump

SQLITE = [
    """CREATE TABLE patient (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        email varchar(60) UNIQUE NOT NULL,
        rate text COLLATE NOCASE DEFAULT '19%' CHECK (rate <> ' :x') CONSTRAINT odd UNIQUE,
        age int CHECK (age < cap),
        org_id int REFERENCES org (id) ON DELETE SET NULL DEFERRABLE INITIALLY DEFERRED,
        cap int NOT NULL ON CONFLICT REPLACE DEFAULT (100 + 20) CHECK (cap > age),
        city "odd type" COLLATE RTRIM UNIQUE ON CONFLICT IGNORE CHECK (city <> 'a, (b'),
        shout text AS (upper(city)) STORED,
        CONSTRAINT rates CHECK (rate IN ('0%', '19%')),
        CONSTRAINT pair UNIQUE (org_id, email),
        UNIQUE (age DESC, cap) ON CONFLICT REPLACE,
        CHECK (age >= 0),
        CHECK (cap > 0)
    )""",
    "CREATE INDEX ages ON patient (age)",
    "CREATE UNIQUE INDEX lowered ON patient (lower(email))",
    "CREATE INDEX adults ON patient (city DESC) WHERE age >= 18",
    "CREATE INDEX capped ON patient (abs(cap), city COLLATE NOCASE) WHERE cap > 1",
    "CREATE TRIGGER moved AFTER UPDATE ON patient BEGIN INSERT INTO org VALUES (NULL); END",
]
POSTGRESQL = [
    """CREATE TABLE patient (
        id serial PRIMARY KEY,
        email varchar(60) COLLATE "C" NOT NULL UNIQUE,
        rate varchar(9) DEFAULT '19%' CHECK (rate <> ' :x'),
        age int CHECK (age < cap),
        org_id int REFERENCES org (id) ON DELETE SET NULL DEFERRABLE INITIALLY DEFERRED,
        cap int NOT NULL DEFAULT 120,
        city text,
        shout text GENERATED ALWAYS AS (upper(city)) STORED,
        CONSTRAINT rates CHECK (rate IN ('0%', '19%')),
        CONSTRAINT pair UNIQUE (org_id, email) INCLUDE (cap) WITH (fillfactor = 70) DEFERRABLE,
        EXCLUDE USING btree (city WITH =)
    )""",
    "ALTER TABLE patient ADD CONSTRAINT born CHECK (age >= 0) NO INHERIT NOT VALID",
    "CREATE INDEX ages ON patient (age)",
    "CREATE UNIQUE INDEX lowered ON patient (lower(email))",
    "CREATE INDEX adults ON patient (city DESC NULLS LAST) WHERE age >= 18",
    "CREATE INDEX hashed ON patient USING hash (rate)",
    "CREATE INDEX prefixes ON patient (email varchar_pattern_ops) WHERE rate LIKE '1%'",
    "CREATE INDEX covering ON patient (cap) INCLUDE (age)",
    "COMMENT ON COLUMN patient.rate IS 'in %, it''s :said'",
    "COMMENT ON CONSTRAINT rates ON patient IS '100%'",
    "COMMENT ON TABLE patient IS 'people'",
    "COMMENT ON INDEX ages IS 'by age'",
    "ALTER TABLE patient CLUSTER ON ages",
    "ALTER TABLE patient ALTER email SET STATISTICS 500, ALTER email SET STORAGE EXTERNAL,"
    " ALTER rate SET COMPRESSION pglz, ALTER age SET (n_distinct = 90)",
    "GRANT SELECT (email, city), UPDATE (age) ON patient TO PUBLIC",
    "CREATE POLICY near ON patient USING (city <> 'far')",
    "CREATE FUNCTION moved() RETURNS trigger LANGUAGE plpgsql"
    " AS 'BEGIN INSERT INTO org VALUES (7); RETURN NEW; END'",
    "CREATE TRIGGER moved AFTER UPDATE ON patient FOR EACH ROW EXECUTE FUNCTION moved()",
]
MYSQL = [
    """CREATE TABLE patient (
        id int AUTO_INCREMENT PRIMARY KEY,
        email varchar(60) CHARACTER SET latin1 COLLATE latin1_bin NOT NULL UNIQUE,
        rate varchar(9) DEFAULT '19%' COMMENT 'in %, it''s :said' CHECK (rate <> ' :x'),
        age int unsigned CHECK (age < 200),
        org_id int,
        cap int NOT NULL DEFAULT 120 CHECK (cap > 0),
        city varchar(30),
        shout varchar(30) AS (upper(city)) STORED,
        seen timestamp NOT NULL DEFAULT '2001-02-03' ON UPDATE CURRENT_TIMESTAMP,
        CONSTRAINT rates CHECK (rate IN ('0%', '19%')),
        CONSTRAINT capped CHECK (age < cap),
        UNIQUE KEY pair (org_id, email),
        KEY ages (age),
        KEY prefixes (email(5), age DESC) COMMENT '5%',
        FULLTEXT KEY words (rate, city),
        CONSTRAINT of_org FOREIGN KEY (org_id) REFERENCES org (id)
    ) COMMENT 'people'""",
    "CREATE TRIGGER moved AFTER UPDATE ON patient FOR EACH ROW"
    " IF @searchcrypt_rewriting IS NULL THEN INSERT INTO org VALUES (7); END IF",
]
SCHEMAS = {
    "sqlite": SQLITE,
    "postgresql": POSTGRESQL,
    "mariadb": [MYSQL[0].replace("(cap > 0)", "(cap > age)"), *MYSQL[1:]],
    "mysql": [*MYSQL, "CREATE INDEX lowered ON patient ((lower(email))) INVISIBLE"],
}
ENCRYPTED = table(
    "Column('email', EncryptedString(60), BlindIndex(unique=True, transform=transforms.exact),"
    " nullable=False)",
    "Column('rate', EncryptedString(9), BlindIndex(transform=transforms.exact))",
    "Column('age', OPEInteger())",
    "comment='people'",
)


# SQLAlchemy warns of what it cannot reflect.
@pytest.mark.filterwarnings("ignore::sqlalchemy.exc.SAWarning")
def test_a_table_that_has_everything(project, database_name, capsys):
    for sql in (
        "CREATE TABLE org (id integer PRIMARY KEY)",
        *SCHEMAS[database_name],
        "CREATE VIEW cities AS SELECT id, city FROM patient",
        "INSERT INTO org VALUES (1)",
        "INSERT INTO patient (email, rate, age, org_id, city) VALUES ('a@b', '0%', 30, 1, 'Oslo')",
    ):
        project.run_sql(sql)
    project.compare_only("email", "rate", "age")
    everything = text("SELECT * FROM patient")
    before, row = dump(project.engine), project.execute(everything)[0]._asdict()

    project.migrate_to(ENCRYPTED)
    assert project.rows() == [{"id": 1, "email": "a@b", "rate": "0%", "age": 30}]
    assert "warning: patient.rate: the script drops the CHECK constraint rates" in (
        capsys.readouterr().err
    )
    between = dump(project.engine)
    unrelated = [
        line
        for line in before
        if not any(name in line for name in ("email", "rate", "age", "adults", "lowered"))
    ]
    assert len(unrelated) > 10
    assert [line for line in unrelated if line not in between] == []
    if database_name == "postgresql":
        right = "SELECT has_column_privilege('public', 'patient', 'email', 'SELECT')"
        assert project.execute(right) == [(True,)]

    project.downgrade()
    after = dump(project.engine)
    assert sorted(set(after) ^ set(before)) == []
    assert project.execute(everything)[0]._asdict() == row
    assert project.execute("SELECT id FROM org") == [(1,)]
    project.upgrade()


def test_a_percent_sign_in_the_models_check_and_default(project):
    plain = table(
        "Column('rate', String(9), server_default='19%')",
        "CheckConstraint(\"rate IN ('0%', '19%')\", name='rates')",
    )
    project.migrate_to(table("Column('rate', EncryptedString())"))
    project.insert([{"id": 1, "rate": "0%"}])
    project.migrate_to(plain)
    project.insert([{"id": 2}])
    assert [row["rate"] for row in project.rows()] == ["0%", "19%"]
    with pytest.raises(DBAPIError):
        project.insert([{"id": 3, "rate": "0%%"}])


TEXT = "Column('v', EncryptedString())"
KEY = "id integer NOT NULL PRIMARY KEY"
ODD = [
    ("sqlite", TEXT, f"({KEY}, v TEXT NOT NULL UNIQUE) STRICT, WITHOUT ROWID"),
    (
        "sqlite",
        TEXT,
        f"({KEY}, -- a comment, with (\n \"v\" /* NOT NULL */ DEFAULT ' :x', `w``` blob)",
    ),
    ("sqlite", TEXT, f"({KEY}, v text, w int, UNIQUE (w) CHECK (w), CHECK (v <> w))"),
    ("postgresql", TEXT, f"({KEY}, v text DEFAULT ' :x 5%' CHECK (v ~ '^\\w'))"),
    ("postgresql", TEXT, f"({KEY}, v text CHECK (v <> ''), UNIQUE (id, v)) PARTITION BY HASH (id)"),
    ("mariadb", "Column('v', Encrypted(JSON))", f"({KEY}, v json)"),
    ("mariadb", TEXT, f"({KEY}, v text COMPRESSED DEFAULT 'a\\\\b') PARTITION BY HASH (id)"),
    ("mysql", TEXT, f"({KEY}, v varchar(9) DEFAULT (concat('a', '%')) CHECK (v <> 'it''s'))"),
]


@pytest.mark.parametrize(("database_name", "column", "sql"), ODD, indirect=["database_name"])
def test_unusual_tables(project, database_name, column, sql):
    project.run_sql(f"CREATE TABLE patient {sql}")
    if "PARTITION" in sql and database_name == "postgresql":
        project.run_sql(
            "CREATE TABLE rest PARTITION OF patient FOR VALUES WITH (MODULUS 1, REMAINDER 0)"
        )
    project.run_sql("INSERT INTO patient (id, v) VALUES (1, '12')")
    project.compare_only("v")
    before = dump(project.engine), project.execute("SELECT v FROM patient")
    project.declare(table(column))
    project.autogenerate()
    project.upgrade()
    assert project.rows()[0]["v"] in ("12", 12)
    project.downgrade()
    assert (dump(project.engine), project.execute("SELECT v FROM patient")) == before
