"""Models under Flask-SQLAlchemy."""

from dataclasses import asdict
from uuid import UUID, uuid4

import pytest
from flask import Flask, jsonify, request
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import inspect
from sqlalchemy.orm import DeclarativeBase, Mapped, MappedAsDataclass, mapped_column

from sqla_searchcrypt import BlindIndex, CompoundIndex, EncryptedString, ExternalUUID, OPEInteger


class Base(DeclarativeBase):
    pass


db = SQLAlchemy(model_class=Base)


class Member(MappedAsDataclass, db.Model):  # Flask-SQLAlchemy names the table.
    id: Mapped[UUID] = mapped_column(ExternalUUID(), primary_key=True, init=False)
    email: Mapped[str] = mapped_column(EncryptedString(), BlindIndex(bits=1))
    income: Mapped[int] = mapped_column(OPEInteger())
    email_income = CompoundIndex("email", "income", bits=2)


def create_app(url):
    app = Flask(__name__)
    app.config |= {"SQLALCHEMY_DATABASE_URI": url, "TESTING": True}
    db.init_app(app)

    @app.get("/members/<uuid:id>")
    def one(id):
        return jsonify(db.get_or_404(Member, id))

    @app.get("/search")
    def search():
        return jsonify(Member.query.filter_by(email=request.args["email"]).one_or_404())

    @app.get("/members")
    def listing():
        page = db.paginate(db.select(Member).where(Member.income >= 30).order_by(Member.income))
        return {"total": page.total, "incomes": [member.income for member in page]}

    return app


@pytest.fixture
def app(url):
    app = create_app(url)
    with app.app_context():
        db.create_all()
        db.session.add_all(Member(f"user{n}@example.org", 100 - 10 * n) for n in range(10))
        db.session.commit()
    yield app
    with app.app_context():
        db.engine.dispose()


def test_a_row_is_found_by_email_and_by_id_and_shows_no_sibling(app):
    client = app.test_client()
    found = client.get("/search?email=user3@example.org").json
    assert found == {"id": str(UUID(found["id"])), "email": "user3@example.org", "income": 70}
    assert client.get(f"/members/{found['id']}").json == found


def test_an_unknown_email_and_a_forged_id_are_not_found(app):
    client = app.test_client()
    assert client.get("/search?email=nobody@example.org").status_code == 404
    assert client.get(f"/members/{uuid4()}").status_code == 404


def test_a_range_is_counted_and_paged(app):
    page = app.test_client().get("/members?page=2&per_page=3").json
    assert page == {"total": 8, "incomes": [60, 70, 80]}


def test_an_object_holds_no_sibling_after_an_insert_or_an_update(app):
    with app.app_context():
        member = Member("new@example.org", 1)
        db.session.add(member)
        for income in (2, 3):
            member.income = income
            db.session.flush()
            assert set(vars(member)) - {"_sa_instance_state"} == {"id", "email", "income"}
        assert set(asdict(member)) == {"id", "email", "income"}
        assert "bidx" not in repr(member)
        assert {"email_bidx", "income_ope", "email_income_bidx"} < {
            column["name"] for column in inspect(db.engine).get_columns("member")
        }
