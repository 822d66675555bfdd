"""Flask-Admin and SQLAdmin over HTTP. Lists, forms and saved rows must be the plain model's."""

import re
from contextlib import contextmanager

import flask
import flask_admin
import pytest
import sqladmin
from flask_admin.contrib.sqla import ModelView
from sqladmin.filters import BooleanFilter, OperationColumnFilter
from sqlalchemy import select
from starlette.applications import Starlette
from starlette.testclient import TestClient

from tests.libraries.people import NAMES, on_both, rows
from tests.support.models import Clinic, Patient

FORM = {
    "name": "eve",
    "email": "eve@example.com",
    "income": "-70000",
    "born": "2001-02-03",
    "seen": "2021-03-04 05:06:07",
    "fee": "1.50",
    "smoker": "y",
    "blood": "b",
    "size": "m",
    "story": "new here",
    "notes": '{"a": [1]}',
}


def listed(page):
    assert page.status_code == 200
    return re.findall(r">\s*(\w+)@example\.com\s*<", page.text)


def saved(model, session):
    session.rollback()
    columns = [getattr(model, name) for name in rows()[0]]
    return session.execute(select(*columns).order_by(model.id)).all()


def form_in(page):
    assert page.status_code == 200
    return re.findall(r"<(?:input|select|option|textarea)[^>]*>", page.text)


def flask_client(model, session):
    class People(ModelView):
        column_searchable_list = ["name", "email"]
        column_filters = ["name", "email", "income", "born", "fee", "smoker", "blood"]
        column_default_sort = "id"
        named_filter_urls = True

    app = flask.Flask(__name__)
    app.config.update(
        SECRET_KEY="for tests", TESTING=True, FLASK_ADMIN_RAISE_ON_VIEW_EXCEPTION=True
    )
    flask_admin.Admin(app).add_view(People(model, session, endpoint="person"))
    return app.test_client()


FLASK_LISTS = {
    "": NAMES,
    "search=mir": ["amir", "amira"],
    "search=^AM": ["amir", "amira"],
    "sort=0": sorted(NAMES),
    "sort=3&desc=1": NAMES,
    "sort=3&search=m&flt0_income_greater_than=0": ["omar", "lena", "zoe", "amir"],
    "flt0_name_contains=mi": ["mia", "amir", "emil", "amira"],
    "flt0_name_not_contains=m": ["zoe", "lena"],
    "flt0_email_equals=zoe@example.com": ["zoe"],
    "flt0_income_in_list=500,7": ["amir", "lena"],
    "flt0_born_between=1980-01-01 to 1985-01-01": ["zoe", "emil"],
    "flt0_fee_smaller_than=10.3": ["mia", "amir"],
    "flt0_smoker_equals=0": ["amir", "emil", "omar"],
    "flt0_blood_equals=o": ["zoe", "omar"],
}


@pytest.mark.filterwarnings("ignore:Passing a session object directly")
class TestFlaskAdmin:
    def test_it_lists_searches_sorts_and_filters(self, engine):
        def browse(model, session):
            client = flask_client(model, session)
            return {query: listed(client.get(f"/admin/person/?{query}")) for query in FLASK_LISTS}

        assert on_both(engine, browse) == FLASK_LISTS

    def test_it_creates_and_edits(self, engine):
        def work(model, session):
            client = flask_client(model, session)
            forms = [form_in(client.get(f"/admin/person/{url}")) for url in ("new/", "edit/?id=2")]
            assert client.post("/admin/person/new/", data=FORM).status_code == 302
            assert "Already exists" in client.post("/admin/person/new/", data=FORM).text
            edited = FORM | {"email": "amir@example.com", "income": "5"}
            assert client.post("/admin/person/edit/?id=2", data=edited).status_code == 302
            return forms, saved(model, session)

        _, people = on_both(engine, work)
        assert (people[1].income, people[-1].income, people[-1].notes) == (5, -70000, {"a": [1]})


@contextmanager
def starlette_client(entity, session):
    class People(sqladmin.ModelView, model=entity):
        column_list = column_sortable_list = ["name", "email", "income", "born"]
        form_excluded_columns = ["height"]  # it has no field for SQLAlchemy 2.1's Float
        column_searchable_list = ["name", "email"]
        column_filters = [
            BooleanFilter(entity.smoker),
            *map(OperationColumnFilter, (entity.name, entity.income, entity.born)),
        ]

    session.rollback()
    app = Starlette()
    sqladmin.Admin(app, session.get_bind()).add_view(People)
    with TestClient(app, follow_redirects=False) as client:
        yield client


SQLADMIN_LISTS = {
    "": NAMES,
    "search=MIR": ["amir", "amira"],
    "sortBy=name&sort=desc": sorted(NAMES, reverse=True),
    "sortBy=born&sort=asc": NAMES[::-1],
    "smoker=false": ["amir", "emil", "omar"],
    "name_op=starts_with&name=am": ["amir", "amira"],
    "income_op=greater_than&income=500": ["zoe", "omar"],
    "born_op=less_than&born=1976-01-01": ["omar", "amira"],
}


class TestSQLAdmin:
    def test_it_lists_searches_sorts_and_filters(self, engine):
        def browse(model, session):
            with starlette_client(model, session) as client:
                return {q: listed(client.get(f"/admin/person/list?{q}")) for q in SQLADMIN_LISTS}

        assert on_both(engine, browse) == SQLADMIN_LISTS

    def test_it_creates_and_edits(self, engine):
        def work(model, session):
            with starlette_client(model, session) as client:
                forms = [form_in(client.get(f"/admin/person/{u}")) for u in ("create", "edit/2")]
                assert client.post("/admin/person/create", data=FORM).status_code == 302
                edited = FORM | {"email": "amir@example.com", "income": "5"}
                assert client.post("/admin/person/edit/2", data=edited).status_code == 302
            return forms, saved(model, session)

        _, people = on_both(engine, work)
        assert (people[1].income, people[-1].income, people[-1].notes) == (5, -70000, {"a": [1]})


@pytest.mark.filterwarnings("ignore:Passing a session object directly")
def test_both_find_a_row_and_its_relation_by_external_ids(session):
    clinics, patient = [Clinic(), Clinic()], Patient(email="ada@example.com")
    session.add_all([*clinics, patient])
    session.commit()
    (first, second), key = (str(clinic.id) for clinic in clinics), patient.id
    fields = ["email", "clinic"]

    class InFlask(ModelView):
        form_columns = fields

    app = flask.Flask(__name__)
    app.secret_key = "for tests"
    flask_admin.Admin(app).add_view(InFlask(Patient, session))
    assert str(key) in app.test_client().get("/admin/patient/").text
    form = {"email": "bea@example.com", "clinic": first}
    app.test_client().post(f"/admin/patient/edit/?id={key}", data=form)
    session.rollback()
    assert (patient.email, str(patient.clinic_id)) == ("bea@example.com", first)

    class InStarlette(sqladmin.ModelView, model=Patient):
        form_columns = fields

    session.rollback()
    sqladmin.Admin(served := Starlette(), session.get_bind()).add_view(InStarlette)
    with TestClient(served) as client:
        assert str(key) in client.get("/admin/patient/list").text
        client.post(f"/admin/patient/edit/{key}", data={"email": "c@example.com", "clinic": second})
    assert (patient.email, str(patient.clinic_id)) == ("c@example.com", second)
