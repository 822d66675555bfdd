"""A SELECT that Python finishes keeps the order and the rows that the database would give it."""

import pytest
from sqlalchemy import column, exists, func, literal_column, select, text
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


@pytest.mark.parametrize(
    "key", ["level", column("level"), text("level")], ids=["name", "column", "text"]
)
def test_a_name_in_group_by_means_the_column_before_the_label(scanned, key):
    def build(twin):
        people = twin.people.c
        return select((people.level % 2).label("level"), func.sum(people.pay)).group_by(key)

    assert len(scanned.assert_same_rows(build)) == 3


def test_a_page_is_sorted_by_the_output_that_raw_sql_names(scanned):
    def page(twin):
        people = twin.Person
        found = select(people.id.label("level")).where(people.name.like("%a%")).limit(4)
        return found.order_by(text("level DESC")).with_for_update(skip_locked=True)

    def loaded(twin):
        found = select(twin.Org).where(twin.Org.title.like("%o%")).order_by(text("1 DESC"))
        return select(twin.Org).from_statement(found.limit(1))

    scanned.assert_same_rows(page, ordered=True)
    scanned.assert_same_rows(loaded, ordered=True)


def test_sqlite_lets_a_counted_subquery_filter_by_a_label(scanned):
    if scanned.engine.name != "sqlite":
        pytest.skip("the servers know no labels in WHERE")

    def build(twin):
        people = twin.Person
        found = select(people.level.label("grade")).where(people.name == "ada", text("grade = 2"))
        return select(func.count()).select_from(found.subquery())

    assert scanned.assert_same_rows(build) != [[0]]


@pytest.mark.parametrize("rolls_up", [False, True])
def test_a_position_in_group_by_counts_the_outputs_that_python_computes(scanned, rolls_up):
    if rolls_up and scanned.engine.name == "sqlite":
        pytest.skip("SQLite has no ROLLUP")

    def build(twin):
        people, keys = twin.Person, [literal_column("2"), literal_column("3")]
        spread = func.max(people.pay) - func.min(people.pay)
        query = select(spread, people.level, people.org_id)
        return query.group_by(*([func.rollup(*keys)] if rolls_up else keys))

    assert len(scanned.assert_same_rows(build)) > 5


@pytest.mark.parametrize(("limit", "offset"), [(-1, 2), (3, -2)])
def test_sqlite_ignores_a_negative_limit_or_offset(scanned, limit, offset):
    if scanned.engine.name != "sqlite":
        pytest.skip("the servers refuse them")

    def build(twin):
        people = twin.Person
        return select(people.id).order_by(people.name, people.id).limit(limit).offset(offset)

    assert scanned.assert_same_rows(build, ordered=True)


@pytest.mark.parametrize("offset", [1, 8])
def test_exists_counts_distinct_rows_as_its_database_does(scanned, offset):
    def build(twin):
        people = twin.Person
        levels = select(people.level).where(people.name.like("%a%")).distinct()
        return select(levels.offset(offset).exists())

    scanned.assert_same_rows(build)
