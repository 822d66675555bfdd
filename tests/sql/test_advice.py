"""A refusal names a way out. Each one here is followed, and must give the plain answer."""

import re
from itertools import count

import pytest
from sqlalchemy import (
    Column,
    Integer,
    MetaData,
    String,
    Table,
    distinct,
    func,
    insert,
    or_,
    select,
    tuple_,
    union,
    union_all,
)

import sqla_searchcrypt
from sqla_searchcrypt import Encrypted, UnsupportedQuery
from tests.support.databases import connected

ROWS = [
    {"id": n, "s": f"name {n % 20:02}", "t": f"name {n:02}", "n": n * 7 % 20} for n in range(1, 41)
]
_numbers = count()


def filled(connection, declared=None):
    """`declared` spells the indexes of each encrypted column. Without it they are plain."""

    def column(name, type_):
        if declared is None:
            return Column(name, type_)
        return Column(name, Encrypted(type_), *eval(f"[{declared}]", dict(vars(sqla_searchcrypt))))

    columns = column("s", String(20)), column("t", String(20))
    if declared and re.search("Range", declared):
        columns = Column("s", String(20)), Column("t", String(20))
    is_for_text = declared and re.search("Text|transforms|shared", declared)
    number = Column("n", Integer) if is_for_text else column("n", Integer())
    key = Column("id", Integer, primary_key=True)
    table = Table(f"advised{next(_numbers)}", MetaData(), key, *columns, number)
    table.create(connection)
    connection.execute(insert(table), ROWS)
    return table


def where(condition):
    return lambda t: select(t.c.id).where(condition(t.c)).order_by(t.c.id)


def paired(left, right):
    def build(t):
        other = t.alias()
        return select(func.count()).join_from(t, other, left(t.c, other.c)).where(right(t.c))

    return build


def _sorted(name):
    return lambda t: select(t.c.id).order_by(t.c[name], t.c.id)


FEW = "Scan(max_rows=10)"
# What is declared, and a statement that is refused for want of the declarations in the error.
DECLARATIONS = {
    "equal": ("", where(lambda c: c.s == "name 03")),
    "less": ("", where(lambda c: c.n < 3)),
    "less on text": ("", where(lambda c: c.s < "name 03")),
    "like": ("", where(lambda c: c.s.like("%03"))),
    "lower": ("BlindIndex()", where(lambda c: func.lower(c.s) == "name 03")),
    "wildcard": (
        "BlindIndex(transform=transforms.casefold)",
        where(lambda c: c.s.ilike("n_me 03")),
    ),
    "short pattern": ("TextIndex()", where(lambda c: c.s.like("%3%"))),
    "sort": ("", _sorted("n")),
    "sort text": ("BlindIndex()", _sorted("s")),
    "sort buckets": ("RangeIndex(bucket=5)", _sorted("n")),
    "group": ("BlindIndex(bits=4)", lambda t: select(func.count(t.c.id)).group_by(t.c.s)),
    "window": ("", lambda t: select(func.rank().over(order_by=t.c.n)).order_by(t.c.id)),
    "keyset": ("", where(lambda c: tuple_(c.n, c.id) > (17, 9))),
    "tuples": ("Scan()", where(lambda c: tuple_(c.s, c.id).in_([("name 03", 3)]))),
    "join": ("", paired(lambda a, b: a.s == b.t, lambda c: c.id < 9)),
    "join beside an index": ("BlindIndex()", paired(lambda a, b: a.s == b.t, lambda c: c.id < 9)),
    "many equal": (FEW, where(lambda c: c.s == "name 03")),
    "many less": (FEW, where(lambda c: c.n < 3)),
    "many like": (FEW, where(lambda c: c.s.like("%e 03"))),
    "many lower": (FEW, where(lambda c: func.lower(c.s) == "name 03")),
    "many ilike": (FEW, where(lambda c: c.s.ilike("NAME 03"))),
    "many sorted": (FEW, _sorted("n")),
    "many grouped": (FEW, lambda t: select(func.count(t.c.id)).group_by(t.c.s)),
    "many numbers grouped": (FEW, lambda t: select(func.count(t.c.id)).group_by(t.c.n)),
    "many extremes": (FEW, lambda t: select(func.min(t.c.n))),
}


@pytest.mark.parametrize("name", DECLARATIONS)
def test_each_declaration_that_a_refusal_names_gives_the_answer(sqlite_connection, name):
    connection, (declared, build) = sqlite_connection, DECLARATIONS[name]
    expected = connection.execute(build(filled(connection))).all()
    with pytest.raises(UnsupportedQuery) as refusal:
        connection.execute(build(filled(connection, declared)))
    advised = re.findall(r"(?:Scan|\w+Index)\([^)]*\)", str(refusal.value))
    assert len(advised) >= 1 + name.startswith("many")
    for advice in advised:
        advice = advice.replace("=…", "=40").replace("…", "names")
        both = advice if "max_rows" in advice else ", ".join(filter(None, (declared, advice)))
        assert connection.execute(build(filled(connection, both))).all() == expected, advice


def _halves(t):
    return select(t.c.s).where(t.c.id < 5), select(t.c.s).where(t.c.id > 20)


def _counts(t):
    return select(t.c.s, func.count().label("many")).group_by(t.c.s, t.c.id)


def _all_of(select_, **how):
    rows = select_.subquery()
    return select(rows).distinct() if how else select(rows).order_by(*rows.c)


# A statement, the words of its refusal, and the statement as they advise.
REWRITINGS = {
    "tuples": (
        where(lambda c: tuple_(c.s, c.id).in_([("name 03", 3)])),
        "or_(*(tuple_(…) == row",
        where(lambda c: or_(*(tuple_(c.s, c.id) == row for row in [("name 03", 3)]))),
    ),
    "union": (
        lambda t: union(*_halves(t)),
        "use union_all()",
        lambda t: union_all(*_halves(t)),
    ),
    "union with keys": (
        lambda t: union(*_halves(t)),
        "select the primary key",
        lambda t: union(*(half.add_columns(t.c.id) for half in _halves(t))),
    ),
    "sorted union": (
        lambda t: union_all(*_halves(t)).order_by("s"),
        ".subquery()",
        lambda t: _all_of(union_all(*_halves(t))),
    ),
    "range frame": (
        lambda t: select(func.count().over(order_by=t.c.n, range_=(-1, 0))),
        "use rows=",
        lambda t: select(func.count().over(order_by=t.c.n, rows=(-1, 0))),
    ),
    "escape": (
        where(lambda c: c.s.like("name__03", escape="__")),
        'escape="/"',
        where(lambda c: c.s.like("name/ 03", escape="/")),
    ),
}


@pytest.mark.parametrize("name", REWRITINGS)
def test_a_statement_that_is_rewritten_as_advised_gives_the_answer(engine, name):
    refused, words, advised = REWRITINGS[name]
    with engine.begin() as connection:
        plain, encrypted = filled(connection), filled(connection, "Scan()")
        with pytest.raises(UnsupportedQuery, match=re.escape(words)):
            connection.execute(refused(encrypted))
        answers = [sorted(connection.execute(advised(table))) for table in (plain, encrypted)]
        assert answers[0] == answers[1] != []


# What is declared, and a statement that needs nothing more.
ANSWERED = {
    "max": ("", lambda t: select(func.max(t.c.n))),
    "count distinct": ("", lambda t: select(func.count(distinct(t.c.s)))),
    "self join": ("Scan()", paired(lambda a, b: a.s == b.s, lambda c: c.id < 9)),
    "self join by order": ("Scan()", paired(lambda a, b: a.n < b.n, lambda c: c.id < 9)),
    "distinct groups": ("Scan()", lambda t: _counts(t).distinct()),
    "groups of two columns": (
        "Scan()",
        lambda t: select(func.count(t.c.id)).group_by(t.c.s + t.c.t),
    ),
}


@pytest.mark.parametrize("name", ANSWERED)
def test_no_advice_is_needed_for_what_python_computes(engine, name):
    declared, build = ANSWERED[name]
    with engine.begin() as connection:
        tables = filled(connection), filled(connection, declared)
        plain, encrypted = (sorted(connection.execute(build(table))) for table in tables)
    assert encrypted == plain != []


def test_too_many_rows_are_cured_by_a_plain_condition_or_the_option(engine):
    with engine.begin() as connection:
        t = filled(connection, FEW)
        statement = select(t.c.id).where(t.c.s.like("%03")).order_by(t.c.t)
        with pytest.raises(UnsupportedQuery, match=r"plain column.*searchcrypt_max_candidates"):
            connection.execute(statement)
        assert connection.scalars(statement.where(t.c.id <= 10)).all() == [3]
        raised = statement.execution_options(searchcrypt_max_candidates=40)
        assert connection.scalars(raised).all() == [3, 23]


@pytest.fixture
def sqlite_connection():
    with connected("sqlite://") as engine, engine.begin() as connection:
        yield connection
