"""What cannot be answered from terms is refused, by name, before anything reaches the database."""

import pytest
import sqlalchemy
from sqlalchemy import (
    Integer,
    String,
    any_,
    bindparam,
    case,
    cast,
    column,
    delete,
    distinct,
    except_,
    extract,
    func,
    insert,
    intersect,
    label,
    literal,
    literal_column,
    or_,
    select,
    table,
    text,
    tuple_,
    type_coerce,
    union,
    union_all,
    update,
)
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.orm import aliased, joinedload, with_loader_criteria

from sqla_searchcrypt import UnsupportedQuery
from tests.support.contents import assert_same_after
from tests.support.databases import captured

SECRET = "s3cret"

# The statement, the column that the error names, and a word that names the operation.
READS = {
    "like": (lambda t, P: select(P).where(P.name.like(SECRET)), "name", "LIKE"),
    "ilike": (lambda t, P: select(P).where(P.name.ilike(SECRET)), "name", "ILIKE"),
    "contains": (lambda t, P: select(P).where(P.name.contains(SECRET)), "name", "CONTAINS"),
    "regexp": (lambda t, P: select(P).where(P.name.regexp_match(SECRET)), "name", "REGEXP"),
    "pattern": (lambda t, P: select(P).where(P.kind.like(P.name)), "name", "LIKE"),
    "custom operator": (lambda t, P: select(P).where(P.pay.op("&")(1) == 1), "pay", "&"),
    "function": (lambda t, P: select(P).where(func.lower(P.name) == SECRET), "name", "lower()"),
    "named sum": (
        lambda t, P: select(func.sum(P.pay).label("x")).having(column("x") > 1),
        "pay",
        "bare",
    ),
    "sum of text": (lambda t, P: select(func.sum(P.name)), "name", "sum()"),
    "cast to its type": (lambda t, P: select(cast(P.level, P.pay.type)), "pay", "CAST"),
    "type_coerce": (
        lambda t, P: select(P).where(type_coerce(P.name, String) == SECRET),
        "name",
        "",
    ),
    "collate": (lambda t, P: select(P).order_by(P.name.collate("C")), "name", "COLLATE"),
    "truth of a number": (lambda t, P: select(P).where(P.pay), "pay", ""),
    "other encrypted column": (lambda t, P: select(P).where(P.name == P.city), "name", "another"),
    "expression": (lambda t, P: select(P).where(P.name == func.hex("X")), "name", "hex()"),
    "any": (
        lambda t, P: select(P).where(P.pay == any_(select(P.level).scalar_subquery())),
        "pay",
        "",
    ),
    "truncated join": (
        lambda t, P: select(P.id).join(a := aliased(P), a.name == P.name),
        "name",
        "rows",
    ),
    "tuple": (lambda t, P: select(P).where(tuple_(P.name, P.id) > (SECRET, 2)), "name", "Scan()"),
    "tuple in": (
        lambda t, P: select(P).where(tuple_(P.name, P.id).in_([(SECRET, 2)])),
        "name",
        "tuple",
    ),
    "tuple in a subquery": (
        lambda t, P: select(t.Org).where(tuple_(t.Org.id, t.Org.id).in_(select(P.id, P.pay))),
        "pay",
        "SELECT",
    ),
    "no index": (lambda t, P: select(P).where(P.note == SECRET), "note", "BlindIndex"),
    "no range index": (lambda t, P: select(P).where(P.name > SECRET), "name", "Scan()"),
    "no such name": (lambda t, P: select(P).where(P.name.by("last4") == SECRET), "name", "last4"),
    "order": (lambda t, P: select(P).order_by(P.name.desc()), "name", "ORDER BY"),
    "order by name": (lambda t, P: select(P.name.label("x")).order_by("x"), "name", "ORDER BY"),
    "window order": (lambda t, P: select(func.rank().over(order_by=P.name)), "name", "ORDER BY"),
    "partition": (lambda t, P: select(func.rank().over(partition_by=P.name)), "name", "PARTITION"),
    "range frame": (
        lambda t, P: select(func.count().over(order_by=P.pay, range_=(-5, 0))),
        "pay",
        "RANGE",
    ),
    "group": (lambda t, P: select(func.count()).group_by(P.name), "name", "GROUP BY"),
    "distinct": (lambda t, P: select(P.name).distinct(), "name", "DISTINCT"),
    "distinct with another row's key": (
        lambda t, P: select(P.name, (a := aliased(P)).id).join(a, a.id == P.boss_id).distinct(),
        "name",
        "DISTINCT",
    ),
    "distinct beside a window": (
        lambda t, P: select(P.pay, func.count().over()).distinct(),
        "pay",
        "DISTINCT",
    ),
    "union": (lambda t, P: union(select(P.pay), select(P.pay)), "pay", "UNION"),
    "intersect": (lambda t, P: intersect(select(P.name), select(P.name)), "name", "INTERSECT"),
    "except": (lambda t, P: except_(select(P.name), select(P.name)), "name", "EXCEPT"),
    "nested union": (
        lambda t, P: union(union_all(select(P.pay), select(P.pay)), select(P.pay)),
        "pay",
        "UNION",
    ),
    "union of two columns": (
        lambda t, P: union_all(select(P.name), select(P.pay)),
        "name",
        "UNION",
    ),
    "union with plain": (lambda t, P: union_all(select(P.level), select(P.pay)), "pay", "UNION"),
    "sorted union": (
        lambda t, P: union_all(select(P.pay), select(P.pay)).order_by("pay"),
        "pay",
        "subquery",
    ),
    "deep in a subquery": (
        lambda t, P: select(func.hex(select(P.name).subquery().c.name)),
        "name",
        "hex()",
    ),
    "in loader criteria": (
        lambda t, P: select(t.Org).options(
            joinedload(t.Org.people),
            with_loader_criteria(P, or_(P.id == 1, P.name.like(SECRET)), include_aliases=True),
        ),
        "name",
        "LIKE",
    ),
    "search in typed text": (
        lambda t, P: select(s := text("SELECT 1").columns(P.pay).subquery()).where(s.c.pay > 1),
        "pay",
        "table",
    ),
    "bare name": (lambda t, P: select(t.people).where(column("name") != SECRET), "name", "bare"),
    "name in text": (
        lambda t, P: select(P.id).where(text("name = :x").bindparams(x=SECRET)),
        "name",
        "text()",
    ),
    "order in text": (
        lambda t, P: select(P.id).order_by(text("id, -enc_person.pay")),
        "pay",
        "raw SQL",
    ),
    "literal name": (lambda t, P: select(P.id).where(literal_column("PAY") > 1), "pay", "bare"),
    "coerced bare name": (
        lambda t, P: select(type_coerce(column("pay"), P.pay.type)).select_from(P),
        "pay",
        "",
    ),
    "label of another type": (lambda t, P: select(label("x", P.pay, Integer)), "pay", "label"),
    "whole row": (lambda t, P: select(func.to_json(t.people.table_valued())), "name", "whole row"),
    "value with its type": (lambda t, P: select(literal(SECRET, P.name.type)), "name", ""),
    "text with its type": (
        lambda t, P: text("SELECT :x").bindparams(bindparam("x", SECRET, type_=P.name.type)),
        "name",
        "",
    ),
}

# An output needs no declaration, and a range index allows any comparison.
ANSWERED = {
    "length": lambda t, P: select(func.length(P.name)),
    "coalesce": lambda t, P: select(func.coalesce(P.pay, P.id)),
    "around max": lambda t, P: select(func.abs(func.max(P.pay))),
    "sum in arithmetic": lambda t, P: select(func.sum(P.pay) + 1),
    "sum in having": lambda t, P: select(P.level).group_by(P.level).having(func.sum(P.pay) > 1),
    "sorted sum": lambda t, P: select(func.sum(P.pay).label("x")).order_by("x"),
    "sum in a subquery": lambda t, P: select(select(func.sum(P.pay)).subquery()),
    "average": lambda t, P: select(func.avg(P.pay).over()),
    "max of another type": lambda t, P: select(func.max(P.pay, type_=Integer)),
    "cast": lambda t, P: select(cast(P.pay, Integer)),
    "extract": lambda t, P: select(extract("year", P.born)),
    "addition": lambda t, P: select(P.pay + 1),
    "long sum": lambda t, P: select(P.level + P.id + P.pay),
    "negation": lambda t, P: select(-P.pay),
    "concatenation": lambda t, P: select(P.name.concat(P.kind)),
    "case result": lambda t, P: select(case((P.level > 1, P.pay))),
    "case value": lambda t, P: select(case({SECRET: 1}, value=P.name)),
    "plain column": lambda t, P: select(P).where(P.pay > P.level),
    "plain column on the left": lambda t, P: select(P).where(P.level < P.pay),
    "raw text operand": lambda t, P: select(P).where(P.pay == text("50")),
    "subquery": lambda t, P: select(P).where(P.pay.in_(select(t.Org.id))),
    "subquery on the right": lambda t, P: select(t.Org).where(t.Org.id.in_(select(P.pay))),
    "columns in a list": lambda t, P: select(P).where(literal(5).in_([P.pay, P.id])),
    "min": lambda t, P: select(func.min(P.name)),
    "count distinct": lambda t, P: select(func.count(distinct(P.name))),
    "lag of another type": lambda t, P: select(func.lag(P.pay, type_=Integer).over(order_by=P.id)),
}

WRITES = {
    "unknown function": (lambda t, P: update(P).values(name=func.md5("X")), "name", "md5"),
    "arithmetic in a join": (
        lambda t, P: update(t.people).where(t.Visit.id == P.id).values(pay=P.pay + 1),
        "pay",
        "one table",
    ),
    "copy to plain": (lambda t, P: update(P).values(kind=P.name), "name", ""),
    "subquery to plain": (
        lambda t, P: update(t.Visit).values(seen=select(func.max(P.pay)).scalar_subquery()),
        "pay",
        "plain column seen",
    ),
    "delete by like": (lambda t, P: delete(P).where(P.name.like(SECRET)), "name", "LIKE"),
    "delete by a bare name": (
        lambda t, P: delete(t.people).where(column("name") != SECRET),
        "name",
        "bare",
    ),
    "insert of sql": (lambda t, P: insert(P).values(id=99, name=func.md5("x")), "name", "md5"),
    "sql in a later row": (
        lambda t, P: insert(P).values([{"id": 98, "pay": 1}, {"id": 99, "pay": func.abs(1)}]),
        "pay",
        "assigning",
    ),
    "insert from select": (
        lambda t, P: insert(t.people).from_select(
            ["id", "name", "status"], select(P.id + 99, func.md5(P.name), P.status)
        ),
        "name",
        "md5",
    ),
    "select into plain": (
        lambda t, P: insert(table("log", column("x"))).from_select(["x"], select(P.name)),
        "name",
        "SELECT",
    ),
    "sibling": (lambda t, P: update(t.people).values(name_bidx=b"x"), "name_bidx", "directly"),
    "sibling with its column": (
        lambda t, P: insert(t.people).values(id=99, pay=1, pay_ope=b"x"),
        "pay_ope",
        "directly",
    ),
    "sibling through the ORM": (lambda t, P: update(P).values(pay_ope=None), "pay_ope", "terms"),
    "table without siblings": (
        lambda t, P: update(table(t.people.name, column("pay", P.pay.type))).values(pay=1),
        "pay",
        "Table",
    ),
}


def _refused(twins, run, column_name, word):
    with (
        twins.session() as session,
        captured(twins.engine) as sent,
        pytest.raises(UnsupportedQuery) as refusal,
    ):
        run(session)
    message = str(refusal.value)
    assert f".{column_name}" in message
    assert word in message
    assert SECRET not in message
    return [sql for sql, _ in sent]


@pytest.mark.parametrize("name", READS)
def test_a_read_is_refused(twins, name):
    build, *named = READS[name]
    t = twins.encrypted
    assert _refused(twins, lambda s: s.execute(build(t, t.Person)), *named) == []


@pytest.mark.parametrize("name", ANSWERED)
def test_what_python_can_compute_is_answered(twins, name):
    assert twins.assert_same_rows(lambda t: ANSWERED[name](t, t.Person))


def test_max_of_two_arguments_is_answered_where_the_database_has_it(twins):
    def build(t):
        return select(func.max(t.Person.pay, 5))

    if twins.engine.name == "sqlite":
        assert twins.assert_same_rows(build)
    else:
        assert _refused(twins, lambda s: s.execute(build(twins.encrypted)), "pay", "max()") == []


def test_a_rollup_is_answered(twins):
    if twins.engine.name != "postgresql":
        pytest.skip("only it has rollup()")
    assert twins.assert_same_rows(
        lambda t: select(func.count(t.Person.id)).group_by(func.rollup(t.Person.pay))
    )


@pytest.mark.parametrize("name", WRITES)
def test_a_write_is_refused_before_any_row_changes(twins, name):
    build, *named = WRITES[name]
    t = twins.encrypted
    sent = _refused(twins, lambda s: s.execute(build(t, t.Person)), *named)
    assert all(sql.startswith("SELECT") for sql in sent)


def test_a_sibling_among_the_parameters_is_refused(twins):
    row = {"id": 99, "name": SECRET, "name_bidx": b"x"}
    _refused(twins, lambda s: s.execute(insert(twins.encrypted.people), row), "name_bidx", "")


def test_an_sql_expression_in_a_flush_is_computed(twins):
    def raise_pay(t, session):
        session.get(t.Person, 3).pay = func.coalesce(t.Person.pay, 0) + 1

    assert_same_after(twins, raise_pay)


def test_only_an_update_of_one_table_can_set_some_members_of_a_compound_index(twins):
    V, P = twins.encrypted.Visit, twins.encrypted.Person
    joined = update(V.__table__).where(V.id == P.id).values(name=SECRET)
    _refused(twins, lambda s: s.execute(joined), "name", "compound index")
    assert_same_after(twins, lambda t, s: s.execute(update(t.Visit).values(name="x")).rowcount)
    assert_same_after(
        twins, lambda t, s: s.execute(update(t.Visit), [{"id": 1, "name": "y"}]) and 0
    )


def test_each_set_of_parameters_sees_what_those_before_it_wrote(twins):
    def chain(t, session):
        name, rows = t.people.c.name, [{"old": "ada", "new": "x"}, {"old": "x", "new": "y"}]
        rename = update(t.people).where(name == bindparam("old")).values(name=bindparam("new"))
        count = session.execute(rename, rows).rowcount
        return count, session.scalars(select(name).order_by(t.people.c.id)).all()

    plain, encrypted = twins.answers(chain)
    assert encrypted == plain
    assert "y" in plain[1]


def test_returning_tests_a_value_that_the_statement_writes(twins):
    people = twins.encrypted.people
    returning = insert(people).values(id=99, name="x").returning(people.c.name == "x")
    if twins.engine.dialect.insert_returning:
        with twins.session() as session:
            assert session.scalar(returning) is True


def test_an_upsert_cannot_misuse_the_proposed_row(twins):
    people = twins.encrypted.people

    def upsert(changes):
        if twins.engine.name in ("mysql", "mariadb"):
            statement = mysql.insert(people).values(id=1, name="x")
            return statement.on_duplicate_key_update(changes(statement.inserted))
        dialect = {"sqlite": sqlite, "postgresql": postgresql}[twins.engine.name]
        statement = dialect.insert(people).values(id=1, name="x")
        return statement.on_conflict_do_update(
            index_elements=["id"], set_=changes(statement.excluded)
        )

    for changes in [
        lambda new: {"kind": new.name},
        lambda new: {"level": func.length(new.name)},
        lambda new: {"name_bidx": new.name_bidx},
    ]:
        _refused(twins, lambda s, c=changes: s.execute(upsert(c)), "name", "")
    with (
        twins.session() as session,
        pytest.raises(UnsupportedQuery, match="no column with the key"),
    ):
        session.execute(upsert(lambda new: {"NAME": SECRET}))


@pytest.mark.skipif(not hasattr(sqlalchemy, "CreateView"), reason="needs SQLAlchemy 2.1")
def test_views_and_copied_values_are_refused(twins):
    people = twins.encrypted.people
    copied = update(people).values(pay=1, level=sqlalchemy.from_dml_column(people.c.pay))
    for statement in [copied, sqlalchemy.CreateView(select(people.c.pay), "v")]:
        _refused(twins, lambda s, statement=statement: s.execute(statement), "pay", "")


def test_printing_an_expression_never_fails(twins):
    P = twins.encrypted.Person
    assert str(P.name.expression) == "enc_person.name"
    assert "LIKE" in str(P.name.like("x"))
    assert "ORDER BY enc_person.pay_ope" in str(select(P.id).order_by(P.pay))
    assert "pay_ope" in str(insert(twins.encrypted.people))


def test_text_that_compares_no_encrypted_column_is_let_through(twins):
    harmless = text("name IS NOT NULL AND kind != 'name = 1' AND level > :pay").bindparams(pay=1)
    assert twins.assert_same_rows(lambda t: select(t.Person.id).where(harmless))
