"""Statements for which a look-up that read too little, or stopped too soon, would go unnoticed."""

import pytest
from sqlalchemy import (
    bindparam,
    delete,
    except_,
    exists,
    false,
    func,
    literal_column,
    or_,
    select,
    union_all,
    update,
)

from sqla_searchcrypt import configure
from tests.sql.generated_tables import Twin
from tests.support import databases
from tests.support.rings import RING


@pytest.fixture(scope="module")
def pair(database_name, tmp_path_factory):
    configure(RING)
    folder = tmp_path_factory.mktemp("traps")
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        twins = Twin(encrypted=False), Twin(encrypted=True)
        with engine.begin() as connection:
            for twin in twins:
                twin.fill(connection)
        yield engine, twins


def agree(pair, run):
    answers = []
    for twin in pair[1]:
        with pair[0].connect() as connection:
            answers.append(run(connection, twin.item, twin.owner))
    assert answers[0] == answers[1]
    assert answers[0]


def has_a(item):
    return item.c.tag.like("%a%")


def count_of(item):
    return select(func.count()).select_from(item).where(has_a(item)).scalar_subquery()


def aggregate_of_no_rows(item, owner):
    return select(func.count(), count_of(item)).select_from(owner).where(false())


def having_of_no_rows(item, owner):
    return select(func.count()).select_from(owner).where(false()).having(count_of(item) > 0)


def cte_first_used_where_nothing_passes(item, owner):
    found = select(item.c.n).where(has_a(item)).cte()
    return union_all(select(found).where(exists().where(owner.c.n > 99)), select(found))


def aggregate_of_the_outer_select(item, owner):
    inner = select(func.count()).where(item.c.k == func.max(owner.c.k), has_a(item))
    return select(func.count(), inner.correlate(owner).scalar_subquery()).select_from(owner)


def page_that_a_subquery_aggregates(item, owner):
    count = select(func.count(item.c.n)).correlate(item).scalar_subquery()
    return select(count).select_from(item).where(has_a(item)).limit(1)


def or_in_a_literal_column(item, owner):
    return select(item.c.n).where(literal_column("n = 1 OR n") == 3, has_a(item), item.c.n > 1)


def or_as_an_operator(item, owner):
    either = (item.c.n == 1).op("OR", precedence=100, is_comparison=True)(item.c.n == 3)
    return select(item.c.n).where(either, has_a(item), item.c.n > 1)


def or_in_a_lambda(item, owner):
    n, name = item.c.n, item.c.name
    return select(n).where(n > 20).where(lambda: or_(name == "bob", n == 1))


def other_outputs_than_the_subquery(item, owner):
    rows = select(item.c.name, item.c.n).where(func.sign(item.c.n) > 0).subquery()
    return select(rows.c.n).where(rows.c.name == "bob")


@pytest.mark.parametrize(
    "build",
    [
        aggregate_of_no_rows,
        having_of_no_rows,
        cte_first_used_where_nothing_passes,
        aggregate_of_the_outer_select,
        page_that_a_subquery_aggregates,
        or_in_a_literal_column,
        or_as_an_operator,
        or_in_a_lambda,
        other_outputs_than_the_subquery,
    ],
)
def test_the_rows_are_those_of_plaintext(pair, build):
    agree(pair, lambda connection, *tables: sorted(connection.execute(build(*tables))))


def only_on(pair, *names):
    engine = pair[0]
    if ("mariadb" if getattr(engine.dialect, "is_mariadb", False) else engine.name) not in names:
        pytest.skip("this database has no such statement")


def test_exists_reads_all_of_each_branch(pair):
    only_on(pair, "sqlite", "mariadb", "mysql")

    def run(connection, item, owner):
        rest = except_(select(item.c.n).where(has_a(item)), select(owner.c.n))
        return connection.scalar(select(exists(rest)))

    agree(pair, run)


def test_the_total_row_of_a_rollup_is_not_narrowed(pair):
    only_on(pair, "postgresql", "mysql")

    def run(connection, item, owner):
        alike = exists().where(item.c.k.is_not_distinct_from(owner.c.k), has_a(item))
        groups = select(owner.c.k).where(owner.c.k == 1).group_by(func.rollup(owner.c.k))
        return set(connection.scalars(groups.having(alike)))

    agree(pair, run)


def test_executemany_does_not_narrow_by_a_count_that_it_changes(pair):
    def run(connection, item, owner):
        ids = connection.scalars(select(item.c.id).where(has_a(item)).order_by(item.c.n)).all()
        count = select(func.count()).select_from(item.alias()).scalar_subquery()
        may_go = or_(count < 40, item.c.id == bindparam("first"))
        each = delete(item).where(item.c.id == bindparam("key"), has_a(item), may_go)
        return connection.execute(each, [{"key": key, "first": ids[0]} for key in ids]).rowcount

    only_on(pair, "sqlite", "postgresql", "mariadb")
    agree(pair, run)


def test_a_hint_that_changes_what_a_table_holds_is_kept(url):
    with databases.connected(url) as engine, engine.connect() as connection:
        only_on([engine], "mariadb")
        twin = Twin(encrypted=True)
        twin.fill(connection)
        item, query = twin.item, select(twin.item.c.n).where(has_a(twin.item))
        connection.exec_driver_sql(f"ALTER TABLE {item.name} ADD SYSTEM VERSIONING")
        before = sorted(connection.scalars(query))
        connection.execute(delete(item))
        assert sorted(connection.scalars(query.with_hint(item, "FOR SYSTEM_TIME ALL"))) == before


def impatient(connection):
    is_postgresql = connection.dialect.name == "postgresql"
    setting = "lock_timeout = 1000" if is_postgresql else "innodb_lock_wait_timeout = 1"
    connection.exec_driver_sql(f"SET {setting}")
    return connection


def beside_another(pair, run):
    only_on(pair, "postgresql", "mariadb", "mysql")

    def with_two(connection, item, owner):
        with pair[0].connect() as other:
            return run(impatient(connection), other, item, owner)

    agree(pair, with_two)


def test_two_workers_take_different_rows_from_a_queue(pair):
    def run(connection, other, item, owner):
        jobs = select(item.c.n).where(item.c.tag.like("%")).order_by(item.c.id).limit(2)
        return [
            c.scalars(jobs.with_for_update(skip_locked=True)).all() for c in (other, connection)
        ]

    beside_another(pair, run)


def test_an_update_that_skips_locked_rows_does_not_wait(pair):
    def run(connection, other, item, owner):
        jobs = select(item.c.id).where(has_a(item)).order_by(item.c.id).limit(1).correlate(None)
        first = jobs.with_for_update(skip_locked=True).scalar_subquery()
        take = update(item).where(item.c.id == first).values(size=9).returning(item.c.n)
        return [c.scalar(take) for c in (other, connection)]

    only_on(pair, "postgresql")
    beside_another(pair, run)


@pytest.mark.parametrize("full", [False, True])
def test_a_page_that_is_outer_joined_keeps_the_rows_of_nulls(pair, full):
    def run(connection, item, owner):
        rows = select(item).where(item.c.size > -99).order_by(item.c.size, item.c.n).limit(2)
        page = rows.subquery()
        joined = owner.outerjoin(page, page.c.owner_id == owner.c.id, full=full)
        query = select(owner.c.n, page.c.n, page.c.size.is_distinct_from(7)).select_from(joined)
        return connection.execute(query.order_by(page.c.size, page.c.n, owner.c.n)).all()

    if full:
        only_on(pair, "sqlite", "postgresql")
    agree(pair, run)


def test_a_correlated_subquery_sees_the_rows_of_nulls_beside_a_page(pair):
    def run(connection, item, owner):
        page = select(item).order_by(item.c.size, item.c.n).limit(2).offset(9).subquery()
        other = exists().select_from(owner.alias()).where(page.c.size.is_distinct_from(7))
        joined = owner.outerjoin(page, page.c.owner_id == owner.c.id)
        query = select(owner.c.n).select_from(joined).where(other.correlate(page))
        return connection.execute(query.order_by(owner.c.n)).all()

    agree(pair, run)


def test_skip_locked_does_not_reach_into_a_subquery(pair):
    def run(connection, other, item, owner):
        other.execute(select(item.c.n).with_for_update()).all()
        idle = select(owner.c.n).where(~exists().where(item.c.owner_id == owner.c.id, has_a(item)))
        return sorted(connection.scalars(idle.with_for_update(skip_locked=True)))

    beside_another(pair, run)


def test_the_subqueries_of_a_locking_read_see_the_snapshot(pair):
    def run(connection, other, item, owner):
        connection.execute(select(item.c.n)).all()
        other.execute(update(item).where(item.c.name == "bob").values(name="bob"))
        other.commit()
        bobs = select(item.c.owner_id).where(item.c.name == "bob")
        rows = select(item.c.n, item.c.name).subquery()
        queries = [
            select(owner.c.n).where(owner.c.id.in_(bobs)),
            select(rows.c.n).where(rows.c.name == "bob"),
        ]
        return [sorted(connection.scalars(query.with_for_update())) for query in queries]

    beside_another(pair, run)
