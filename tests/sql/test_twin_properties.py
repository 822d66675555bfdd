"""Generated statements and write sequences, compared on the twins."""

import operator
from datetime import date

from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import and_, case, delete, func, insert, not_, or_, select, update
from sqlalchemy.orm import aliased

from tests.support.contents import assert_same_after
from tests.support.twins import CITIES, DAYS, NAMES, PAY

VALUES = {
    "name": st.sampled_from([*NAMES, "nobody"]),
    "city": st.sampled_from(CITIES),
    "pay": st.sampled_from(PAY) | st.integers(-(2**31), 2**31 - 1),
    "born": st.sampled_from(DAYS) | st.dates(date(1900, 1, 1), date(2100, 1, 1)),
    "active": st.sampled_from([True, False, None]),
}


def _tests_of(name):
    value, given_value = VALUES[name], VALUES[name].filter(lambda v: v is not None)
    tests = [
        st.tuples(st.sampled_from(["__eq__", "__ne__", "is_distinct_from"]), value),
        st.tuples(st.sampled_from(["in_", "not_in"]), st.lists(value, max_size=3)),
    ]
    if name in ("pay", "born"):
        tests += [
            st.tuples(st.sampled_from(["__lt__", "__le__", "__gt__", "__ge__"]), given_value),
            st.tuples(st.just("between"), given_value, given_value),
        ]
    return st.tuples(st.just(name), st.one_of(tests))


PREDICATES = st.recursive(
    st.one_of([_tests_of(name) for name in VALUES]),
    lambda inner: (
        st.tuples(st.sampled_from([and_, or_]), st.tuples(inner, inner))
        | st.tuples(st.just(not_), st.tuples(inner))
    ),
    max_leaves=5,
)


def condition(columns, predicate):
    head, rest = predicate
    if callable(head):
        return head(*(condition(columns, part) for part in rest))
    return operator.methodcaller(*rest)(getattr(columns, head))


SOURCES = {
    "class": lambda P: P,
    "alias": aliased,
    "subquery": lambda P: aliased(P, select(P).subquery()),
    "cte": lambda P: aliased(P, select(P).cte()),
}
SHAPES = {
    "page": lambda P, c: select(P).where(c).order_by(P.pay.desc(), P.born, P.id).offset(2).limit(9),
    "count": lambda P, c: select(func.count(), func.min(P.pay), func.max(P.born)).where(c),
    "truth": lambda P, c: select(case((c, 1), (not_(c), 0))).order_by(P.id),
    "groups": lambda P, c: select(P.pay, func.count()).where(c).group_by(P.pay).order_by(P.pay),
    "distinct": lambda P, c: select(P.born).where(c).distinct().order_by(P.born),
}


@settings(max_examples=200)
@given(PREDICATES, st.sampled_from(list(SOURCES)), st.sampled_from(list(SHAPES)))
def test_any_select_gives_the_plain_rows(twins, predicate, source, shape):
    def build(t):
        P = SOURCES[source](t.Person)
        return SHAPES[shape](P, condition(P, predicate))

    twins.assert_same_rows(build, ordered=True)


CHANGES = st.fixed_dictionaries({}, optional=VALUES).filter(bool)
IDS = st.integers(1, 60)
STEPS = st.one_of(
    st.tuples(st.just("add"), CHANGES),
    st.tuples(st.just("insert"), st.lists(CHANGES, min_size=1, max_size=3)),
    st.tuples(st.just("edit"), IDS, CHANGES),
    st.tuples(st.just("update"), PREDICATES, CHANGES, st.sampled_from(["auto", "fetch"])),
    st.tuples(st.just("delete"), PREDICATES),
)


def _apply(t, session, number, kind, *arguments):
    P, new_id = t.Person, 100 + 10 * number
    if kind == "add":
        session.add(P(id=new_id, **arguments[0]))
    elif kind == "insert":
        session.execute(
            insert(P), [{"id": new_id + i, **row} for i, row in enumerate(arguments[0])]
        )
    elif kind == "edit":
        person = session.get(P, arguments[0])
        for key, value in arguments[1].items() if person else ():
            setattr(person, key, value)
    elif kind == "update":
        statement = update(P).where(condition(P, arguments[0])).values(arguments[1])
        options = {"synchronize_session": arguments[2]}
        return session.execute(statement, execution_options=options).rowcount
    else:
        statement = delete(P).where(condition(P, arguments[0]), P.kind != "manager")
        return session.execute(statement).rowcount
    return None


@settings(max_examples=50)
@given(st.lists(STEPS, min_size=1, max_size=5))
def test_any_sequence_of_writes_has_the_plain_effect(twins, steps):
    assert_same_after(
        twins, lambda t, s: [_apply(t, s, number, *step) for number, step in enumerate(steps)]
    )
