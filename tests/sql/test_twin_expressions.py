"""What needs no `Scan()`: sums, coalesce, tuples and copies, and the user's own names and types."""

from datetime import date

import pytest
from sqlalchemy import (
    BigInteger,
    Float,
    String,
    TypeDecorator,
    and_,
    bindparam,
    func,
    insert,
    literal,
    null,
    select,
    tuple_,
    type_coerce,
    union_all,
    update,
)
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.orm import aliased

from tests.support.contents import assert_same_after, assert_terms_are_fresh

DAY = date(1990, 1, 2)


class Shouted(TypeDecorator):
    impl = String
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return value.lower()


def _compound_outside(t, P):
    V = aliased(t.Visit, select(t.Visit).where(t.Visit.id > 3).subquery())
    return select(V.id).where(
        V.name_day != ("dee", DAY) if t.encrypted else tuple_(V.name, V.day) != ("dee", DAY)
    )


def _sum_of_each(t, P):
    total = select(func.sum(P.pay)).where(P.org_id == t.Org.id).group_by(P.org_id).scalar_subquery()
    return select(t.Org.id, total, func.coalesce(total, 0))


READS = {
    "sum": lambda t, P: select(func.sum(P.pay), func.avg(P.pay), func.sum(P.pay.distinct())),
    "grouped sum": lambda t, P: select(P.born, func.sum(P.pay), func.avg(P.pay)).group_by(P.born),
    "sum of none": lambda t, P: select(func.sum(P.pay), func.coalesce(func.sum(P.pay), 0)).where(
        P.id < 0
    ),
    "sum of a match": lambda t, P: select(func.sum(P.pay).label("total")).where(P.name == "ada"),
    "sum over a join": lambda t, P: (
        select(t.Org.id, func.sum(P.pay)).outerjoin(t.Org.people).group_by(t.Org.id)
    ),
    "typed average": lambda t, P: select(func.avg(P.pay, type_=Float)).where(P.pay == 7),
    "sum of each": _sum_of_each,
    "coalesce": lambda t, P: select(func.coalesce(P.name, "?"), func.coalesce(P.pay, 0)),
    "coalesce of max": lambda t, P: select(func.coalesce(func.max(P.pay), 0)).where(P.id < 0),
    "sorted coalesce": lambda t, P: select(P.id).order_by(func.coalesce(P.pay, 3), P.id).limit(30),
    "computed text": lambda t, P: select(func.upper(P.name), P.name + "/" + P.city),
    "keyset": lambda t, P: select(P.id).where(tuple_(P.pay, P.born, P.id) <= (7, DAY, 30)),
    "mixed directions": lambda t, P: select(
        P.id, tuple_(P.pay, literal(30)) > tuple_(literal(7), P.id)
    ),
    "tuple equality": lambda t, P: select(P.id).where(tuple_(P.name, P.level) != ("ada", 1)),
    "tuple in": lambda t, P: select(P.id).where(
        tuple_(P.pay, P.level).in_([(7, 1), (50, 2), (3, 3)])
    ),
    "empty tuple in": lambda t, P: select(P.id).where(tuple_(P.pay, P.level).not_in([])),
    "two columns in a union": lambda t, P: union_all(
        select(P.name), select(t.Org.title), select(null())
    ),
    "null first in a union": lambda t, P: union_all(select(null()), select(P.name)),
    "boolean join": lambda t, P: select(t.Org.id, P.id).outerjoin_from(
        t.Org, P, P.active.expression
    ),
    "compound outside a subquery": _compound_outside,
    "negated flag": lambda t, P: select(~P.active, func.count()).group_by(~P.active),
    "having": lambda t, P: select(P.born, func.count()).group_by(P.born).having(P.born != DAY),
    "having a match": lambda t, P: select(P.id).group_by(P.id, P.name).having(P.name == "ada"),
    "distinct and sorted": lambda t, P: select(P).distinct().order_by(P.pay),
    "a bind's type": lambda t, P: select(P.id).where(P.name == bindparam("x", "ADA", Shouted())),
    "a list's type": lambda t, P: select(P.id).where(
        P.name.in_(bindparam("x", ["BOB"], Shouted(), expanding=True))
    ),
    "coerced value": lambda t, P: select(P.id).where(P.code == type_coerce("C3", Shouted())),
    "odd bind names": lambda t, P: select(P.id).where(
        P.name == bindparam("a b%(c)", "ada"), P.level == bindparam("d.e[0]", 1)
    ),
    "one name twice": lambda t, P: select(P.id).where(
        P.pay > (x := bindparam("x", 1, BigInteger)), P.pay != x, P.name != "ada"
    ),
    "a column's name": lambda t, P: select(P.id).where(
        P.name == bindparam("name", "ada"), P.level < bindparam("pay_ope", 3)
    ),
    "labels like columns": lambda t, P: (
        select(P.level.label("pay"), P.pay.label("level"), P.id).order_by("level", "id").limit(9)
    ),
    "a label like a sibling": lambda t, P: (
        select(P.id.label("pay_ope")).order_by(P.pay, P.id).limit(9)
    ),
    "alias": lambda t, P: select(t.people.alias()),
    "join": lambda t, P: select(t.people.join(t.Org.__table__)),
    "subquery of a join": lambda t, P: select(t.people.join(t.Org.__table__).select().subquery()),
    "table's own select": lambda t, P: t.people.select().cte().select(),
}


@pytest.mark.parametrize("name", READS)
def test_a_statement_gives_the_plain_rows_with_their_types(twins, name):
    def run(t, session):
        result = session.execute(READS[name](t, t.Person))
        return len(result.keys()), sorted(repr(row) for row in map(_with_ids, result))

    plain, encrypted = twins.answers(run)
    assert encrypted == plain


def _with_ids(row):
    return [getattr(value, "id", value) for value in row]


def test_a_sum_with_a_filter(twins):
    if twins.engine.name in ("mysql", "mariadb"):
        pytest.skip("it has no FILTER")
    twins.assert_same_rows(
        lambda t: select(
            func.sum(t.Person.pay).filter(t.Person.name == "ada"),
            func.count().filter(t.Person.active),
        )
    )


def test_rows_that_share_a_ciphertext_each_count_in_a_sum(twins):
    def run(t, session):
        session.execute(update(t.people).values(pay=3))
        return session.scalar(select(func.sum(t.Person.pay)))

    assert twins.answers(run) == [180, 180]


def test_sqlite_takes_bare_columns_from_the_row_of_the_maximum(twins):
    if twins.engine.name != "sqlite":
        pytest.skip("only SQLite defines them")
    twins.assert_same_rows(
        lambda t: select((P := t.Person).pay, func.max(P.id), P.level, P.name).group_by(P.pay)
    )


def test_an_upsert_keeps_the_old_value_where_the_new_one_is_null(twins):
    def upsert(t, session):
        rows = [
            {"id": 3, "name": None, "pay": 5},
            {"id": 6, "name": "new", "pay": None},
            {"id": 99, "name": None, "pay": None},
        ]
        is_mysql = twins.engine.name in ("mysql", "mariadb")
        dialect = (
            mysql if is_mysql else {"sqlite": sqlite, "postgresql": postgresql}[twins.engine.name]
        )
        statement = dialect.insert(t.people).values(rows)
        new = statement.inserted if is_mysql else statement.excluded
        changes = {
            "name": func.coalesce(new.name, t.people.c.name),
            "pay": func.coalesce(new.pay, 77),
        }
        session.execute(
            statement.on_duplicate_key_update(changes)
            if is_mysql
            else statement.on_conflict_do_update(index_elements=["id"], set_=changes)
        )

    assert_same_after(twins, upsert)


def test_coalesce_may_start_with_a_python_value(twins):
    def change(t, session):
        for key, pay in ((3, 12), (6, None)):
            kept = func.coalesce(pay, t.people.c.pay)
            session.execute(update(t.people).where(t.people.c.id == key).values(pay=kept))

    assert_same_after(twins, change)


def test_insert_from_select_copies_a_column_with_its_terms(twins):
    def copy(t, session):
        V, P = t.Visit, t.Person
        visits = select(V.id + 100, V.name, V.day).where(V.id < 20)
        session.execute(insert(V).from_select(["id", "name", "day"], visits))
        people = select(P.id + 100, P.pay, P.status, P.name).where(and_(P.name != "ada", P.id < 30))
        return session.execute(
            insert(t.people).from_select(["id", "pay", "status", "name"], people)
        ).rowcount

    assert assert_same_after(twins, copy)


def test_a_binds_type_applies_to_a_write(twins):
    def write(t, session):
        session.execute(
            update(t.people).where(t.people.c.id == 3).values(name=bindparam("x", "NEW", Shouted()))
        )
        return session.scalar(select(t.Person.name).where(t.Person.id == 3))

    assert assert_same_after(twins, write) == "new"


def test_a_value_and_its_terms_come_from_one_row_of_an_unordered_subquery(twins):
    people = twins.encrypted.people
    other, keys = people.alias(), people.alias()
    any_pay = select(other.c.pay).where(other.c.pay.is_not(None)).limit(1).scalar_subquery()
    feed = select(keys.c.id, any_pay.label("pay")).limit(99).subquery()
    with twins.session() as session:
        session.execute(update(people).where(people.c.id == feed.c.id).values(pay=feed.c.pay))
        assert_terms_are_fresh(session, people)
