"""Further types, decorators and coerce=True, through encrypting and decrypting a filled table."""

import datetime as dt
import traceback
from decimal import Decimal as D
from ipaddress import ip_address, ip_interface
from uuid import UUID

import pytest
from alembic.util import CommandError

from sqla_searchcrypt import SearchCryptError
from tests.support.projects import table

IMPORTS = (
    "from sqlalchemy.dialects import mysql, postgresql\n"
    "from sqlalchemy_utils import EmailType, JSONType, PhoneNumberType, UUIDType\n"
    "from tests.columns.test_decorators import Cents, Guid, Marked\n"
)
BLIND, RANGE = "BlindIndex(bits=1, transform=transforms.exact)", "RangeIndex()"
TOKENS = [UUID(f"3f2b8c1e-9d47-4a60-b5e3-7c0a1d94f62{n}") for n in range(2)]
# By column: the type, the type under its decorator, an index, and two values.
EVERYWHERE = {
    "alarm": ("Time()", None, RANGE, [dt.time(6, 30), dt.time()]),
    "took": ("Interval()", None, RANGE, [dt.timedelta(days=-3, seconds=5), dt.timedelta()]),
    "email": ("EmailType()", "Unicode(255)", BLIND, ["Ada@Example.org", "bob@example.org"]),
    "phone": ("PhoneNumberType('FI')", "Unicode(20)", BLIND, ["040 1234567", "+12025550123"]),
    "price": ("Cents()", "Integer()", RANGE, [D("19.99"), D("0.5")]),
    "token": ("Guid()", "CHAR(32).with_variant(UUID(), 'postgresql')", BLIND, TOKENS),
    "code": ("Marked()", "String(20)", BLIND, ["a", "#a"]),
}
ON_POSTGRESQL = {
    "tags": ("ARRAY(String(5))", None, BLIND, [["a", None], []]),
    "grid": ("ARRAY(Numeric(4, 1))", None, BLIND, [[[D("1.5")], [D("2.0")]], [D("0.0")]]),
    "host": ("postgresql.INET()", None, BLIND, [ip_interface("10.0.0.1/8"), ip_address("::1")]),
    "hosts": ("ARRAY(postgresql.INET())", None, BLIND, [[ip_interface("10.0.0.1/8")], []]),
    "zoned": ("Time(timezone=True)", None, RANGE, [dt.time(n, tzinfo=dt.UTC) for n in (1, 2)]),
}
ON_MYSQL = {"hash": ("mysql.BIGINT(unsigned=True)", None, RANGE, [2**64 - 1, 1])}


def test_each_keeps_its_values_and_is_found(project):
    own = {"postgresql": ON_POSTGRESQL, "sqlite": {}}.get(project.engine.name, ON_MYSQL)
    columns = (EVERYWHERE | own).items()
    plain = IMPORTS + table(*(f"Column({n!r}, {type_})" for n, (type_, *_) in columns))
    sealed = IMPORTS + table(*(f"Column({n!r}, Encrypted({c[0]}), {c[2]})" for n, c in columns))
    project.migrate_to(IMPORTS + table(*(f"Column({n!r}, {c[1] or c[0]})" for n, c in columns)))
    project.declare(plain)
    project.insert([{"id": at + 1} | {n: c[3][at] for n, c in columns} for at in range(2)])
    project.insert([{"id": 3}])
    before = project.rows()

    def check():
        assert project.rows() == before
        for name, (*_, values) in columns:
            assert project.ids(project.models.patient.c[name] == values[0]) == [1]

    check()
    for source in (sealed, plain):
        assert "sqlalchemy_utils" not in project.migrate_to(source)
        check()
    for source in (sealed, plain):
        project.downgrade()
        project.declare(source)
        check()


def test_a_decorator_that_chooses_its_type_by_database(project):
    types = {"doc": "JSONType()", "raw": "UUIDType()", "hex": "UUIDType(binary=False)"}
    plain = IMPORTS + table(*(f"Column({n!r}, {t})" for n, t in types.items()))
    indexed = (f"Column({n!r}, Encrypted({types[n]}), {BLIND})" for n in ("raw", "hex"))
    sealed = IMPORTS + table("Column('doc', Encrypted(JSONType()))", *indexed)
    project.declare(plain).metadata.create_all(project.engine)
    values = enumerate(zip([{"a": [1.5]}, "[1]", None], [*TOKENS, None], strict=True))
    project.insert(rows := [{"id": n + 1, "doc": d, "raw": u, "hex": u} for n, (d, u) in values])

    project.migrate_to(sealed)
    assert project.rows() == rows
    for name in ("raw", "hex"):
        assert project.ids(project.models.patient.c[name] == TOKENS[1]) == [2]
    project.declare(plain)
    project.autogenerate()
    project.upgrade()
    assert project.rows() == rows
    for source in (sealed, plain):
        project.downgrade()
        project.declare(source)
        assert project.rows() == rows


def test_autogenerate_names_coerce_and_keeps_it(sqlite_project):
    project = sqlite_project
    project.migrate_to(table("Column('price', Numeric(10, 2))", "Column('name', String())"))
    project.execute("INSERT INTO patient (id, price) VALUES (1, 21.48925)")
    strict = table(
        "Column('price', Encrypted(Numeric(10, 2)))", "Column('name', EncryptedString())"
    )

    project.declare(strict)
    assert project.autogenerate().count("coerce=True") == 1
    with pytest.raises((CommandError, SearchCryptError), match="coerce=True"):
        project.upgrade()
    project.script.unlink()

    script = project.migrate_to(strict.replace("2)))", "2), coerce=True), RangeIndex())"))
    assert "# patient.price" not in script
    assert project.ids(project.models.patient.c.price == D("21.49")) == [1]

    project.declare(strict.replace("2)))", "2)), RangeIndex())"))
    project.assert_settled()


@pytest.mark.parametrize(
    ("existing", "new", "held", "read"),
    [
        ("sa.String(20)", "EmailType()", "Ada@X.org", "ada@x.org"),
        ("sa.Integer()", "Cents()", 1999, D("19.99")),
        ("Cents()", "Cents()", 1999, D("19.99")),
        ("Marked()", "Marked()", "#a", None),
        ("sa.String(20)", "sa.Integer()", "007", None),
    ],
)
def test_a_script_that_names_a_decorator_has_it_applied(sqlite_project, existing, new, held, read):
    project = sqlite_project
    stored = "TEXT" if type(held) is str else "INTEGER"
    project.execute(f"CREATE TABLE patient (id INTEGER PRIMARY KEY, x {stored})")
    project.execute(f"INSERT INTO patient VALUES (1, {held!r})")
    column = f"sa.Column('x', Encrypted({new}), {BLIND})"
    project.write_revision(
        f"searchcrypt.encrypt_column('patient', {column}, existing=sa.Column('x', {existing}))",
        imports=IMPORTS,
    )
    if read is None:
        with pytest.raises((CommandError, SearchCryptError), match=r"patient\.x"):
            project.upgrade()
        assert project.execute("SELECT x FROM patient") == [(held,)]
    else:
        project.upgrade()
        project.declare(f"import sqlalchemy as sa\n{IMPORTS}{table(column)}")
        assert project.rows() == [{"id": 1, "x": read}]
        assert project.ids(project.models.patient.c.x == read) == [1]


def test_a_server_default_leaves_the_database_with_the_plaintext(project):
    project.migrate_to(table("Column('plan', String(9), server_default='free', nullable=False)"))
    project.insert([{"id": 1}])
    project.edit_env(
        "connection=connection,", "connection=connection, compare_server_default=True,"
    )
    plan = "Column('plan', EncryptedString(9), server_default='free', nullable=False)"
    project.migrate_to(table(plan))
    project.insert([{"id": 2}])
    assert project.rows() == [{"id": n, "plan": "free"} for n in (1, 2)]
    stored = project.engine.dialect.get_columns
    with project.engine.connect() as connection:
        assert [c["default"] for c in stored(connection, "patient") if c["name"] != "id"] == [None]


def test_a_new_column_is_filled_with_its_converted_default(project):
    project.migrate_to(table())
    project.insert([{"id": 1}])
    added = table(
        "Column('plan', EncryptedString(), server_default='free')",
        "Column('notes', Encrypted(JSON()), server_default='[]', nullable=False)",
        f"Column('price', Encrypted(Cents()), {RANGE}, server_default='250')",
        "Column('code', Encrypted(Marked()), default='a', nullable=False)",
        "Column('host', Encrypted(postgresql.INET()), default='::1', nullable=False)",
    )
    project.migrate_to(IMPORTS + added)
    project.insert([{"id": 2}])
    row = {"plan": "free", "notes": [], "price": D("2.5"), "code": "#a", "host": ip_address("::1")}
    assert project.rows() == [row | {"id": n} for n in (1, 2)]
    assert project.ids(project.models.patient.c.price > 2) == [1, 2]


@pytest.mark.parametrize(
    ("database_name", "type_", "sound", "altered"),
    [
        ("sqlite", "Boolean", "1", "'f'"),
        ("sqlite", "DateTime", "'2020-01-02 03:04:05.123456000'", "'2020-01-02 03:04:05.1234567'"),
        ("postgresql", "Interval", "'400 days'", "'1 month'"),
        ("mariadb", "Time", "'23:59:59'", "'25:00:00'"),
        ("mysql", "Time", "'00:00:00'", "'-01:00:00'"),
    ],
    indirect=["database_name"],
)
def test_a_value_that_its_own_type_misreads_stops(project, type_, sound, altered):
    project.migrate_to(table(f"Column('v', {type_})"))
    project.run_sql(f"INSERT INTO patient VALUES (1, {sound}), (2, NULL), (3, {altered})")
    before = project.rows()
    project.declare(table(f"Column('v', Encrypted({type_}))"))
    project.autogenerate()
    with pytest.raises(CommandError, match=r"id = 3: patient\.v: .* reads it as another value"):
        project.upgrade()
    project.edit_script("existing=", "convert=lambda value: value, existing=")
    project.upgrade()
    assert project.rows() == before


@pytest.mark.parametrize(("type_", "number"), [("JSON()", 0.1 + 0.2), ("Numeric()", 2**53 + 1)])
def test_a_number_keeps_all_the_digits_that_sqlite_holds(sqlite_project, type_, number):
    sqlite_project.migrate_to(table(f"Column('v', {type_})"))
    sqlite_project.run_sql(f"INSERT INTO patient VALUES (1, {number})")
    sqlite_project.migrate_to(table(f"Column('v', Encrypted({type_}))"))
    assert sqlite_project.rows() == [{"id": 1, "v": number}]


@pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)
def test_months_in_a_domain_stop_too(project):
    project.run_sql("CREATE DOMAIN span AS interval")
    project.run_sql("CREATE TABLE patient (id serial PRIMARY KEY, v span)")
    project.run_sql("INSERT INTO patient VALUES (1, '3 days'), (2, '1 year')")
    project.declare(table("Column('v', Encrypted(Interval))"))
    project.autogenerate()
    with pytest.raises(CommandError, match=r"id = 2: patient\.v: .* reads it as another value"):
        project.upgrade()


@pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)
@pytest.mark.parametrize(
    ("item", "altered", "mended", "problem"),
    [
        ("Integer", "'[0:1]={5,6}'", "v[:]", "start at index 1"),
        ("Interval", "'{1 day,1 month}'", "'{1 day,30 days}'", "months or years"),
    ],
)
def test_an_array_that_a_list_cannot_hold_stops(project, item, altered, mended, problem):
    project.migrate_to(table(f"Column('v', ARRAY({item}))"))
    project.run_sql(f"INSERT INTO patient VALUES (1, '{{}}'), (2, NULL), (3, {altered})")
    before = project.rows()
    project.declare(table(f"Column('v', Encrypted(ARRAY({item})))"))
    with pytest.raises(CommandError, match=rf"patient\.v: .*{problem}"):
        project.autogenerate()
    project.run_sql(f"UPDATE patient SET v = {mended} WHERE id = 3")
    project.autogenerate()
    project.upgrade()
    assert project.rows() == before


@pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)
@pytest.mark.parametrize(("type_", "value"), [("Date", "infinity"), ("Time", "24:00:00")])
def test_a_value_that_the_driver_cannot_read_stops_and_is_not_quoted(project, type_, value):
    project.migrate_to(table(f"Column('v', {type_})"))
    project.run_sql(f"INSERT INTO patient VALUES (1, '{value}')")
    with pytest.raises(CommandError) as stopped:
        project.migrate_to(table(f"Column('v', Encrypted({type_}))"))
    assert value not in "".join(traceback.format_exception(stopped.value))
    assert project.execute("SELECT v::text FROM patient") == [(value,)]
