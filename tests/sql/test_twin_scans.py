"""What `Scan()` answers, through the ORM, compared on the twins."""

import pytest
from sqlalchemy import (
    String,
    Unicode,
    bindparam,
    case,
    cast,
    delete,
    desc,
    distinct,
    exists,
    func,
    literal,
    or_,
    select,
    tuple_,
    update,
)
from sqlalchemy.orm import (
    aliased,
    contains_eager,
    joinedload,
    selectinload,
    subqueryload,
    with_loader_criteria,
)

from sqla_searchcrypt import InvalidValue
from tests.support.contents import assert_same_after
from tests.support.databases import captured

CONDITIONS = {
    "like": lambda P: P.name.like("a%"),
    "underscore": lambda P: P.name.like("_d_"),
    "ilike": lambda P: P.name.ilike("%ZOË%"),
    "not ilike": lambda P: P.name.not_ilike("a%"),
    "backslash": lambda P: P.note.like("note\\ 1"),
    "autoescape": lambda P: ~P.note.contains("%", autoescape=True),
    "escape": lambda P: P.note.like("no^te _", escape="^"),
    "icontains": lambda P: P.name.icontains("D"),
    "startswith": lambda P: P.name.startswith("A"),
    "iendswith": lambda P: ~P.name.iendswith("A"),
    "pattern from binds": lambda P: P.name.like("%" + bindparam("x", "d", String) + "%"),
    "pattern by concat": lambda P: P.name.like(func.concat("%", "d", "%")),
    "null pattern": lambda P: ~P.name.like(literal(None, String)),
    "lower": lambda P: func.lower(P.name).like(func.lower("A%")),
    "upper and trim": lambda P: func.upper(func.trim(P.name)) == "ZOË",
    "admin search": lambda P: or_(
        *(cast(c, Unicode).ilike("%o%") for c in (P.name, P.city, P.kind))
    ),
    "number as text": lambda P: cast(P.pay, String).like("5%"),
    "full name": lambda P: (P.name + " " + P.city).ilike("ada o%"),
    "replace": lambda P: func.replace(P.note, " ", "") == "note1",
    "no index": lambda P: P.note.in_(["note 1", None]),
    "text range": lambda P: P.name.between("Ada", "bob"),
    "keyset": lambda P: tuple_(P.name, P.id) > ("bob", 20),
    "inside a case": lambda P: case((P.name.like("%a"), P.level), else_=0) > 1,
}


@pytest.mark.parametrize("name", CONDITIONS)
def test_a_condition_selects_the_plain_rows(scanned, name):
    if name == "pattern by concat" and scanned.engine.name == "sqlite":
        pytest.skip("older SQLite has no concat()")
    test = CONDITIONS[name]
    scanned.assert_same_rows(lambda t: select(t.Person.id).where(test(t.Person)))
    scanned.assert_same_rows(lambda t: select(t.Person.id, test(t.Person)))


def _people_by_name(t):
    return t.Person.name.desc(), t.Person.id


ORDERED = {
    "page": lambda t, P: select(P).order_by(P.name, P.id).limit(7).offset(3),
    "by label": lambda t, P: select(P.name.label("x"), P.id).order_by(desc("x"), P.id),
    "by lower": lambda t, P: select(P.id).order_by(func.lower(P.name), P.id).limit(20),
    "second key": lambda t, P: select(P.id).order_by(P.level.desc(), P.city, P.id).limit(9),
    "subclass": lambda t, P: (
        select(t.Manager).order_by(t.Manager.desk, t.Manager.name, t.Manager.id).limit(5)
    ),
    "joined page": lambda t, P: (
        select(t.Org).options(joinedload(t.Org.people)).order_by(t.Org.title, t.Org.id).limit(3)
    ),
    "subquery load": lambda t, P: (
        select(t.Org)
        .options(subqueryload(t.Org.people))
        .order_by(t.Org.title.desc(), t.Org.id)
        .limit(2)
    ),
    "loader criteria": lambda t, P: (
        select(t.Org)
        .order_by(t.Org.id)
        .options(
            selectinload(t.Org.people),
            with_loader_criteria(P, P.name.like("%a"), include_aliases=True),
        )
    ),
    "eager join": lambda t, P: (
        select(P)
        .outerjoin(P.org)
        .options(contains_eager(P.org))
        .order_by(t.Org.title, *_people_by_name(t))
        .limit(25)
    ),
    "any": lambda t, P: (
        select(t.Org.id)
        .where(~t.Org.people.any(P.name.like("z%") & (P.level == 1)))
        .order_by(t.Org.id)
    ),
    "extremes": lambda t, P: (
        select(P.level, func.min(P.name), func.max(P.note))
        .group_by(P.level)
        .order_by(func.max(P.city), P.level)
    ),
    "groups": lambda t, P: (
        select(P.name, P.city, func.count()).group_by(P.name, P.city).order_by(P.name, P.city)
    ),
    "distinct": lambda t, P: select(P.note).distinct().order_by(P.note.desc()),
    "distinct lower": lambda t, P: select(low := func.lower(P.name)).distinct().order_by(low),
    "count distinct": lambda t, P: select(func.count(distinct(P.note))),
    "window": lambda t, P: select(func.rank().over(partition_by=P.city, order_by=P.name)).order_by(
        P.id
    ),
    "exists": lambda t, P: select(
        exists().where(P.note.like("%3")), exists().where(P.note.like("x%"))
    ),
}


@pytest.mark.parametrize("name", ORDERED)
def test_a_statement_gives_the_plain_rows_in_order(scanned, name):
    assert scanned.assert_same_rows(lambda t: ORDERED[name](t, t.Person), ordered=True)


def test_nulls_go_where_they_are_told(scanned):
    if scanned.engine.name in ("mysql", "mariadb"):
        pytest.skip("it has no NULLS FIRST")
    for key in (
        lambda c: c.nulls_first(),
        lambda c: c.nulls_last(),
        lambda c: c.desc().nulls_first(),
        lambda c: c.desc().nulls_last(),
    ):
        scanned.assert_same_rows(
            lambda t, key=key: (
                select(t.Person.id).order_by(key(t.Person.name), t.Person.id).limit(12)
            ),
            ordered=True,
        )


@pytest.mark.parametrize("strategy", ["auto", "fetch"])
def test_writes_reach_the_plain_rows(scanned, strategy):
    def change(t, session):
        P, options = t.Person, {"synchronize_session": strategy}
        held = session.scalars(select(P).order_by(P.id)).all()
        edit = update(P).where(P.name.ilike("a%"), P.note > "note 1").values(name="x")
        gone = delete(P).where(P.city.startswith("k"), P.kind != "manager")
        counts = [session.execute(s, execution_options=options).rowcount for s in (edit, gone)]
        return counts, [person.name for person in held if person in session]

    assert all(assert_same_after(scanned, change)[0])


def test_neither_the_pattern_nor_a_value_is_sent(scanned):
    P = scanned.encrypted.Person
    with scanned.session() as session, captured(scanned.engine) as sent:
        tests = P.city.ilike("%osl%"), func.lower(P.city) >= "osl", P.city.concat("osl") != "oslo"
        assert session.scalars(select(P.id).where(*tests).order_by(P.city)).all()
    assert len(sent) == 1
    assert "osl" not in repr(sent).lower()


def test_no_pattern_takes_exponential_time(scanned):
    P = scanned.encrypted.Person
    with scanned.session() as session:
        session.execute(update(P).where(P.id == 1).values(note="a" * 5000))
        for ending, expected in (("b", []), ("a", [1])):
            assert (
                session.scalars(select(P.id).where(P.note.like("%a_" * 400 + ending))).all()
                == expected
            )
        with pytest.raises(InvalidValue, match="at most 50,000"):
            session.execute(select(P.id).where(P.note.like("%" * 50_001)))


def test_rows_of_different_aliases_meet_in_one_expression(scanned):
    def build(t):
        P, other = t.Person, aliased(t.Person)
        pairs = select(P.id).join(other, other.id == P.boss_id)
        return pairs.where((P.name + other.name).like("%d%"))

    assert scanned.assert_same_rows(build)


@pytest.mark.parametrize("offset", [0, 3])
def test_a_page_in_a_subquery_keeps_the_order_that_the_database_gives_it(scanned, offset):
    def page(t):
        P = t.Person
        query = select(P.id, P.level).where(P.note.like("%e 1")).order_by(P.pay, P.id.desc())
        return query.limit(5).offset(offset).subquery()

    for build in (
        select,
        lambda rows: select(rows).order_by(rows.c.level, rows.c.id).limit(2),
        lambda rows: select(func.count()).where(rows.c.id > 30),
    ):
        assert scanned.assert_same_rows(lambda t: build(page(t)))  # noqa: B023
