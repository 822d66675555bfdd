"""A value that meets an encrypted column reaches neither the server nor an error by another way."""

import traceback
from functools import cmp_to_key

import pytest
import sqlalchemy as sa
from sqlalchemy import Column, Integer, String, bindparam, cast, func, literal, or_, select

from sqla_searchcrypt import BlindIndex, EncryptedString, InvalidValue, Scan, UnsupportedQuery
from tests.support.databases import captured

SECRET = "hidden-value"


def compare(left, right):
    raise ValueError(left)


people = sa.Table(
    "people",
    sa.MetaData(),
    Column("id", Integer, primary_key=True),
    Column("plain", String(50)),
    Column("exact", EncryptedString(), BlindIndex(bits=256)),
    Column("short", EncryptedString(), BlindIndex()),
    Column("scanned", EncryptedString(), Scan()),
    Column("numbered", EncryptedString(), Scan(order=int)),
    Column("compared", EncryptedString(), Scan(order=cmp_to_key(compare))),
)
c = people.c
ids = select(c.id).order_by(c.id)


class Picky(sa.TypeDecorator):
    impl = String
    cache_ok = True

    def process_bind_param(self, value, dialect):
        raise ValueError(value)


@pytest.fixture
def connection(engine):
    with engine.begin() as found:
        people.create(found)
        for value in (SECRET, "other"):
            found.execute(people.insert(), dict.fromkeys(list(c.keys())[2:7], value))
        yield found


def test_an_optional_filter_sends_only_whether_it_is_null(connection):
    q = bindparam("q", type_=String)
    with captured(connection.engine) as sent:
        for column in (c.exact, c.short, c.scanned, func.lower(c.scanned)):
            for absent in (q.is_(None), cast(q, String(50)).is_(None), ~q.is_not(None)):
                for query in (or_(absent, column == q), or_(column == q, absent)):
                    assert connection.scalars(ids.where(query), {"q": SECRET}).all() == [1]
                    assert connection.scalars(ids.where(query), {"q": None}).all() == [1, 2]
            for value, found in [(SECRET, [1]), ("other", [2]), (None, [])]:
                given = literal(value, String)
                query = ids.where(given.is_not(None), column == sa.type_coerce(given, String))
                assert connection.scalars(query).all() == found
        kept = sa.case((q.is_(None), "kept"), else_="set")
        connection.execute(people.update().values(exact=q, plain=kept), {"q": SECRET})
    assert SECRET not in repr(sent)
    assert connection.execute(select(c.exact, c.plain)).all() == [(SECRET, "set")] * 2


def test_an_optional_filter_with_literal_binds(engine):
    q = literal(SECRET)
    query = ids.where(or_(q.is_(None), c.exact == q))
    assert SECRET not in str(query.compile(engine, compile_kwargs={"literal_binds": True}))


def test_any_other_plain_use_is_refused(connection):
    for q in (bindparam("q", SECRET), literal(SECRET)):
        for statement in [
            ids.where(or_(c.plain == q, c.exact == q)),
            ids.where(or_(q == "", c.short == q)),
            ids.where(c.scanned.contains(q), func.length(q) > 2),
            ids.where(c.exact.in_([q, "x"]), c.plain != sa.type_coerce(q, String)),
            select(q).where(c.exact == q),
            people.update().where(c.exact == q).values(plain=q),
            people.update().where(c.plain == q).values(exact=q),
            people.insert().values(exact=q, plain=q),
        ]:
            with captured(connection.engine) as sent, pytest.raises(UnsupportedQuery) as error:
                connection.execute(statement)
            assert error.match(r"^people\.\w+ is encrypted, and another use")
            assert sent == []
    with pytest.raises(UnsupportedQuery, match="another use"):
        connection.execute(ids.where(sa.text(":q > ''"), c.exact == bindparam("q")), {"q": SECRET})
    assert connection.scalars(ids.where(or_(c.plain == SECRET, c.exact == SECRET))).all() == [1]


def test_the_applications_own_errors_quote_no_value(connection):
    picky = literal(SECRET, Picky())
    for statement in [
        select(c.id).order_by(c.numbered),
        select(c.id).order_by(c.numbered).limit(1),
        select(func.max(c.numbered)),
        ids.where(c.numbered > SECRET),
        ids.where(c.compared > SECRET),
        select(c.id).order_by(c.compared).limit(1),
        ids.where(c.exact == picky),
        ids.where(c.scanned == func.lower(picky)),
        ids.where(c.short.in_(bindparam("q", [SECRET], Picky(), expanding=True))),
        people.insert().values(exact=picky),
    ]:
        with pytest.raises(InvalidValue, match=r"^people\.\w+: .* raised \w+Error") as error:
            connection.execute(statement).all()
        assert SECRET not in "".join(traceback.format_exception(error.value))
        cause = error.value
        while cause := cause.__context__:
            assert SECRET not in str(cause)


def test_a_bare_condition_with_literal_binds_shows_a_term_or_is_refused(engine):
    def compiled(element):
        return str(element.compile(engine, compile_kwargs={"literal_binds": True}))

    for condition in (c.exact == SECRET, c.exact.in_([SECRET]), c.exact == literal(SECRET)):
        assert "exact_bidx" in compiled(condition)
        assert SECRET not in compiled(condition & (c.id > 1))
    assert "people.exact" in compiled(c.exact).replace("`", "")
    for element in (c.short == SECRET, c.scanned > SECRET, literal(SECRET, c.exact.type)):
        with pytest.raises(UnsupportedQuery, match=r"^people\.") as error:
            compiled(element)
        assert SECRET not in "".join(traceback.format_exception(error.value))


def test_values_to_search_for_are_not_sent_as_rows(engine):
    notes = sa.Table("notes", sa.MetaData(), Column("text", EncryptedString(), Scan()))
    listed = sa.values(sa.column("value", String), name="given").data([(SECRET,)]).cte()
    selected = select(literal(SECRET).label("value")).subquery()
    made = func.json_each(f'["{SECRET}"]').table_valued(sa.column("value", String))
    with engine.connect() as connection:
        for rows in listed, selected, made:
            for found in notes.c.text == rows.c.value, notes.c.text.in_(select(rows.c.value)):
                with pytest.raises(UnsupportedQuery, match=r"notes\.text.*in the clear"):
                    connection.execute(select(notes).where(found))
