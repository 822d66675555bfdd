"""Whole reports give plaintext's answers, in bounded memory, and show no secret to the server."""

import asyncio
import tracemalloc
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from sqlalchemy import (
    Column,
    Integer,
    MetaData,
    Table,
    and_,
    bindparam,
    case,
    desc,
    extract,
    func,
    literal,
    literal_column,
    null,
    or_,
    select,
    text,
    true,
    tuple_,
    union,
    union_all,
)
from sqlalchemy.dialects.postgresql import aggregate_order_by
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session, aliased, joinedload, subqueryload, with_loader_criteria

from sqla_searchcrypt import Encrypted, Scan, SearchCryptError, UnsupportedQuery, warm_up
from tests.support import databases
from tests.support.answers import exactly

REPORTS = {}
SERVERS = ("postgresql", "mariadb", "mysql")


def report(on=databases.NAMES):
    def add(build):
        REPORTS[build] = on
        return build

    return add


def month_of(t, day):
    if t.on == "postgresql":
        return func.date_trunc("month", day)
    return func.strftime("%Y-%m", day) if t.on == "sqlite" else func.date_format(day, "%Y-%m")


def paid_to_each(t):
    p = t.Payment
    return select(p.employee_id, func.sum(p.amount).label("total")).group_by(p.employee_id)


@report()
def running_totals(t):
    p = t.Payment
    order = p.paid, p.id
    return select(
        func.sum(p.amount * 2).over(partition_by=p.employee_id, order_by=order),
        func.avg(p.amount).over(order_by=order, rows=(-2, 0)),
        p.amount - func.lag(p.amount).over(order_by=order),
        p.amount * 100 / func.sum(p.amount).over(),
    ).order_by(p.id)


@report()
def a_running_total_with_ties(t):
    p = t.Payment
    return select(func.sum(p.amount).over(order_by=p.paid)).order_by(p.id)


@report()
def a_running_total_of_months(t):
    p = t.Payment
    month, total = month_of(t, p.paid).label("month"), func.sum(p.amount)
    months = select(month, total.label("total")).group_by(month).subquery()
    so_far = func.sum(months.c.total).over(order_by=months.c.month)
    return select(months, so_far).order_by(months.c.month)


@report()
def a_window_over_sums(t):
    p = t.Payment
    so_far = func.sum(func.sum(p.amount)).over(order_by=p.employee_id)
    return paid_to_each(t).add_columns(so_far).order_by(p.employee_id)


@report(on=["sqlite", "postgresql", "mysql"])
def neighbours_with_a_default(t):
    e = t.Employee
    before = func.lag(e.salary, 1, 0).over(partition_by=e.grade, order_by=e.id)
    after = func.lead(e.hours, 2, e.grade).over(order_by=e.id)
    return select(e.salary - before, before, after).where(e.hours != 8).order_by(e.id)


@report()
def quartiles(t):
    e = t.Employee
    order = e.salary, e.id
    ranks = func.ntile(4).over(order_by=order), func.percent_rank().over(order_by=e.salary)
    return select(e.id, *ranks, func.cume_dist().over(order_by=e.salary)).order_by(e.id)


@report()
def the_best_paid_of_each_team(t):
    e = t.Employee
    place = func.row_number().over(partition_by=e.team_id, order_by=(desc(e.salary * 12), e.id))
    ranked = select(e.name, e.team_id, place.label("place")).subquery()
    found = select(t.Team.title, ranked.c.name).join(ranked, ranked.c.team_id == t.Team.id)
    return found.where(ranked.c.place <= 2).order_by(t.Team.id, ranked.c.place)


@report()
def above_the_average_of_their_team(t):
    e, peer = t.Employee, aliased(t.Employee)
    average = select(func.avg(peer.salary)).where(peer.team_id == e.team_id).scalar_subquery()
    return select(e.name, e.salary - average).where(e.salary > average).order_by(e.id)


@report()
def better_paid_than_the_boss(t):
    e, boss = t.Employee, aliased(t.Employee)
    on = and_(boss.id == e.boss_id, e.salary > boss.salary * Decimal("1.1"))
    return select(e.name, boss.name).outerjoin(boss, on).order_by(e.id)


@report()
def teams_over_budget(t):
    e, team = t.Employee, t.Team
    cost = func.sum(e.salary)
    found = select(team.title, team.budget - cost).join(team.staff).group_by(team.id, team.budget)
    return found.having(cost > team.budget).order_by(team.id)


@report()
def totals_beside_an_outer_join(t):
    e, paid = t.Employee, paid_to_each(t).subquery()
    owed = (e.salary - func.coalesce(paid.c.total, 0)).label("owed")
    found = select(e.id, owed).outerjoin(paid, paid.c.employee_id == e.id)
    return found.where(owed > 0).order_by(owed.desc(), e.id)


@report()
def two_ctes(t):
    e, paid = t.Employee, paid_to_each(t).cte("paid")
    by_team = select(e.team_id, func.sum(paid.c.total).label("total"))
    by_team = by_team.join(paid, paid.c.employee_id == e.id).group_by(e.team_id).cte("by_team")
    found = select(t.Team.title, by_team.c.total).join(by_team, by_team.c.team_id == t.Team.id)
    return found.order_by(by_team.c.total)


@report()
def a_joined_top_three(t):
    e = t.Employee
    top = paid_to_each(t).order_by(desc("total"), "employee_id").limit(3).subquery()
    return select(e.name, top.c.total).join(top, top.c.employee_id == e.id).order_by(e.id)


@report()
def joined_months(t):
    p = t.Payment
    month = extract("month", p.paid).label("month")
    months = select(p.employee_id, month, func.sum(p.amount).label("total"))
    months = months.group_by(p.employee_id, month).cte()
    found = select(t.Employee.name, months).join(months, months.c.employee_id == t.Employee.id)
    return found.order_by(t.Employee.id, months.c.month)


@report()
def a_share_of_a_joined_total(t):
    e, whole = t.Employee, select(func.sum(t.Employee.salary).label("total")).subquery()
    return select(func.round(e.salary * 100 / whole.c.total, 1)).join(whole, true()).order_by(e.id)


@report()
def a_mean_in_a_joined_subquery(t):
    p, e = t.Payment, t.Employee
    means = paid_to_each(t).add_columns((func.sum(p.amount) / func.count()).label("mean")).cte()
    return select(e.id, means.c.mean).join(means, means.c.employee_id == e.id).order_by(e.id)


@report()
def bands(t):
    e = t.Employee
    band = case((e.salary < 1000, "low"), (e.salary < 3000, "mid"), else_="high").label("band")
    return select(band, func.count(), func.avg(e.hours)).group_by("band").order_by("band")


@report()
def a_histogram(t):
    e = t.Employee
    step = (func.floor(e.hours / 10) * 10).label("step")
    return select(step, func.count()).where(e.hours != None).group_by(step).order_by(step)


@report()
def by_a_plain_text(t):
    e = t.Employee
    return select(e.site, func.sum(e.salary)).group_by(e.site).order_by(e.site.desc())


@report()
def rows_and_their_total(t):
    e = t.Employee
    groups = select(e.grade, func.sum(e.salary)).group_by(e.grade)
    return union_all(groups, select(literal(9), func.sum(e.salary))).order_by("grade")


@report()
def a_sum_over_a_union(t):
    e, p = t.Employee, t.Payment
    entries = union_all(
        select(e.id, (e.salary * 1).label("amount")), select(p.employee_id, -p.amount)
    ).subquery()
    return select(entries.c.id, func.sum(entries.c.amount)).group_by(entries.c.id).order_by("id")


def ledger(t):
    e, p = t.Employee, t.Payment
    return union_all(
        select(p.id, p.amount),
        select(e.id + 100, -e.salary * Decimal("1.5")),
        select(e.id + 200, e.hours * 2),
        select(e.id + 300, e.grade),
        select(e.id + 400, null()),
        select(func.count() + 500, func.count()).select_from(e),
        select(literal(600), literal(7)),
    )


@report()
def a_union_of_several_types(t):
    return lambda session: sorted(session.execute(ledger(t)), key=lambda row: row[0])


@report()
def a_balance_over_a_union_of_several_types(t):
    entries = ledger(t).subquery().c
    found = select(entries.amount, func.sum(entries.amount).over(order_by=entries.id))
    return found.where(entries.amount != 80).order_by(entries.id)


@report()
def a_sum_over_a_union_of_columns(t):
    both = union_all(select(t.Employee.salary), select(t.Payment.amount)).subquery()
    return select(func.sum(both.c.salary))


@report()
def a_keyset_page(t):
    e = t.Employee
    found = select(e.id).where(tuple_(func.lower(e.name), e.id) > ("bob", 3))
    return found.order_by(func.lower(e.name), e.id).limit(4)


@report()
def named_parameters(t):
    e = t.Employee
    raised = e.salary * bindparam("factor")
    found = select(raised).where(raised > bindparam("least")).order_by(e.id)
    return lambda session: [
        session.scalars(found, {"factor": factor, "least": least}).all()
        for factor, least in [(2, 100), (Decimal("1.05"), Decimal("1260.52"))]
    ]


@report()
def a_page_beside_a_joined_collection(t):
    e = t.Employee

    def run(session):
        query = session.query(e).options(joinedload(e.payments)).filter(e.name != None)
        page = query.order_by(func.lower(e.name), e.id).limit(2)
        return [(found.name, [p.amount for p in found.payments]) for found in page]

    return run


@report()
def a_page_beside_a_subquery_load(t):
    e = t.Employee
    page = select(e).options(subqueryload(e.payments)).where(e.salary * 2 > 100)
    page = page.order_by(func.lower(e.name), e.id).limit(4)
    return lambda session: [(one.id, len(one.payments)) for one in session.scalars(page)]


@report()
def loader_criteria(t):
    e, p = t.Employee, t.Payment
    large = with_loader_criteria(p, p.amount * 2 > 600)
    found = select(e).options(joinedload(e.payments), large).order_by(e.id)
    return lambda session: [len(one.payments) for one in session.scalars(found).unique()]


@report()
def existence(t):
    e, p = t.Employee, t.Payment
    overpaid = e.payments.any(p.amount > e.salary)
    return lambda session: [
        session.query(session.query(e).filter(overpaid).exists()).scalar(),
        session.scalars(select(e.id).where(~overpaid).order_by(e.id)).all(),
    ]


@report()
def counts_of_pages(t):
    totals = paid_to_each(t).order_by(desc("total"))
    return lambda session: [
        session.scalar(select(func.count()).select_from(inner.subquery()))
        for inner in (totals, totals.limit(4), totals.distinct(), totals.order_by(None))
    ]


@report()
def recent_on_either_side_of_a_union(t):
    e = t.Employee
    both = union(select(e.id).where(e.seen < func.now()), select(e.id).where(e.grade == 1))
    return both.order_by("id")


@report()
def the_time_in_an_outer_join(t):
    e, p = t.Employee, t.Payment
    on = and_(p.employee_id == e.id, func.coalesce(e.seen, func.now()) >= func.now())
    return select(p.id, e.id).outerjoin(e, on).order_by(p.id)


@report()
def a_plain_order_beside_an_uncorrelated_subquery(t):
    e, p = t.Employee, t.Payment
    average = select(func.avg(e.salary)).scalar_subquery()
    listed = p.employee_id.in_(select(e.id).where(e.hours * 2 > 10))
    statements = (
        select(p.id, average).order_by(p.id.desc()),
        select(p.id).where(listed).order_by(p.id),
    )
    return lambda session: [row for statement in statements for row in session.execute(statement)]


@report()
def documents(t):
    e = t.Employee
    return select(e.details["home"], e.details["tags"][0], e.details["none"]).order_by(e.id)


@report()
def a_document_lacks_a_key(t):
    e = t.Employee
    return select(e.id).where(e.details["tags"].as_string().is_(None)).order_by(e.id)


@report()
def parts_of_documents_as_text(t):
    e = t.Employee
    return select(e.details["home"].as_string(), e.details["tags"].as_string()).order_by(e.id)


@report(on=["postgresql"])
def a_choice_between_local_times_and_instants(t):
    e, instant = t.Employee, literal(datetime(2024, 2, 10, tzinfo=UTC))
    chosen = case((e.active, e.seen), else_=instant), func.greatest(e.seen, e.hired, instant)
    return select(func.coalesce(e.seen, instant), *chosen).order_by(e.id)


@report()
def a_list_of_distinct_values(t):
    e = t.Employee
    listed = func.array_agg if t.on == "postgresql" else func.group_concat
    found = select(listed(e.hours.distinct())).where(e.hours == 40).group_by(e.grade)
    return found.order_by(e.grade)


@report(on=["postgresql"])
def lists(t):
    e = t.Employee
    names = func.array_agg(aggregate_order_by(func.upper(e.name), e.salary.desc(), e.id))
    hours = func.json_agg(aggregate_order_by(e.hours + 1, e.id))
    return select(e.grade, names, hours).group_by(e.grade).order_by(e.grade)


@report(on=["postgresql"])
def subtotals_of_months(t):
    p = t.Payment
    month = func.date_trunc("month", p.paid)
    found = select(month, p.employee_id, func.grouping(month, p.employee_id), func.sum(p.amount))
    return found.group_by(func.rollup(month, p.employee_id)).order_by(month, p.employee_id)


@report(on=["postgresql"])
def tenure(t):
    e = t.Employee
    recent = e.hired + timedelta(days=365 * 90) > func.now() - text("interval '1 day'")
    anniversary = e.hired + literal_column("interval '1 year'")
    return (
        select(anniversary, func.avg(e.seen - e.hired)).where(recent).group_by(e.id).order_by(e.id)
    )


@report(on=["postgresql"])
def a_lateral_total(t):
    e, p = t.Employee, t.Payment
    paid = select(func.sum(p.amount).label("total")).where(p.employee_id == e.id).lateral()
    return select(e.id, paid.c.total).join(paid, true()).where(paid.c.total > 500).order_by(e.id)


@report(on=["postgresql"])
def merged_documents(t):
    e = t.Employee
    return select(e.details.concat({"level": 0})).where(e.details.has_key("tags")).order_by(e.id)


@pytest.mark.parametrize(
    ("database_name", "build"),
    [(name, build) for name in databases.NAMES for build, on in REPORTS.items() if name in on],
)
def test_a_report(payroll, build):
    payroll.assert_same(build)


@pytest.mark.parametrize(
    "build",
    [
        lambda plain, computed: union_all(plain, computed).order_by("grade"),
        lambda plain, computed: union_all(computed, plain).order_by(text("1")),
        lambda plain, computed: union_all(computed, plain.distinct()),
        lambda plain, computed: union_all(computed, plain.order_by("grade").limit(3)),
        lambda plain, computed: union(computed, plain),
    ],
)
def test_a_union_that_would_compare_packed_values_is_refused(payroll, build):
    e = payroll.encrypted.Employee
    with pytest.raises(UnsupportedQuery, match="hours"):
        payroll.answer(payroll.encrypted, lambda t: build(select(e.grade), select(e.hours * 2)))


def test_a_total_in_the_on_of_an_outer_join_is_refused_and_works_in_a_case(payroll):
    def build(t, in_on=False):
        e, paid = t.Employee, paid_to_each(t).subquery()
        on, is_overpaid = paid.c.employee_id == e.id, paid.c.total > e.salary
        found = select(e.id, case((is_overpaid, paid.c.total))).order_by(e.id)
        return found.outerjoin(paid, and_(on, is_overpaid) if in_on else on)

    payroll.assert_same(build)
    with pytest.raises(UnsupportedQuery, match="amount"):
        payroll.answer(payroll.encrypted, lambda t: build(t, in_on=True))


def test_a_statement_that_computes_can_be_printed(payroll):
    statement = teams_over_budget(payroll.encrypted)
    assert "sum(enc_employee.salary)" in str(statement)
    assert len(statement.get_final_froms()) == 1


@pytest.mark.parametrize(
    ("database_name", "driver"),
    [("sqlite", "aiosqlite"), ("postgresql", "asyncpg"), ("postgresql", "psycopg")],
)
def test_reports_in_an_async_session(payroll, driver):
    async def answer(engine, built):
        async with AsyncSession(engine) as session:
            if callable(built):
                return await session.run_sync(built)
            return [row async for row in await session.stream(built)]

    async def compare():
        url = payroll.engine.url.set(drivername=f"{payroll.database}+{driver}")
        engine = create_async_engine(url)
        try:
            for build in (b for b, on in REPORTS.items() if payroll.database in on):
                plain, encrypted = [await answer(engine, build(twin)) for twin in payroll.both]
                assert exactly(encrypted) == exactly(plain), build.__name__
        finally:
            await engine.dispose()

    asyncio.run(compare())


def test_no_searched_or_computed_value_is_sent(payroll):
    t, factor, least = payroll.encrypted, 7919, Decimal("8642.97")
    e, p = t.Employee, t.Payment
    test = or_(e.salary * factor > least, func.lower(e.name) == "needle")
    total = func.sum(p.amount * factor)
    groups = select(p.employee_id, total.label("total")).group_by(p.employee_id)
    top = groups.having(total > least).order_by(total.desc()).limit(3).subquery()
    statements = [
        select(e.salary * factor).where(test),
        select(p.id, e.salary * factor).outerjoin(e, and_(p.employee_id == e.id, test)),
        select(e.id, top.c.total).join(top, top.c.employee_id == e.id),
        select(e.id, e.salary * factor).where(e.salary < select(total).scalar_subquery() - least),
        select(e, e.salary * factor).options(joinedload(e.payments)).where(test).limit(2),
    ]
    for statement in statements:
        with Session(payroll.engine) as session, databases.captured(payroll.engine) as sent:
            computed = [row[-1] for row in session.execute(statement).unique() if row[-1]]
        assert computed
        # Handles are hex, in which any digits may occur, so the values are looked for whole.
        values = [
            v for _, given in sent for v in (given.values() if hasattr(given, "values") else given)
        ]
        assert not {factor, least, float(least), "needle"} & {v for v in values if v.__hash__}
        assert not any(str(value) in repr(sent) for value in [least, "needle", *computed])


@pytest.mark.parametrize(
    "fails",
    [
        lambda e: select(e.id).where(func.abs(e.hours * 0 - (2**63 - 1) - 1) > 86420),
        lambda e: select(func.sum(func.abs(e.hours * 0 - (2**63 - 1) - 1))).where(
            e.name != "86420"
        ),
        lambda e: select(e.id).where(func.soundex(e.name) == "86420"),
        lambda e: select(e.id).where(e.salary * 2 > 86420, text("no_such_column = 1")),
    ],
)
def test_an_error_quotes_no_value(payroll, fails):
    with pytest.raises((SearchCryptError, DBAPIError)) as caught:
        payroll.answer(payroll.encrypted, lambda t: fails(t.Employee))
    error = caught.value
    while error:
        assert not any(value in str(error) for value in ("86420", "9223372036854775808", "Byron"))
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def test_memory_for_a_sum_grows_with_groups_and_not_with_rows(engine):
    sale = Table(
        "sale",
        MetaData(),
        Column("id", Integer, primary_key=True),
        Column("cents", Encrypted(Integer()), Scan()),
    )
    sale.create(engine)
    with engine.begin() as connection:
        connection.execute(sale.insert(), [{"id": n + 1, "cents": n} for n in range(20_000)])

    def peak(rows):
        digit = (sale.c.cents % 10).label("digit")
        totals = select(func.sum(sale.c.cents * 2)).where(sale.c.id <= rows).group_by(digit)
        with engine.connect() as connection:
            tracemalloc.start()
            try:
                assert sum(connection.scalars(totals)) == rows * (rows - 1)
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    warm_up()  # Or else the kernels would be loaded while memory is measured.
    assert peak(20_000) < 1.5 * peak(5_000)
