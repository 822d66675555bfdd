"""The terms of a search that ignores case do not count the letters of its value."""

import pytest
from sqlalchemy import Column, Integer, MetaData, Table, func, select

from sqla_searchcrypt import BlindIndex, EncryptedString, transforms
from tests.support.databases import captured


def filled(connection, mails, backend="gcm", **options):
    index = BlindIndex(transform=transforms.casefold, **options)
    key = Column("id", Integer, primary_key=True)
    table = Table("t", MetaData(), key, Column("mail", EncryptedString(backend=backend), index))
    table.create(connection)
    connection.execute(table.insert(), [{"mail": mail} for mail in mails])
    return table


def terms_in(parameters):
    values = parameters.values() if isinstance(parameters, dict) else parameters
    flat = [item for value in values for item in (value if isinstance(value, list) else [value])]
    return [item for item in flat if isinstance(item, bytes)]


@pytest.mark.parametrize(
    "match", [lambda c, v: func.lower(c) == v, lambda c, v: c.ilike(v)], ids=["lower", "ilike"]
)
def test_as_many_terms_are_sent_for_any_usual_value(engine, match):
    mails = ["anna@x.org", "iris@x.org", "mississippi@x.it", "iiiiii@x.org"]
    with engine.begin() as connection:
        table = filled(connection, [mail.upper() for mail in mails], bits=256)
        lists = []
        for number, mail in 2 * list(enumerate(mails, 1)):
            with captured(engine) as sent:
                query = select(table.c.id).where(match(table.c.mail, mail))
                assert connection.scalars(query).all() == [number]
            lists.append(terms_in(sent[0][1]))
    size = 1 if engine.name == "sqlite" else 64
    assert {len(set(terms)) for terms in lists} == {size}
    assert lists[:4] == lists[4:]
    assert all(terms[:size] == sorted(set(terms)) for terms in lists)
    assert len({term for terms in lists for term in terms}) == 4 * size


@pytest.mark.parametrize("backend", ["gcm", "fips"])
def test_a_long_list_is_answered(engine, backend):
    mails = [f"mississippi{number}@x.it" for number in range(2100)]
    with engine.begin() as connection:
        table = filled(connection, [mails[0].upper(), "other", mails[-1]], backend, bits=32)
        query, lowered = select(table.c.id).order_by(table.c.id), func.lower(table.c.mail)
        assert connection.scalars(query.where(lowered.in_(mails))).all() == [1, 3]
        assert connection.scalars(query.where(lowered.in_([]))).all() == []
        assert connection.scalars(query.where(lowered.not_in([]))).all() == [1, 2, 3]


def test_a_slow_index_finds_its_row_among_decoys(engine):
    with engine.begin() as connection:
        table = filled(connection, ["Anna"], slow=True)
        assert connection.scalar(select(table.c.id).where(func.lower(table.c.mail) == "anna")) == 1
