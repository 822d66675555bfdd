"""Statements with no protected column compile as they do without the package."""

import subprocess
import sys

PROGRAM = """
import sys
from sqlalchemy import *
from sqlalchemy.dialects import mssql, mysql, oracle, postgresql, sqlite
from sqlalchemy.schema import CreateIndex, CreateTable

if sys.argv[1] == "with":
    from sqla_searchcrypt import EncryptedString
    Table("secret", MetaData(), Column("name", EncryptedString()))

numbers = Sequence("numbers")
t = Table(
    "t",
    MetaData(),
    Column("id", Integer, server_default=numbers.next_value(), primary_key=True),
    Column("name", String(9), CheckConstraint("name <> ''")),
    Column("on", Boolean, default=True),
)
c, other = t.c, t.alias()
tree = select(c.id).cte(recursive=True)
upsert = postgresql.insert(t).values(id=1)
upsert = upsert.on_conflict_do_update(index_elements=["id"], set_={"name": "x"})
statements = [
    select(t).where(or_(c.on, and_(c.id.between(1, 2), ~c.name.in_(["a"])))),
    select(t).order_by(c.id).limit(1).offset(2),
    select(c.name, func.count(distinct(c.id))).group_by(c.name).having(func.max(c.id) > 1),
    select(c.name).distinct(),
    select(func.rank().over(partition_by=c.on, order_by=c.id.desc()), func.count().filter(c.on)),
    select(case((c.on, 1), else_=2), cast(c.id, String(3)), extract("year", func.now())),
    select(c.id + c.id + 1),
    select(numbers.next_value(), func.to_json(t.table_valued())).where(column("name") == "x"),
    select(c.id).join(other, tuple_(c.id, c.name) == tuple_(other.c.id, other.c.name)),
    select(tree.union_all(select(tree.c.id + 1))).where(exists().where(c.id == 1)),
    union(select(c.id), select(other.c.id)).order_by("id"),
    select(upsert.returning(c.id).cte()),
    mysql.insert(t).values(id=1).on_duplicate_key_update(name="x"),
    insert(t).values([{"name": "a"}, {"name": "b"}]),
    insert(t).from_select(["name"], select(other.c.name)),
    update(t).where(c.id == other.c.id).values(name=other.c.name),
    delete(t).where(c.id.in_(select(other.c.id))).returning(c.id),
    text("SELECT 1").columns(c.id),
    CreateTable(t),
    CreateIndex(Index("i", func.lower(c.name), postgresql_where=c.id > 1)),
]
if hasattr(postgresql, "distinct_on"):
    statements.append(select(t).ext(postgresql.distinct_on(c.name)))
for dialect in [None, *(d.dialect() for d in (mssql, mysql, oracle, postgresql, sqlite))]:
    for statement in statements:
        try:
            print(statement.compile(dialect=dialect))
        except Exception as error:
            print("cannot:", type(error).__name__)
"""


def test_the_sql_is_the_same_on_every_dialect():
    without, with_package = (
        subprocess.run(
            [sys.executable, "-c", PROGRAM, how], capture_output=True, text=True, check=True
        ).stdout
        for how in ("without", "with")
    )
    assert with_package == without
    assert without.count("SELECT") > 50 > without.count("cannot:")
