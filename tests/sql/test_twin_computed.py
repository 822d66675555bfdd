"""Each kind of expression and aggregate gives plaintext's answer in each place of a statement."""

from datetime import date, timedelta
from decimal import Decimal

import pytest
from sqlalchemy import (
    Date,
    Integer,
    Numeric,
    String,
    and_,
    case,
    cast,
    exists,
    extract,
    func,
    literal,
    or_,
    select,
    text,
    union_all,
)
from sqlalchemy.dialects.postgresql import aggregate_order_by
from sqlalchemy.orm import aliased, joinedload

from tests.support.databases import NAMES

MYSQL = ("mariadb", "mysql")
SERVERS = ("postgresql", *MYSQL)


def only(databases, build):
    build.databases = databases
    return build


def on_sqlite(build):
    return only(["sqlite"], build)


def on_postgresql(build):
    return only(["postgresql"], build)


def on_mysql(build):
    return only(MYSQL, build)


EXPRESSIONS = {
    "a product": lambda e: e.salary * 12,
    "two secrets": lambda e: e.salary - e.hours * Decimal("1.5"),
    "a secret and a plain column": lambda e: e.hours + e.grade,
    "a quotient": lambda e: func.round(e.salary / e.hours, 2),
    "integer division": lambda e: e.hours // 7 + e.hours % 3,
    "floats": lambda e: -e.rating * 1.5,
    "a comparison": lambda e: e.salary > e.hours * 30,
    "a CASE of secrets": lambda e: case((e.hours > 37, e.salary * 2), else_=e.salary),
    "a CASE of labels": lambda e: case((e.salary * 12 > 14000, "high"), else_="low"),
    "a CASE on a boolean": lambda e: case((e.active, e.hours), else_=0),
    "a cast to a number": lambda e: cast(e.salary, Integer) + cast(e.hours, Numeric(8, 1)),
    "a cast to text": lambda e: cast(e.hours, String(9)),
    "nullif": lambda e: func.nullif(e.hours, 40),
    "coalesce": lambda e: func.coalesce(e.salary, e.hours, 0),
    "greatest": only(SERVERS, lambda e: func.greatest(e.hours, e.grade * 10)),
    "least": only(SERVERS, lambda e: func.least(e.hired, e.reviewed)),
    "max of two": on_sqlite(lambda e: func.max(e.hours, e.grade * 10)),
    "abs": lambda e: func.abs(e.salary),
    "round": lambda e: func.round(e.salary * Decimal("1.035"), 2),
    "floor and ceil": lambda e: func.floor(func.coalesce(e.salary, 0)) + func.ceil(e.rating),
    "extract": lambda e: extract("year", e.hired) * 100 + extract("month", e.hired),
    "date_trunc": on_postgresql(lambda e: func.date_trunc("month", e.hired)),
    "to_char": on_postgresql(lambda e: func.to_char(e.seen, "YYYY-MM")),
    "date_format": on_mysql(lambda e: func.date_format(e.hired, "%Y-%m-01")),
    "strftime": on_sqlite(lambda e: func.strftime("%Y-%m", e.hired)),
    "start of month": on_sqlite(lambda e: func.date(e.hired, "start of month", "+3 days")),
    "the day of a time": lambda e: func.date(e.seen),
    "a cast to a date": only(SERVERS, lambda e: cast(e.seen, Date)),
    "plus an interval": on_postgresql(lambda e: e.seen + timedelta(days=30)),
    "date_add": on_mysql(lambda e: func.date_add(e.hired, text("INTERVAL 1 MONTH"))),
    "two dates": on_postgresql(lambda e: e.hired - e.reviewed),
    "days until today": on_postgresql(lambda e: func.current_date() - e.hired),
    "datediff": on_mysql(lambda e: func.datediff(func.current_date(), e.hired)),
    "julianday": on_sqlite(lambda e: func.julianday(func.current_date()) - func.julianday(e.hired)),
    "before today": lambda e: and_(e.hired < func.current_date(), e.hired > date(2020, 2, 3)),
    "length": lambda e: func.length(e.name),
    "substr": lambda e: func.upper(func.substr(e.name, 1, 2)),
    "concatenation": lambda e: func.trim(e.name) + "!",
    "concat": only(SERVERS, lambda e: func.concat(e.name, "/", e.hours)),
    "text beside a plain column": lambda e: e.name + " of " + e.site,
    "replace": lambda e: func.replace(func.lower(e.name), "a", "o"),
    "a JSON integer": lambda e: e.details["level"].as_integer(),
    "a JSON path": lambda e: e.details[("home", "city")].as_string(),
    "a JSON float": lambda e: e.details["home"]["share"].as_float() * 2,
    "a JSON boolean": lambda e: e.details["remote"].as_boolean(),
    "containment": on_postgresql(lambda e: e.details.contains({"tags": ["a"]})),
    "merging": on_postgresql(lambda e: e.details.concat({"level": 3}).contains({"remote": True})),
}


def _group_by(t, f, v):
    key = f(t.Employee).label("k")
    return select(key, func.count()).group_by(key).order_by(key)


def _having(t, f, v):
    e = t.Employee
    matches = func.count(case((f(e) == v, 1)))
    return select(e.grade, matches).group_by(e.grade).having(matches > 0).order_by(e.grade)


def _join(t, f, v, is_outer=False):
    e, p = t.Employee, t.Payment
    on = and_(p.employee_id == e.id, f(e) == v)
    return select(p.id, e.id).join_from(p, e, on, isouter=is_outer).order_by(p.id)


def _join_on_both(t, f, v, is_outer=False):
    e, other = t.Employee, aliased(t.Employee)
    on = and_(other.grade == e.grade, f(other) != f(e))
    return select(e.id, other.id).join(other, on, isouter=is_outer).order_by(e.id, other.id)


def _window(t, f, v):
    e = t.Employee
    windows = func.rank().over(order_by=f(e)), func.count().over(partition_by=f(e))
    return select(e.id, *windows, func.lag(f(e)).over(order_by=e.id)).order_by(e.id)


def _correlated(t, f, v):
    e, other = t.Employee, aliased(t.Employee)
    has_peer = exists().where(other.id != e.id, f(other) == f(e))
    of_boss = select(f(other)).where(other.id == e.boss_id).scalar_subquery()
    return select(e.id, of_boss).where(has_peer).order_by(e.id)


def _in_subquery(t, f, v):
    e, p = t.Employee, t.Payment
    return select(p.id).where(p.employee_id.in_(select(e.id).where(f(e) == v))).order_by(p.id)


def _joined_cte(t, f, v):
    e, p = t.Employee, t.Payment
    inner = select(e.id, f(e).label("x")).cte()
    joined = select(p.id, inner.c.x).join_from(p, inner, inner.c.id == p.employee_id)
    return joined.where(inner.c.x == v).order_by(inner.c.x, p.id)


def _counted(t, f, v):
    e = t.Employee
    return lambda session: [session.query(f(e)).filter(f(e) == v).count()]


def _joined_load(t, f, v):
    e = t.Employee
    page = select(e).options(joinedload(e.payments)).order_by(f(e).desc(), e.id).limit(3).offset(1)
    return lambda session: [
        (found.id, [p.amount for p in found.payments]) for found in session.scalars(page).unique()
    ]


def _core(t, f, v):
    c = t.Employee.__table__.c
    found = select(c.id, f(c)).where(or_(f(c) == v, c.grade == 1)).order_by(f(c), c.id).limit(9)
    return lambda session: session.connection().execute(found).all()


def _union(t, f, v):
    e = t.Employee
    both = union_all(select(e.id, f(e)).where(f(e) == v), select(e.id + 20, f(e)))
    return lambda session: sorted(session.execute(both), key=lambda row: row[0])


PLACES = {
    "an output": lambda t, f, v: select(f(t.Employee)).order_by(t.Employee.id),
    "WHERE": lambda t, f, v: select(t.Employee.id).where(f(t.Employee) == v).order_by("id"),
    "DISTINCT": lambda t, f, v: select(f(t.Employee).label("k")).distinct().order_by("k"),
    "GROUP BY": _group_by,
    "HAVING": _having,
    "ON": _join,
    "ON of an outer join": lambda t, f, v: _join(t, f, v, is_outer=True),
    "both sides of ON": _join_on_both,
    "both sides of an outer join's ON": lambda t, f, v: _join_on_both(t, f, v, is_outer=True),
    "windows": _window,
    "correlated subqueries": _correlated,
    "IN a subquery": _in_subquery,
    "a joined CTE": _joined_cte,
    "Query.count()": _counted,
    "the order of a joined load": _joined_load,
    "Core": _core,
    "UNION ALL": _union,
}


def _cases(builders, places):
    """Deals each expression's places out among the databases that have it, to save time."""
    cases = []
    for database in NAMES:
        for number, (name, build) in enumerate(builders.items()):
            if database in (having := getattr(build, "databases", NAMES)):
                first = (number + having.index(database)) % len(having)
                own = dict(list(places.items())[first :: len(having)])
                cases.append(pytest.param(database, build, own, id=f"{database}-{name}"))
    return pytest.mark.parametrize(("database_name", "build", "places"), cases)


def _assert_same_everywhere(payroll, places, build, value):
    failures = []
    for name, place in places.items():
        try:
            payroll.assert_same(lambda twin, place=place: place(twin, build, value))
        except Exception as error:
            failures.append(f"in {name}: {type(error).__name__}: {str(error)[:300]!r}")
    assert not failures, "\n".join(failures)


@_cases(EXPRESSIONS, PLACES)
def test_an_expression_in_every_place(payroll, build, places):
    def matched(t):
        value, paid = build(t.Employee), t.Employee.payments.any()
        return select(value).where(value.is_not(None), paid).order_by(t.Employee.id)

    value = payroll.answer(payroll.plain, matched)[0][0]
    _assert_same_everywhere(payroll, places, build, value)


AGGREGATES = {
    "sum": lambda e: func.sum(e.salary),
    "sum of a product": lambda e: func.sum(e.salary * e.hours),
    "sum of a CASE": lambda e: func.sum(case((e.active, e.salary), else_=0)),
    "sum of distinct values": lambda e: func.sum(e.hours.distinct()),
    "avg": lambda e: func.avg(e.hours),
    "a rounded avg": lambda e: func.round(func.avg(e.salary * 12), 1),
    "a range": lambda e: func.max(e.hours + 1) - func.min(e.hours),
    "min of text": lambda e: func.min(func.lower(e.name)),
    "max of a date": lambda e: func.max(e.hired),
    "count": lambda e: func.count(func.nullif(e.hours, 40)),
    "count of distinct values": lambda e: func.count(extract("year", e.hired).distinct()),
    "a share": lambda e: func.round(func.sum(e.salary) * 100 / (func.count() + 1), 2),
    "FILTER": only(["sqlite", "postgresql"], lambda e: func.sum(e.hours).filter(e.rating * 2 > 0)),
    "deviation": only(SERVERS, lambda e: func.round(cast(func.stddev_pop(e.hours), Numeric(9, 3)))),
    "variance": on_postgresql(lambda e: func.var_samp(e.salary)),
    "percentile_cont": on_postgresql(lambda e: func.percentile_cont(0.5).within_group(e.hours)),
    "percentile_disc": on_postgresql(
        lambda e: func.percentile_disc(0.25).within_group((e.salary * 2).desc())
    ),
    "an ordered list": on_postgresql(
        lambda e: func.string_agg(e.name, aggregate_order_by(literal(","), e.hours, e.id))
    ),
    "the length of a list": lambda e: func.length(func.aggregate_strings(e.name, ", ")),
}


def _by_team(t, f):
    e = t.Employee
    return select(e.team_id, f(e).label("x")).group_by(e.team_id)


def _by_secret(t, f, v):
    e = t.Employee
    year = extract("year", e.hired).label("y")
    return select(year, e.active, f(e)).group_by(year, e.active).order_by(year, e.active)


def _top(t, f, v):
    return _by_team(t, f).order_by(f(t.Employee).desc(), t.Employee.team_id).limit(2)


def _ranked(t, f, v):
    e = t.Employee
    found = _by_team(t, f).add_columns(func.rank().over(order_by=f(e)))
    # Beside a window, MariaDB itself does not heed an ORDER BY that repeats the GROUP BY.
    return lambda session: sorted(session.execute(found), key=repr)


def _rollup(t, f, v):
    e = t.Employee
    found = select(e.grade, e.active, f(e))
    if t.on == "sqlite":
        found = found.group_by(e.grade, e.active)
    elif t.on == "postgresql":
        found = found.group_by(func.rollup(e.grade, e.active))
    else:
        found = found.group_by(e.grade, e.active).suffix_with("WITH ROLLUP")
    return lambda session: sorted(session.execute(found), key=repr)


def _joined_totals(t, f, v, is_outer=False):
    team, totals = t.Team, _by_team(t, f).cte()
    on, matches = totals.c.team_id == team.id, totals.c.x == v
    found = select(team.title, totals.c.x).order_by(team.id)
    if is_outer:
        return found.outerjoin(totals, on).where(or_(matches, totals.c.x.is_(None)))
    return found.join(totals, and_(on, matches))


def _of_team(t, f):
    return select(f(t.Employee)).where(t.Employee.team_id == t.Team.id).scalar_subquery()


def _compared_with_all(t, f, v):
    e = t.Employee
    overall = select(f(aliased(e))).scalar_subquery()
    return _by_team(t, f).having(or_(f(e) != overall, f(e) == v)).order_by(e.team_id)


def _in_groups(t, f, v):
    e = t.Employee
    teams = select(e.team_id).group_by(e.team_id).having(f(e) == v)
    return select(t.Team.title).where(t.Team.id.in_(teams)).order_by(t.Team.id)


def _of_totals(t, f, v):
    totals = _by_team(t, f).subquery()
    return select(func.max(totals.c.x), func.count(totals.c.x))


def _paginated(t, f, v):
    e = t.Employee

    def run(session):
        query = session.query(e.team_id, f(e)).group_by(e.team_id)
        counts = query.count(), query.having(f(e) == v).count(), session.query(f(e)).count()
        return [*counts, *query.order_by(e.team_id).limit(2).offset(1)]

    return run


def _teams_with_staff(t, f, v):
    team = t.Team
    page = select(team, _of_team(t, f)).options(joinedload(team.staff))
    page = page.order_by(_of_team(t, f), team.id).limit(3)
    return lambda session: [
        (found.title, len(found.staff), x) for found, x in session.execute(page).unique()
    ]


def _entities_with_totals(t, f, v):
    team, total = t.Team, f(t.Employee).label("x")
    page = select(team, total).join(team.staff).group_by(team.id).options(joinedload(team.staff))
    page = page.order_by(total.desc(), team.id).limit(2)
    return lambda session: [
        (found.title, len(found.staff), x) for found, x in session.execute(page).unique()
    ]


AGGREGATE_PLACES = {
    "a total": lambda t, f, v: select(f(t.Employee)),
    "a total of no rows": lambda t, f, v: select(f(t.Employee)).where(t.Employee.hours * 2 > 999),
    "groups": lambda t, f, v: _by_team(t, f).order_by("team_id"),
    "groups of secrets": _by_secret,
    "HAVING": lambda t, f, v: _by_team(t, f).having(f(t.Employee) == v).order_by("team_id"),
    "ORDER BY with LIMIT": _top,
    "a window's order": _ranked,
    "ROLLUP": _rollup,
    "a joined CTE": _joined_totals,
    "an outer-joined CTE": lambda t, f, v: _joined_totals(t, f, v, is_outer=True),
    "a correlated output": lambda t, f, v: (
        select(_of_team(t, f)).select_from(t.Team).order_by(t.Team.id)
    ),
    "a correlated test": lambda t, f, v: (
        select(t.Team.id).where(_of_team(t, f) == v).order_by("id")
    ),
    "an uncorrelated test": _compared_with_all,
    "IN a subquery": _in_groups,
    "another aggregate": _of_totals,
    "Query.count() and a page": _paginated,
    "a joined load sorted by a subquery": _teams_with_staff,
    "a joined load of groups": _entities_with_totals,
}


@_cases(AGGREGATES, AGGREGATE_PLACES)
def test_an_aggregate_in_every_place(payroll, build, places):
    found = payroll.answer(
        payroll.plain, lambda t: _by_team(t, build).where(t.Employee.team_id == 1)
    )
    _assert_same_everywhere(payroll, places, build, found[0].x)
