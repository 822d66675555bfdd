"""Buckets and text indexes give the plain twin's answers, and decrypt only what they must."""

import operator
import random
from contextlib import contextmanager
from datetime import date, timedelta
from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import (
    Column,
    Date,
    Double,
    Integer,
    MetaData,
    String,
    Table,
    and_,
    bindparam,
    case,
    cast,
    func,
    not_,
    or_,
    select,
    tuple_,
    union_all,
)

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    Keyring,
    OPEInteger,
    RangeIndex,
    Scan,
    TextIndex,
    UnsupportedQuery,
    configure,
    tenant,
    transforms,
)
from sqla_searchcrypt.fields.field import Field
from tests.support import databases
from tests.support.rings import KEY_2, KEY_3, RING
from tests.support.twins import TEXT

TOWNS = ["Oxford", "OXFORD", " Ashford ", "Fordham", "Zürich", "ZÜRICH", "50% off", "a_b", "", None]
AGES = [*range(-12, 33), None, None]
DAYS = [*(date(1969, 12, 20) + timedelta(n) for n in range(25)), None]
WEIGHTS = [*(n / 4 for n in range(-9, 10)), None]


def declare(name, encrypted):
    def secret(column, plain, *declaration):
        return Column(column, *declaration) if encrypted else Column(column, plain)

    folded = BlindIndex("folded", bits=2, transform=transforms.casefold)
    return Table(
        name,
        MetaData(),
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("team", Integer),
        secret("age", Integer, OPEInteger(16, bucket=10)),
        secret("day", Date, Encrypted(Date), RangeIndex(bucket=timedelta(7))),
        secret("weight", Double, Encrypted(Double), RangeIndex(bucket=0.75), Scan()),
        secret("town", TEXT, EncryptedString(), TextIndex(), folded),
        secret("home", TEXT, EncryptedString(backend="boring"), TextIndex(bits=8), Scan()),
    )


PLAIN, SECRET = declare("plain", False), declare("secret", True)


def rows(count, first=1):
    draw = random.Random(3).choice
    kinds = {"team": [1, 2, 3], "age": AGES, "day": DAYS, "weight": WEIGHTS}
    kinds |= {"town": TOWNS, "home": TOWNS}
    return [
        {"id": n} | {name: draw(values) for name, values in kinds.items()}
        for n in range(first, first + count)
    ]


def fill(engine):
    with engine.begin() as connection:
        for table in (PLAIN, SECRET):
            table.create(connection)
            connection.execute(table.insert(), rows(120))


@pytest.fixture(scope="module")
def coarse(database_name, tmp_path_factory):
    configure(RING)
    folder = tmp_path_factory.mktemp("coarse")
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        fill(engine)
        yield engine


def assert_same(engine, build):
    """A write is compared by what it leaves, and rolled back."""
    answers = []
    for table in (PLAIN, SECRET):
        with engine.connect() as connection:
            result = connection.execute(build(table))
            if not result.returns_rows:
                result = connection.execute(select(table.c[*PLAIN.c.keys()]).order_by(table.c.id))
            answers.append(result.all())
    assert answers[1] == answers[0]


def _ordered(name, values):
    value = st.sampled_from(values)
    bound = value.filter(lambda v: v is not None)
    return st.tuples(
        st.just(name),
        st.just(None),
        st.tuples(st.sampled_from(["__eq__", "__ne__", "is_distinct_from"]), value)
        | st.tuples(st.sampled_from(["in_", "not_in"]), st.lists(value, max_size=3))
        | st.tuples(st.sampled_from(["__lt__", "__le__", "__gt__", "__ge__"]), bound)
        | st.tuples(st.just("between"), bound, bound),
    )


def _like(name, parts, through):
    pattern = st.tuples(
        *[st.sampled_from(each) for each in (["", "%", "_"], parts, ["", "%", "_"])]
    )
    forms = ["like", "ilike", "not_like", "not_ilike", "startswith", "iendswith", "icontains"]
    return st.tuples(
        st.just(name),
        st.sampled_from(through),
        st.tuples(st.sampled_from(forms), pattern.map("".join)),
    )


LONG = ["ford", "FORD", "xfor", "Oxford", "Ashford", "ürich", "ÜRICH", "zurich", "0% off", "Oxf%d"]
PREDICATES = st.recursive(
    st.one_of(
        _ordered("age", [*AGES, 19.5, -10.5, 9.5, 10**6, -(10**6)]),
        _ordered("day", DAYS),
        _ordered("weight", [*WEIGHTS, 0.1, 1e300]),
        _like("town", LONG, [None, None, "lower", "upper", "trim"]),
        _like("home", [*LONG, "o", "", "a_b", "rd"], [None, "lower", "trim"]),
        st.tuples(
            st.sampled_from(["town", "home"]),
            st.just(None),
            st.tuples(st.sampled_from(["__eq__", "__ne__"]), st.sampled_from([*TOWNS, "oxford"])),
        ),
        st.just(("team", None, ("__eq__", 2))),
    ),
    lambda inner: (
        st.tuples(st.sampled_from([and_, or_]), st.tuples(inner, inner))
        | st.tuples(st.just(not_), st.tuples(inner))
    ),
    max_leaves=4,
)


def condition(c, predicate):
    if callable(predicate[0]):
        return predicate[0](*(condition(c, part) for part in predicate[1]))
    name, through, call = predicate
    subject = getattr(func, through)(c[name], type_=String()) if through else c[name]
    return operator.methodcaller(*call)(subject)


SOURCES = {
    "table": lambda t: t,
    "alias": lambda t: t.alias(),
    "subquery": lambda t: select(t).subquery(),
}
SHAPES = {
    "rows": lambda c, w: select(c.id).where(w).order_by(c.id),
    "truth": lambda c, w: select(case((w, 1), (not_(w), 0))).order_by(c.id),
    "page": lambda c, w: select(c.id).where(w).order_by(c.age, c.id).offset(2).limit(9),
    "last page": lambda c, w: select(c.id).where(w).order_by(c.day.desc(), c.age, c.id).limit(7),
    "by team": lambda c, w: select(c.id).where(w).order_by(c.team, c.age.desc(), c.id).limit(50),
    "sorted": lambda c, w: select(c.id).where(w).order_by(c.weight, c.id),
    "ends": lambda c, w: select(func.min(c.age), func.max(c.age)).where(w),
    "summary": lambda c, w: select(func.count(), func.min(c.age), func.max(c.day)).where(w),
    "ends by team": lambda c, w: (
        select(c.team, func.max(c.age)).where(w).group_by(c.team).order_by(c.team)
    ),
    "groups": lambda c, w: (
        select(c.weight, func.count()).where(w).group_by(c.weight).order_by(c.weight).limit(6)
    ),
}


@settings(max_examples=150)
@given(PREDICATES, st.sampled_from(list(SOURCES)), st.sampled_from(list(SHAPES)))
def test_any_select_gives_the_plain_rows(coarse, predicate, source, shape):
    def build(table):
        columns = SOURCES[source](table).c
        return SHAPES[shape](columns, condition(columns, predicate))

    assert_same(coarse, build)


@settings(max_examples=25)
@given(PREDICATES, st.booleans())
def test_any_write_has_the_plain_effect(coarse, predicate, deletes):
    def build(t):
        write = t.delete() if deletes else t.update().values(age=21, town="Bradford")
        return write.where(condition(t.c, predicate))

    assert_same(coarse, build)


def _oldest_of_team(t):
    other = t.alias()
    oldest = select(func.max(other.c.age)).where(other.c.team == t.c.team).scalar_subquery()
    return select(t.c.id, oldest).order_by(t.c.id)


def _both_ends(t):
    ends = union_all(select(func.min(t.c.day).label("day")), select(func.max(t.c.day))).subquery()
    return select(ends.c.day).where(ends.c.day > date(1970, 1, 2))


CASES = {
    "keyset": lambda t: (
        select(t.c.id).where(tuple_(t.c.age, t.c.id) > (13, 60)).order_by(t.c.age, t.c.id).limit(10)
    ),
    "by label": lambda t: select(t.c.id, t.c.age.label("a")).order_by("a", "id").limit(12),
    "only an offset": lambda t: select(t.c.id).order_by(t.c.age.desc(), t.c.id).offset(110),
    "distinct": lambda t: select(t.c.weight).distinct().order_by(t.c.weight.desc()).limit(4),
    "no rows": lambda t: select(func.min(t.c.age)).where(t.c.team == 9),
    "only nulls": lambda t: select(func.max(t.c.age)).where(t.c.age.is_(None)),
    "having": lambda t: (
        select(t.c.team).group_by(t.c.team).having(func.min(t.c.age) < -11).order_by(t.c.team)
    ),
    "ends in an expression": lambda t: select(func.min(t.c.age), func.count(t.c.age) + 1),
    "over a window": lambda t: (
        select(func.max(t.c.age).over(partition_by=t.c.team)).order_by(t.c.id).limit(9)
    ),
    "scalar": lambda t: select(select(func.min(t.c.age)).scalar_subquery()),
    "correlated": _oldest_of_team,
    "union": _both_ends,
    "in": lambda t: select(t.c.id).where(t.c.age.in_([3, 17, None])).order_by(t.c.id),
    "null bound": lambda t: select(t.c.id).where(~(t.c.age > bindparam("none", None))),
    "null pattern": lambda t: select(t.c.id).where(~t.c.town.like(bindparam("none", None))),
    "escape": lambda t: (
        select(t.c.id).where(t.c.town.contains("0% o", autoescape=True)).order_by(t.c.id)
    ),
    "cast": lambda t: select(t.c.id).where(cast(t.c.town, String).ilike("%FORD")).order_by(t.c.id),
}


@pytest.mark.parametrize("name", CASES)
def test_each_statement_gives_the_plain_rows(coarse, name):
    assert_same(coarse, CASES[name])


@pytest.mark.parametrize(
    "statement",
    [
        select(SECRET.c.id).order_by(SECRET.c.age),
        select(func.count()).group_by(SECRET.c.age),
        select(func.rank().over(order_by=SECRET.c.age)).limit(3),
        select(SECRET.c.id).where(SECRET.c.town.like("%rd%")),
        select(SECRET.c.id).where(func.trim(SECRET.c.town).like("Ox%")),
        select(SECRET.c.id).order_by(SECRET.c.town).limit(3),
    ],
)
def test_what_they_cannot_narrow_asks_for_scan(coarse, statement):
    with coarse.connect() as connection, pytest.raises(UnsupportedQuery, match=r"secret.*Scan"):
        connection.execute(statement)


@pytest.mark.parametrize("compare", [operator.eq, operator.lt])
def test_a_join_compares_values_and_not_their_buckets(coarse, compare):
    assert_same(coarse, lambda t: select(func.count()).where(compare(t.c.age, t.alias().c.age)))


@contextmanager
def counting_cells():
    seen, decrypt_many = SimpleNamespace(cells=0), Field.decrypt_many

    def count(field, cells):
        seen.cells += len(cells)
        return decrypt_many(field, cells)

    with mock.patch.object(Field, "decrypt_many", count):
        yield seen


@pytest.fixture
def large(engine):
    """Ten rows to a bucket."""
    with engine.begin() as connection:
        SECRET.create(connection)
        values = [{"id": n, "age": n, "town": f"Town {n * 7919:07}"} for n in range(1000)]
        connection.execute(SECRET.insert(), [*values, {"id": 1000, "age": None, "town": None}])
    return engine


def test_only_the_edges_are_decrypted(large):
    c, count = SECRET.c, select(func.count())
    for statement, answer, least, most in [
        (count.where(c.age.between(105, 894)), [(790,)], 20, 20),
        (count.where(c.age >= 100, c.age < 900), [(800,)], 0, 0),
        (count.where(c.age == 505), [(1,)], 10, 10),
        (select(c.id).where(c.age > 3).order_by(c.age.desc()).limit(2), [(999,), (998,)], 10, 99),
        (select(func.min(c.age), func.max(c.age)), [(0, 999)], 20, 200),
        (select(c.id).where(c.town.icontains(f"{77 * 7919:07}")), [(77,)], 1, 5),
    ]:
        with large.connect() as connection, counting_cells() as seen:
            assert connection.execute(statement).all() == answer
        assert least <= seen.cells <= most


def test_both_ends_are_read_in_one_statement(large):
    with large.connect() as connection:
        connection.execute(SECRET.delete().where(SECRET.c.id < 25))
        with databases.captured(large) as sent:
            ends = select(func.min(SECRET.c.age), func.max(SECRET.c.age))
            assert connection.execute(ends).one() == (25, 999)
    assert len(sent) == 1


def test_each_tenant_searches_its_own_rows(engine):
    SECRET.create(engine)
    c = SECRET.c
    for team, key in enumerate((KEY_2, KEY_3)):
        with tenant(Keyring({1: key})), engine.begin() as connection:
            connection.execute(SECRET.insert(), [r | {"team": team} for r in rows(40, 100 * team)])
    own = rows(40, 100)
    ages = [row["age"] for row in own if row["age"] is not None]
    with tenant(Keyring({1: KEY_3})), engine.connect() as connection:
        fords = select(c.id).where(c.home.ilike("%ford%")).order_by(c.id)
        expected = [row["id"] for row in own if "ford" in (row["home"] or "").lower()]
        assert connection.scalars(fords.where(c.team == 1)).all() == expected
        found = select(func.min(c.age)).where(c.team == 1, c.age > 4)
        assert connection.scalar(found) == min(age for age in ages if age > 4)


@pytest.mark.parametrize(
    ("database_name", "driver"), databases.OTHER_DRIVERS, indirect=["database_name"]
)
def test_other_drivers(url, driver):
    with databases.connected(databases.with_driver(url, driver)) as engine:
        fill(engine)
        for build in CASES.values():
            assert_same(engine, build)
