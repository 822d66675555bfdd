"""Keyset pagination, forwards and backwards, through cursors that are text."""

import pytest
from fastapi_pagination import set_page
from fastapi_pagination.cursor import CursorPage, CursorParams
from fastapi_pagination.ext.sqlalchemy import paginate
from sqlakeyset import select_page
from sqlalchemy import select

from tests.libraries.people import NAMES, on_both
from tests.support.models import Clinic

ORDERS = {
    "one column": lambda m: [m.born],
    "ties": lambda m: [m.income, m.id],
    "descending": lambda m: [m.income.desc(), m.born.desc()],
    "mixed": lambda m: [m.income.desc(), m.id],
    "text": lambda m: [m.name, m.id],
}


def pages_of(session, query):
    pages = [select_page(session, query, per_page=3)]
    while pages[-1].paging.has_next:
        pages.append(select_page(session, query, per_page=3, page=pages[-1].paging.bookmark_next))
    back = select_page(session, query, per_page=3, page=pages[-1].paging.bookmark_previous)
    assert list(back) == list(pages[-2])
    return pages


@pytest.mark.parametrize("order", ORDERS)
def test_sqlakeyset(engine, order):
    def walk(model, session):
        pages = pages_of(session, select(model).order_by(*ORDERS[order](model)))
        return [([row[0].name for row in page], page.paging.bookmark_next) for page in pages]

    assert sorted(name for names, _ in on_both(engine, walk) for name in names) == sorted(NAMES)


def test_sqlakeyset_by_external_ids(session):
    session.add_all(clinics := [Clinic() for _ in range(7)])
    session.flush()
    other = Clinic.__table__.alias()
    query = select(Clinic.id).join(other, other.c.id == Clinic.id).order_by(Clinic.id, other.c.id)
    assert [row.id for page in pages_of(session, query) for row in page] == [c.id for c in clinics]


def test_fastapi_pagination(engine):
    def walk(model, session):
        query, cursor, seen = select(model).order_by(model.income, model.id), None, []
        while cursor or not seen:
            with set_page(CursorPage):
                page = paginate(session, query, CursorParams(size=3, cursor=cursor))
            cursor = page.model_dump()["next_page"]
            seen.append(([person.name for person in page.items], cursor))
        return seen

    assert [len(names) for names, _ in on_both(engine, walk)] == [3, 3, 1]
