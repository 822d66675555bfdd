"""Schemas, forms and factories that are generated from a model."""

import pytest
from marshmallow import ValidationError
from marshmallow_sqlalchemy import SQLAlchemyAutoSchema
from polyfactory.factories.sqlalchemy_factory import SQLAlchemyFactory
from werkzeug.datastructures import MultiDict
from wtforms_sqlalchemy.orm import model_form

from tests.libraries.people import Plain, Secret, on_both


def schema_of(model, **options):
    meta = type("Meta", (), {"model": model, "load_instance": True})
    return type("Schema", (SQLAlchemyAutoSchema,), {"Meta": meta})(**options)


def test_marshmallow_makes_the_same_fields():
    plain, ours = ({n: repr(f) for n, f in schema_of(m).fields.items()} for m in (Plain, Secret))
    assert ours == plain


def test_marshmallow_dumps_and_loads(engine):
    def round_trip(model, session):
        schema = schema_of(model, session=session)
        dumped = schema.dump(session.get(model, 2))
        with pytest.raises(ValidationError) as caught:
            schema.load(dumped | {"name": "x" * 13, "size": "xl", "blood": "z"})
        session.add(schema.load(dumped | {"id": 99, "email": "new@example.com"}))
        session.commit()
        return dumped, caught.value.messages, schema.dump(session.get(model, 99))

    _, errors, copy = on_both(engine, round_trip)
    assert set(errors) == {"name", "size", "blood"}
    assert copy["notes"] == {"a": [1]}


def test_wtforms_makes_the_same_form(engine):
    def edit(model, session):
        # It has no working field for these, encrypted or not.
        form_class = model_form(model, session, exclude=["notes", "blood", "height"])
        person = session.get(model, 2)
        shown = [str(field) for field in form_class(obj=person)]
        posted = {"email": "e@example.com", "income": "7", "born": "2001-02-03", "size": "s"}
        too_long = form_class(MultiDict(posted | {"name": "x" * 13}))
        form = form_class(MultiDict(posted | {"name": "eve", "fee": "1.50", "smoker": "y"}))
        assert form.validate() and not too_long.validate()
        form.populate_obj(person)
        session.commit()
        return shown, too_long.errors, {name: getattr(person, name) for name in form.data}

    assert on_both(engine, edit)[2]["income"] == 7


def test_polyfactory_makes_the_same_rows(engine):
    def build(model, session):
        factory = SQLAlchemyFactory.create_factory(model, __set_primary_key__=False)
        factory.seed_random(1)
        # Its moments depend on the clock, and it knows no choices but an enum class's.
        fixed = {"seen": None, "height": None, "size": "s", "notes": None}
        people = [factory.build(**fixed) for _ in range(20)]
        session.add_all(people)
        session.commit()
        return [(p.name, p.email, p.income, p.born, p.fee, p.smoker, p.blood) for p in people]

    assert len(on_both(engine, build)) == 20
