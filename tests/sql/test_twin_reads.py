"""Each SELECT gives the plain twin's rows.

A case is a function of the twin `t`, a name and an amount. It runs with several of those, so that
a value that got stuck in a cached statement shows.
"""

from datetime import date

import pytest
from sqlalchemy import (
    and_,
    bindparam,
    case,
    column,
    distinct,
    exists,
    func,
    lambda_stmt,
    literal,
    literal_column,
    not_,
    or_,
    select,
    text,
    true,
    tuple_,
    union,
    union_all,
)
from sqlalchemy.dialects import postgresql
from sqlalchemy.orm import (
    Bundle,
    aliased,
    contains_eager,
    defer,
    immediateload,
    joinedload,
    lazyload,
    load_only,
    selectin_polymorphic,
    selectinload,
    subqueryload,
    with_loader_criteria,
    with_polymorphic,
)

from tests.support.twins import Twins

VALUES = [("ada", 7), ("bob", 50), ("nobody", -1), ("", 0)]
DAY = date(1990, 1, 2)

PREDICATES = {
    "equal": lambda P, name, n: P.name == name,
    "not equal": lambda P, name, n: P.name != name,
    "value on the left": lambda P, name, n: literal(name) == P.name,
    "in": lambda P, name, n: P.name.in_([name, "cy", name]),
    "not in": lambda P, name, n: P.name.not_in([name, "cy"]),
    "in with null": lambda P, name, n: P.name.in_([name, None]),
    "not in with null": lambda P, name, n: P.name.not_in([name, None]),
    "in nothing": lambda P, name, n: P.name.in_([]),
    "not in nothing": lambda P, name, n: P.name.not_in([]),
    "in a list of binds": lambda P, name, n: P.name.in_([literal(name), "cy"]),
    "is null": lambda P, name, n: P.name.is_(None),
    "is not null": lambda P, name, n: P.note != None,
    "null bind": lambda P, name, n: P.name == bindparam(None, None, type_=P.name.type),
    "distinct from": lambda P, name, n: P.name.is_distinct_from(name),
    "not distinct from": lambda P, name, n: P.name.is_not_distinct_from(name),
    "distinct from null": lambda P, name, n: P.name.is_distinct_from(None),
    "distinct from null bind": lambda P, name, n: P.name.is_distinct_from(
        bindparam(None, None, type_=P.name.type)
    ),
    "or": lambda P, name, n: or_(P.name == name, P.city == "oslo", P.pay == n),
    "and": lambda P, name, n: and_(P.name != name, or_(P.city == "oslo", P.level == 1)),
    "renamed column": lambda P, name, n: P.city.in_(["lima", name]),
    "unique": lambda P, name, n: P.code == f"c{n}",
    "unique in": lambda P, name, n: P.code.in_([f"c{n}", "c2", None]),
    "less": lambda P, name, n: P.pay < n,
    "at most": lambda P, name, n: P.pay <= n,
    "more": lambda P, name, n: P.pay > n,
    "at least": lambda P, name, n: P.pay >= n,
    "bound on the left": lambda P, name, n: literal(n) < P.pay,
    "between": lambda P, name, n: P.pay.between(n, n + 49),
    "empty between": lambda P, name, n: P.pay.between(n + 1, n - 1),
    "value between columns": lambda P, name, n: literal(n).between(P.pay, P.pay),
    "fractional bounds": lambda P, name, n: and_(P.pay > n - 0.5, P.pay <= n + 43.5),
    "fractional equality": lambda P, name, n: or_(P.pay == n + 0.5, P.pay == float(n)),
    "bounds beyond the column": lambda P, name, n: P.pay.between(-(2**40), 2**40 + n),
    "bound above the column": lambda P, name, n: or_(P.pay >= 2**40, P.pay == -(2**40)),
    "range in": lambda P, name, n: P.pay.in_([n, 900, 2**40]),
    "range not in nothing": lambda P, name, n: P.pay.not_in([]),
    "range distinct from": lambda P, name, n: P.pay.is_distinct_from(n),
    "date": lambda P, name, n: or_(P.born == DAY, P.born < date(1970, 1, 1)),
    "boolean": lambda P, name, n: P.active == (n > 0),
    "boolean constant": lambda P, name, n: P.active == true(),
    "is true": lambda P, name, n: P.active.is_(True),
    "is not false": lambda P, name, n: P.active.is_not(False),
    "bare boolean in and": lambda P, name, n: and_(P.active, P.level > 1),
    "negated boolean": lambda P, name, n: ~P.active,
    "hybrid": lambda P, name, n: P.is_rich,
    "has": lambda P, name, n: P.org.has(title="oslo"),
    "a comparison is null": lambda P, name, n: (P.name == name).is_(None),
    "two comparisons agree": lambda P, name, n: (P.name == name) == (P.pay > n),
}

POSITIONS = {
    "where": lambda t, p: select(t.Person.id).where(p),
    "negated": lambda t, p: select(t.Person.id).where(not_(and_(p, t.Person.id > 0))),
    "inverted": lambda t, p: select(t.Person.id).where(~p),
    "selected": lambda t, p: select(t.Person.id, case((p, 1), (~p, 0), else_=-1)),
    "on": lambda t, p: select(t.Visit.id, t.Person.id).outerjoin(
        t.Person, and_(t.Person.id == t.Visit.id, p)
    ),
    "not exists": lambda t, p: select(t.Visit.id).where(
        ~exists().where(t.Person.id == t.Visit.id, p)
    ),
}


@pytest.mark.parametrize("predicate", PREDICATES)
def test_a_predicate_holds_in_every_position(twins, predicate):
    for place in POSITIONS.values():
        for name, n in VALUES:
            twins.assert_same_rows(
                lambda t, place=place, name=name, n=n: place(
                    t, PREDICATES[predicate](t.Person, name, n)
                )
            )


CASES = {}


def unordered(build):
    CASES[build.__name__] = build, False


def ordered(build):
    CASES[build.__name__] = build, True


@ordered
def limit_and_offset(t, name, n):
    return select(t.Person).where(t.Person.name != name).order_by(t.Person.id).limit(5).offset(3)


@unordered
def count_of_rows_and_of_values(t, name, n):
    P = t.Person
    counts = func.count(), func.count(P.note), func.count(distinct(P.pay))
    return select(*counts, func.count(P.code.distinct())).where(P.name == name)


@unordered
def bare_boolean(t, name, n):
    return select(t.Person.id).where(t.Person.active).filter_by(name=name)


@unordered
def any_of_a_collection(t, name, n):
    return select(t.Org).where(t.Org.people.any(and_(t.Person.name == name, t.Person.pay >= n)))


@unordered
def exists_of_entities(t, name, n):
    return select(select(t.Person.name, t.Person.pay).where(t.Person.name == name).exists())


@unordered
def self_join(t, name, n):
    P, boss = t.Person, aliased(t.Person)
    joined = select(P.name, boss.name, boss.pay).join(boss, P.boss_id == boss.id)
    return joined.where(boss.name != name, or_(P.pay > boss.pay, P.code == boss.code))


@ordered
def subquery_of_some_columns(t, name, n):
    inner = select(t.Person.id, t.Person.pay, t.Person.name.label("who")).subquery()
    return select(inner).where(inner.c.who != name, inner.c.pay >= n).order_by(inner.c.pay, "id")


@ordered
def nested_subqueries_with_long_labels(t, name, n):
    inner = select(t.Person.id, t.Person.pay.label("p" * 60), t.Person.city).subquery()
    middle = select(inner).where(inner.c.city != "lima").subquery().alias()
    pay = middle.c["p" * 60]
    return select(middle.c.id, pay).where(pay < n).order_by(pay.desc(), middle.c.id)


@unordered
def subquery_with_repeated_names(t, name, n):
    boss = aliased(t.Person)
    inner = select(t.Person.pay, boss.pay).join(boss, boss.id == t.Person.boss_id).subquery()
    return select(inner).where(inner.c[0] >= n, inner.c[1] != n)


@unordered
def the_same_column_twice(t, name, n):
    return select(t.Person.pay, t.Person.id, t.Person.pay).where(t.Person.pay > n)


@ordered
def entity_from_a_subquery(t, name, n):
    P = aliased(t.Person, select(t.Person).where(t.Person.pay != n).subquery())
    return select(P).where(P.name != name).order_by(P.born, P.id)


@ordered
def cte(t, name, n):
    rich = select(t.Person.id, t.Person.pay, t.Person.name).where(t.Person.pay >= n).cte()
    other = rich.alias()
    both = select(rich.c.id, other.c.pay).join(other, other.c.id == rich.c.id)
    return both.where(rich.c.name != name).order_by(other.c.pay, rich.c.id)


@ordered
def recursive_cte(t, name, n):
    P = t.Person
    tree = select(P.id, P.name, P.pay).where(P.id == 1).cte(recursive=True)
    tree = tree.union_all(
        select(P.id, P.name, P.pay).join(tree, P.boss_id == tree.c.id).where(P.id > tree.c.id)
    )
    return select(tree).where(tree.c.name != name).order_by(tree.c.pay, tree.c.id)


@ordered
def union_all_as_a_subquery(t, name, n):
    P = t.Person
    rows = union_all(select(P.id, P.pay).where(P.name == name), select(P.id, P.pay)).subquery()
    return select(rows).where(rows.c.pay >= n).order_by(rows.c.pay, rows.c.id)


@unordered
def union_with_the_key(t, name, n):
    P = t.Person
    rows = select(P.id, P.note)
    return union(rows.where(P.name == name), rows.where(P.pay > n))


@unordered
def comparison_with_a_subquery_of_the_same_column(t, name, n):
    P, other = t.Person, aliased(t.Person)
    top = select(func.max(other.pay)).where(other.org_id == P.org_id).scalar_subquery()
    paid = select(other.pay).where(other.name == name)
    return select(P.id, top).where(or_(P.pay == top, P.pay.in_(paid)), top > n)


@ordered
def sorting_by_a_subquery(t, name, n):
    low = select(func.min(t.Person.pay)).where(t.Person.org_id == t.Org.id, t.Person.pay > n)
    return select(t.Org.id).order_by(low.scalar_subquery().desc(), t.Org.id)


@ordered
def several_sort_keys(t, name, n):
    P = t.Person
    return select(P.id).order_by(P.born.desc(), P.level, P.pay.asc(), P.id).limit(n + 9)


@ordered
def sorting_by_label_and_name(t, name, n):
    pay, born = t.Person.pay.label("amount"), t.Person.born.label("day")
    return select(t.Person.id, pay, born).order_by(pay.desc(), "day", "id")


@ordered
def sorting_by_a_comparison(t, name, n):
    return select(t.Person.id).order_by((t.Person.name == name).desc(), t.Person.id)


@unordered
def min_and_max(t, name, n):
    P = t.Person
    return select(func.min(P.pay), func.max(P.pay), func.max(P.born)).where(P.name == name)


@ordered
def min_and_max_by_group(t, name, n):
    P, top = t.Person, func.max(t.Person.pay).label("top")
    groups = select(P.org_id, top, func.min(P.born)).group_by(P.org_id)
    return groups.having(top >= n, func.min(P.born) != DAY).order_by(top.desc(), P.org_id)


@unordered
def aggregates_in_a_subquery(t, name, n):
    P = t.Person
    inner = select(P.boss_id, func.max(P.born).label("last")).group_by(P.boss_id).subquery()
    return select(inner).where(inner.c.last != DAY)


@ordered
def group_by(t, name, n):
    P = t.Person
    groups = select(P.pay, func.count(), func.count(P.pay), func.max(P.pay)).group_by(P.pay)
    return groups.having(or_(P.pay != n, P.pay.is_(None))).order_by(P.pay)


@unordered
def group_by_label_with_a_truncated_index_too(t, name, n):
    day = t.Person.born.label("day")
    return select(day, func.count()).group_by("day").having(t.Person.born != DAY)


@unordered
def group_by_a_comparison(t, name, n):
    named = t.Person.name == name
    return select(named, func.count()).group_by(named)


@unordered
def group_by_the_key(t, name, n):
    groups = select(t.Org, func.count(t.Person.id)).join(t.Org.people).group_by(t.Org.id)
    return groups.having(func.sum(case((t.Person.name == name, 1), else_=0)) >= 0)


@unordered
def having_on_the_grouped_row(t, name, n):
    P = t.Person
    return select(P.id, P.pay, P.name).group_by(P.id).having(P.pay > n, P.name != name)


@unordered
def group_by_an_entity(t, name, n):
    return select(t.Org, func.count()).join(t.Org.people).group_by(t.Org)


@unordered
def grouped_subquery(t, name, n):
    inner = select(t.Person.born, func.count().label("n")).group_by(t.Person.born).subquery()
    return select(inner).where(inner.c.born != DAY)


@ordered
def distinct_values(t, name, n):
    P = t.Person
    rows = select(P.level, P.pay).where(P.name != name).distinct()
    return rows.order_by(P.pay.desc(), P.level).limit(12)


@unordered
def count_of_a_distinct_subquery(t, name, n):
    inner = select(t.Person.pay, t.Person.code).distinct().subquery()
    return select(func.count()).where(inner.c.pay > n)


@ordered
def distinct_entities(t, name, n):
    joined = select(t.Person).join(t.Visit, t.Visit.id <= t.Person.level)
    return joined.distinct().order_by(t.Person.pay, t.Person.id)


@unordered
def windows(t, name, n):
    P = t.Person
    order = (P.pay.desc(), P.id)
    return select(
        P.id,
        func.rank().over(order_by=P.pay),
        func.row_number().over(partition_by=P.born, order_by=order),
        func.count().over(order_by=P.pay, range_=(None, 0)),
        func.max(P.pay).over(partition_by=P.org_id),
        func.min(P.pay).over(order_by=P.id, rows=(-2, 0)),
        func.lag(P.name).over(order_by=order),
        func.lead(P.pay, 2).over(order_by=order),
        func.first_value(P.note).over(partition_by=P.level, order_by=order),
    )


@unordered
def window_in_a_subquery(t, name, n):
    P = t.Person
    inner = select(P.id, P.pay, func.lag(P.pay).over(order_by=P.id).label("before")).subquery()
    return select(inner).where(inner.c.pay > inner.c.before, inner.c.before >= n)


@unordered
def window_over_groups(t, name, n):
    P = t.Person
    return select(P.pay, func.lag(P.pay).over(order_by=P.pay)).group_by(P.pay)


@unordered
def joined_inheritance(t, name, n):
    M = t.Manager
    return select(M).where(or_(M.desk == name, M.name == name, M.bonus > n))


@ordered
def aliased_inheritance(t, name, n):
    M, flat = aliased(t.Manager), aliased(t.Manager, flat=True)
    both = select(M.id, flat.desk).join(flat, flat.id == M.id).where(M.desk != name)
    return both.where(flat.name != name).order_by(M.bonus, flat.pay, M.id)


@unordered
def single_table_inheritance(t, name, n):
    return select(t.Intern).where(t.Intern.school != "oslo", t.Intern.pay <= n)


@unordered
def polymorphic(t, name, n):
    P = with_polymorphic(t.Person, [t.Manager, t.Intern], aliased=True)
    return select(P).where(or_(P.Manager.desk == name, P.Intern.school == "lima"))


@unordered
def polymorphic_selectin(t, name, n):
    loading = selectin_polymorphic(t.Person, [t.Manager])
    return select(t.Person).where(t.Person.name == name).options(loading)


@unordered
def loader_criteria(t, name, n):
    criteria = with_loader_criteria(t.Person, lambda P: P.name != name, include_aliases=True)
    return select(t.Org).options(joinedload(t.Org.people), criteria)


@ordered
def eager_join_under_a_limit(t, name, n):
    P = t.Person
    people = select(P).where(P.name != name).order_by(P.pay.desc(), P.id).limit(7)
    return people.options(joinedload(P.org).joinedload(t.Org.people))


@ordered
def subquery_load_under_a_limit(t, name, n):
    P = t.Person
    people = select(P).where(P.name != name).order_by(P.pay.desc(), P.id).limit(7)
    return people.options(subqueryload(P.org))


@ordered
def contained_join(t, name, n):
    joined = select(t.Org).join(t.Org.people.and_(t.Person.name != name))
    return joined.options(contains_eager(t.Org.people)).order_by(t.Person.pay, t.Person.id)


@unordered
def some_attributes(t, name, n):
    return select(t.Person, t.Org).join(t.Org).options(load_only(t.Person.pay), defer(t.Org.title))


@unordered
def bundle(t, name, n):
    return select(Bundle("pair", t.Person.name, t.Person.pay)).where(t.Person.name == name)


@ordered
def core_table(t, name, n):
    c = t.people.c
    return select(t.people).where(c.name != name, c.home_town != "lima").order_by(c.pay, c.id)


@ordered
def core_alias(t, name, n):
    alias = t.people.alias()
    return select(alias).where(alias.c.name == name).order_by(alias.c.pay, alias.c.id)


@ordered
def lambdas(t, name, n):
    P, names = t.Person, [name, "cy"]
    statement = lambda_stmt(lambda: select(P.id).where(P.name.in_(names)))
    statement += lambda s: s.where(or_(P.pay > n, P.name == name)).order_by(P.pay, P.id)
    return statement


@ordered
def lambda_clauses(t, name, n):
    P = t.Person
    return select(P.id).where(lambda: P.name != name).order_by(lambda: P.pay, P.id)


@unordered
def params(t, name, n):
    P, value = t.Person, bindparam("value")
    plain = P.kind == bindparam("kind")
    either = or_(P.name == value, P.city == value, plain, P.pay == bindparam("n"))
    return select(P.id).where(either).params(value=name, kind=name, n=n)


@unordered
def callable_bind(t, name, n):
    return select(t.Person.id).where(t.Person.name == bindparam("b", callable_=lambda: name))


@unordered
def entities_from_text(t, name, n):
    return select(t.Org).from_statement(text(f"SELECT * FROM {t.Org.__tablename__}"))


@unordered
def typed_text(t, name, n):
    return text(f"SELECT id, pay FROM {t.people.name}").columns(t.people.c.id, t.people.c.pay)


@unordered
def for_update(t, name, n):
    return select(t.Person.id).where(t.Person.name == name).with_for_update()


@ordered
def keys_by_position_and_bare_name(t, name, n):
    P = t.Person
    rows = select(P.id, P.pay, P.born.label("day"))
    return rows.order_by(literal_column("2").desc(), column("day"), P.id)


@ordered
def sorting_and_grouping_by_a_bundle(t, name, n):
    pair = Bundle("pair", t.Person.born, t.Person.pay)
    return select(pair, func.count()).group_by(pair).order_by(pair)


@unordered
def distinct_as_a_function(t, name, n):
    P = t.Person
    inner = select(func.distinct(P.pay).label("pay")).subquery()
    counted = select(func.count(func.distinct(P.born))).scalar_subquery()
    return select(inner, counted).where(inner.c.pay >= n)


@unordered
def distinct_as_a_prefix(t, name, n):
    return select(t.Person.pay).prefix_with("DISTINCT")


@unordered
def group_seen_from_a_correlated_subquery(t, name, n):
    P = t.Person
    inner = select(func.count(t.Org.id)).where(P.pay.is_(None)).correlate(P)
    return select(P.pay, inner.scalar_subquery()).group_by(P.pay)


@unordered
def compound_index_in_a_lambda(t, name, n):
    V, day = t.Visit, DAY
    if not t.encrypted:
        return select(V.id).where(V.name == name, V.day == day)
    return lambda_stmt(lambda: select(V.id).where(V.name_day == (name, day)))


@pytest.mark.parametrize("name", CASES)
def test_a_statement_gives_the_plain_rows(twins, name):
    build, is_ordered = CASES[name]
    found = [
        twins.assert_same_rows(lambda t, v=values: build(t, *v), ordered=is_ordered)
        for values in VALUES
    ]
    assert any(found), "the case finds nothing, so it proves nothing"


@pytest.mark.parametrize("backend", ["boring", "fips"])
def test_text_ciphertexts_give_the_plain_rows_too(engine, backend):
    twins = Twins(engine, backend)
    for name, (build, is_ordered) in CASES.items():
        # These need exact terms on text, which fips does not have.
        if backend != "fips" or not any(word in name for word in ("self_join", "count_of")):
            twins.assert_same_rows(lambda t, b=build: b(t, "ada", 7), ordered=is_ordered)


def test_bound_cells_give_the_plain_rows_too(engine):
    twins = Twins(engine, bind_to="id")
    for name, (build, is_ordered) in CASES.items():
        if name not in ("entities_from_text", "typed_text"):
            twins.assert_same_rows(lambda t, b=build: b(t, "ada", 7), ordered=is_ordered)


@pytest.mark.parametrize(
    "loader", [lazyload, immediateload, joinedload, selectinload, subqueryload]
)
def test_every_loader_sorts_and_filters_a_collection(twins, loader):
    for name, n in VALUES:

        def load(t, session, name=name, n=n):
            wanted = t.Org.people.and_(t.Person.name != name, t.Person.pay >= n)
            statement = select(t.Org).options(loader(wanted)).order_by(t.Org.id).limit(4)
            return [org.people for org in session.scalars(statement).unique()]

        plain, encrypted = twins.answers(load)
        assert encrypted == plain
        assert any(plain)


def test_named_binds_take_their_values_at_execution(twins):
    def build(t):
        P = t.Person
        names = bindparam("names", expanding=True)
        either = or_(P.name == bindparam("name"), P.name.in_(names), P.pay < bindparam("n"))
        return select(P.id, either)

    for name, n in [*VALUES, (None, None)]:
        twins.assert_same_rows(build, {"name": name, "names": ["cy", name], "n": n})


def test_an_anonymous_bind_can_be_overridden_by_its_name(twins):
    rows = twins.assert_same_rows(
        lambda t: select(t.people.c.name).where(t.people.c.name == "ada"), {"name_1": "bob"}
    )
    assert rows[0] == ["bob"]


def test_rows_are_reached_by_the_same_keys(twins):
    def keys(t, session):
        P, c = t.Person, t.people.c
        top = func.max(P.pay)
        first = session.execute(select(P.city, P.pay.label("x"), top).group_by(P.id).order_by(P.id))
        row = first.first()
        core = session.connection().execute(select(t.people).order_by(c.id)).first()
        return row._fields, row.city, row.x, row._mapping[top], core._fields, core._mapping[c.pay]

    plain, encrypted = twins.answers(keys)
    assert encrypted == plain


def test_legacy_query(twins):
    def run(t, session):
        P = t.Person
        query = session.query(P).filter(P.name != "ada").order_by(P.pay.desc(), P.id)
        either = session.query(P).filter_by(name="bob").union(session.query(P).filter(P.pay > 7))
        return (
            query.count(),
            query[2:5],
            session.query(query.exists()).scalar(),
            session.query(P.pay).distinct().count(),
            either.filter(P.city != "lima").order_by(P.born, P.id).all(),
        )

    plain, encrypted = twins.answers(run)
    assert encrypted == plain


def test_yield_per(twins):
    def run(t, session):
        statement = select(t.Person).where(t.Person.name != "ada").order_by(t.Person.id)
        return [p.name for p in session.scalars(statement.execution_options(yield_per=7))]

    plain, encrypted = twins.answers(run)
    assert encrypted == plain
    assert len(plain) > 7


@pytest.mark.filterwarnings("ignore:Column-expression-level unary distinct")
def test_distinct_spelled_on_a_column(twins):
    twins.assert_same_rows(lambda t: select(distinct(t.Person.pay)))
    twins.assert_same_rows(lambda t: select(t.Person.level.distinct(), t.Person.born))
    twins.assert_same_rows(lambda t: select(t.Person.born.distinct().label("day"), t.Person.id))


def test_nulls_first_and_last_and_filtered_aggregates(twins):
    if twins.engine.name in ("mysql", "mariadb"):
        pytest.skip("MariaDB has neither")

    def sort(t):
        P = t.Person
        return select(P.id).order_by(P.pay.desc().nulls_last(), P.born.nulls_first(), P.id)

    twins.assert_same_rows(sort, ordered=True)
    twins.assert_same_rows(lambda t: select(func.max(t.Person.pay).filter(t.Person.name == "cy")))
    twins.assert_same_rows(lambda t: select(func.count(t.Person.id).filter(t.Person.active)))


def test_what_only_postgresql_has(twins):
    if twins.engine.name != "postgresql":
        pytest.skip("needs PostgreSQL")

    def first_of_each(t):
        P = t.Person
        rows = select(P.pay, P.name).order_by(P.pay, P.id)
        if hasattr(postgresql, "distinct_on"):
            return rows.ext(postgresql.distinct_on(P.pay))
        return rows.distinct(P.pay)

    def lateral(t):
        best = select(t.Person.pay).where(t.Person.org_id == t.Org.id).limit(2)
        best = best.order_by(t.Person.pay).lateral()
        return select(t.Org.id, best.c.pay).join(best, true()).where(best.c.pay < 7)

    twins.assert_same_rows(first_of_each, ordered=True)
    twins.assert_same_rows(lateral)
    twins.assert_same_rows(
        lambda t: select(t.Person.id).where(t.Person.pay.between(50, 0, symmetric=True))
    )


@pytest.mark.parametrize("position", ["where", "selected"])
def test_a_compound_index_compares_like_a_tuple(twins, position):
    def pair(t, V):
        return V.name_day if t.encrypted else tuple_(V.name, V.day)

    tests = [
        lambda pair, name: pair == (name, DAY),
        lambda pair, name: pair != (name, DAY),
        lambda pair, name: pair.in_([(name, DAY), ("cy", date(2024, 2, 29))]),
        lambda pair, name: pair.not_in([(name, DAY), ("cy", date(2024, 2, 29))]),
    ]
    for test in tests:
        for name in ("dee", "", "nobody"):

            def build(t, test=test, name=name):
                V = aliased(t.Visit) if name == "" else t.Visit
                holds = test(pair(t, V), name)
                return select(V.id).where(holds) if position == "where" else select(V.id, holds)

            twins.assert_same_rows(build)


def test_none_in_a_compound_search_means_is_null(twins):
    def build(t, negate):
        V = t.Visit
        holds = V.name_day == ("cy", None) if t.encrypted else and_(V.name == "cy", V.day == None)
        return select(V.id).where(~holds if negate else holds)

    assert twins.assert_same_rows(lambda t: build(t, False))
    assert twins.assert_same_rows(lambda t: build(t, True))
