"""An operator on an encrypted column builds what it builds on a plain one."""

import operator
from datetime import date, timedelta
from decimal import Decimal
from itertools import product

import pytest
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB
from sqlalchemy.orm import DeclarativeBase, evaluator
from sqlalchemy.sql import visitors

from sqla_searchcrypt import Encrypted, InvalidValue
from tests.sql.evaluate.test_comparisons import Cents

TYPES = {
    "n": sa.Integer(),
    "money": sa.Numeric(9, 2),
    "ratio": sa.Float(),
    "cents": Cents(),
    "name": sa.String(9),
    "day": sa.Date(),
    "span": sa.Interval(),
    "doc": JSONB(),
    "tags": ARRAY(sa.Integer),
}
ARITHMETIC = [
    operator.add,
    operator.sub,
    operator.mul,
    operator.truediv,
    operator.floordiv,
    operator.mod,
]


def model(wrap):
    class Base(DeclarativeBase):
        pass

    columns = {name: sa.Column(wrap(type_)) for name, type_ in TYPES.items()}
    key = {"__tablename__": "item", "id": sa.Column(sa.Integer, primary_key=True)}
    return type("Item", (Base,), {**key, **columns})


Plain, Secret = model(lambda type_: type_), model(Encrypted)


def shape(expression):
    """Each part's class, operator and type, where an encrypted type counts as its plain one."""
    types = lambda part: repr(getattr(part.type, "plain_type", part.type))  # noqa: E731
    parts = [part for part in visitors.iterate(expression) if isinstance(part, sa.ColumnElement)]
    return [
        (type(p), getattr(p, "operator", None), types(p), getattr(p, "value", None)) for p in parts
    ]


def check(build):
    ours = build(Secret)
    assert shape(ours) == shape(build(Plain))
    for part in visitors.iterate(ours):
        if isinstance(part, sa.ColumnElement):
            assert isinstance(part.type, Encrypted) == isinstance(part, sa.Column)
    assert sa.select(ours).column_descriptions[0]["entity"] is Secret


@pytest.mark.parametrize("op", ARITHMETIC)
def test_arithmetic(op):
    numbers = ["n", "money", "ratio", "cents"]
    for name, value in product(numbers, [2, 1.5, Decimal("0.5"), sa.bindparam("x")]):
        check(lambda m, name=name, value=value: op(getattr(m, name), value))
        if not isinstance(value, sa.BindParameter):
            check(lambda m, name=name, value=value: op(value, getattr(m, name)))
    for a, b in product(numbers, repeat=2):
        check(lambda m, a=a, b=b: op(getattr(m, a), getattr(m, b)))
        mixed, plain = (op(getattr(Plain, a), getattr(m, b)) for m in (Secret, Plain))
        assert shape(mixed) == shape(plain)


@pytest.mark.parametrize(
    "build",
    [
        lambda m: -m.money,
        lambda m: m.n * (m.money + 1),
        lambda m: m.n + (m.n + 1),
        lambda m: m.name + "x",
        lambda m: "x" + m.name,
        lambda m: m.name + m.name,
        lambda m: m.name.concat("x"),
        lambda m: m.day + timedelta(days=1),
        lambda m: date(2024, 1, 1) - m.day,
        lambda m: m.day + m.span,
        lambda m: m.doc["a"],
        lambda m: m.doc["a"][0].as_integer(),
        lambda m: m.doc["a", "b"].astext,
        lambda m: m.doc.has_key("a"),
        lambda m: m.doc.contains({"a": 1}),
        lambda m: m.doc.contained_by({"a": 1}),
        lambda m: m.doc.concat({"a": 1}),
        lambda m: m.tags[1],
        lambda m: m.tags.contains([1]),
        lambda m: m.tags.overlap([1]),
    ],
)
def test_other_operators(build):
    check(build)


def test_a_plain_text_concatenates_with_an_encrypted_one():
    assert shape(Plain.name + Secret.name) == shape(Plain.name + Plain.name)


def test_the_orm_evaluates_them_in_memory():
    item, process = (
        Secret(n=7, money=Decimal("1.50"), name="a"),
        evaluator._EvaluatorCompiler(Secret).process,
    )
    assert process(Secret.money * 2 - Secret.n)(item) == Decimal(-4)
    assert process(Secret.name + "b")(item) == "ab"


def test_an_operand_that_is_no_value_is_not_quoted():
    with pytest.raises(InvalidValue, match=r"item\.n") as failure:
        Secret.n + Secret.__table__
    assert failure.value.__context__ is None


def test_only_the_plain_types_methods_are_offered():
    assert not hasattr(Secret.n, "has_key")
