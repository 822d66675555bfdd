"""A SELECT that Python finishes keeps the order and the rows that the database would give it."""

import pytest
from sqlalchemy import exists, func, literal_column, select
from sqlalchemy.orm import aliased

from tests.support.databases import captured


def last_ones(twin):
    people = twin.Person
    found = select(people.id, people.pay).where(people.name.like("%a%"))
    return found.order_by(people.id.desc()).limit(4).subquery()


def total_pay(twin):
    return select(func.sum(aliased(twin.Person).pay)).scalar_subquery()


@pytest.mark.parametrize(
    "around",
    [
        select,
        lambda page: select(func.sum(page.c.id)),
        lambda page: select(page).order_by(page.c.id).limit(2),
        lambda page: select(select(page).subquery()),
    ],
)
def test_a_page_in_a_subquery_keeps_its_order(scanned, around):
    assert scanned.assert_same_rows(lambda twin: around(last_ones(twin)))


@pytest.mark.parametrize("page", [{}, {"offset": 3}, {"limit": 5}])
def test_rows_beside_a_total_keep_their_order(scanned, page):
    def build(twin):
        people = twin.Person
        query = select(people.id, total_pay(twin)).order_by(people.level.desc(), people.id.desc())
        return query.limit(page.get("limit")).offset(page.get("offset"))

    scanned.assert_same_rows(build, ordered=True)


def test_totals_by_suffix_are_kept_where_only_an_output_needs_python(scanned):
    if scanned.engine.name not in ("mysql", "mariadb"):
        pytest.skip("only MariaDB and MySQL have the suffix")

    def build(twin):
        query = select(twin.Person.level, func.max(twin.Person.pay) + 1)
        return query.group_by(twin.Person.level).suffix_with("WITH ROLLUP")

    assert len(scanned.assert_same_rows(build)) == 4


@pytest.mark.parametrize("name", ["ada", "nobody"])
def test_an_aggregate_that_nothing_reads_still_makes_one_row(scanned, name):
    def summary(twin):
        people = twin.Person
        return select(literal_column("max(level)").label("top")).where(people.name == name)

    counted = scanned.assert_same_rows(
        lambda twin: select(func.count()).select_from(summary(twin).subquery())
    )
    assert counted == [[1]]
    assert scanned.assert_same_rows(lambda twin: select(exists(summary(twin)))) == [[True]]


def test_the_count_of_a_query_takes_one_statement(scanned):
    def count(twin, session):
        people = twin.Person
        return session.query(people).filter(people.name == "ada").order_by(people.id).count()

    with captured(scanned.engine) as sent:
        plain, encrypted = scanned.answers(count)
    assert encrypted == plain > 0
    assert len(sent) == 2
