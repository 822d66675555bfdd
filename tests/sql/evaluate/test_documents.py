"""JSON paths, their casts and PostgreSQL's JSONB operators give each database's own answer."""

import json
import random

import pytest
from sqlalchemy import ARRAY, JSON, Text, literal
from sqlalchemy.dialects.postgresql import JSONB, array

from tests.sql.evaluate.harness import REFUSED, or_refused, sample

DRAW = random.Random(20)
INTEGERS = [0, 1, 2, -3, 2**31 - 1]
FRACTIONS = [1.5, 2.5, -0.25, 1.0, 0.1, 1234.565, 0.001]
TEXTS = ["a", "", "12", " 12x", "1.5", "null", "true", 'é😀"\\\n']
ODD = [
    2**53 + 1,
    2**63,
    10**23 + 1,
    1e22,
    1e-7,
    1e15,
    -0.0,
    0.1 + 0.2,
    1.2345678901234567e-4,
    [1, "é"],
    {"b": 1},
]
KEYS = ["a", "b", "0", "é", "a b", "a.b", "*", "", "a,b", 'a"', "NULL"]


def drawn(depth, keys=KEYS, scalars=(0, 1, 1.0, True, None, "a", "b", 1e23, 10**23)):
    choice = DRAW.random() if depth else 1
    if choice < 0.5:
        return {
            key: drawn(depth - 1, keys, scalars)
            for key in DRAW.sample(keys, DRAW.randint(0, len(keys) // 2 + 1))
        }
    if choice < 0.8:
        return [drawn(depth - 1, keys, scalars) for _ in range(DRAW.randint(0, 3))]
    return DRAW.choice(scalars)


def containers(count, *options):
    return [
        each for each in (drawn(*options) for _ in range(count)) if isinstance(each, dict | list)
    ]


TREES = containers(60, 3, KEYS, (0, 1.5, True, None, "a", "é"))
SMALL = [each for each in (drawn(2, ["a", "b"]) for _ in range(250)) if each is not None]


def same_document(their, our):
    """The order of keys is lost in JSONB and on MySQL, and JSONB spells 1e23 as an integer."""
    spelled = [
        json.dumps(each, sort_keys=True).replace("1e+23", str(10**23)) for each in (their, our)
    ]
    return spelled[0] == spelled[1]


def same_or_refused(their, our):
    return our is REFUSED or same_document(their, our)


@pytest.fixture(scope="module", params=[JSON, JSONB])
def rows(server, request):
    if request.param is JSONB and server.dialect.name != "postgresql":
        pytest.skip("only PostgreSQL has JSONB")
    type_ = request.param(none_as_null=True)

    def holding(values):
        return type_, [{}, *({"a": value} for value in [*values, None])]

    with sample(
        server,
        tree=(type_, TREES),
        whole=holding(INTEGERS),
        number=holding(INTEGERS[:4] + FRACTIONS),
        flag=holding([True, False]),
        simple=holding([*INTEGERS, *FRACTIONS, *TEXTS, True, False]),
        anything=holding([*INTEGERS, *FRACTIONS, *TEXTS, *ODD, True, False]),
    ) as found:
        yield found


def test_keys_indexes_and_paths(rows):
    tree = rows.c.tree
    rows.check(tree["a"], tree["a b"], tree["a.b"], tree[2], tree["b"]["a"], same=same_document)
    rows.check(
        tree["a", "b"], tree["a", 0], tree[1, "a", 0], tree["a"].as_json(), same=same_document
    )
    rows.check(tree["a"].is_(None), tree["0"], tree[0], tree["a"][0], same=same_or_refused)
    rows.check(tree["*"], same=same_document)
    if rows.database != "mariadb":
        rows.check(tree["é"], tree["a", "é"], same=same_document)
    if rows.database in ("sqlite", "postgresql"):
        rows.check(tree[""], tree["a,b"], same=same_document)
    if rows.database == "postgresql":
        rows.check(
            tree['a"'],
            tree[-1],
            tree["a", -1],
            tree["0", "0"],
            tree["a b", "a"],
            same=same_or_refused,
        )


def test_casts_of_ordinary_values(rows):
    c = rows.c
    rows.check(c.whole["a"].as_integer(), c.whole["a"].as_integer() > 1, c.flag["a"].as_boolean())
    rows.check(
        c.number["a"].as_float(), c.number[("a",)].as_numeric(8, 2), c.simple["a"].as_string()
    )
    rows.check(c.simple["a"].as_string() == "12", c.number["a"].as_float() * 2)


def test_casts_of_any_value_agree_or_are_refused(rows):
    value = rows.c.anything["a"]
    casts = [value.as_string(), value.as_integer(), value.as_float(), value.as_boolean()]
    # On SQLite, SQLAlchemy 2.0 adds no cast, and then fails to read a text as a decimal.
    if rows.database != "sqlite":
        casts += [value.as_numeric(30, 10), value.as_numeric(3, 1)]
    rows.check(*casts, same=or_refused)


def test_documents_are_not_compared(rows):
    assert not rows.supports(rows.c.tree["a"] == rows.c.tree["b"])
    assert not rows.supports(rows.c.tree[rows.c.id])


def test_jsonb_operators(server):
    if server.dialect.name != "postgresql":
        pytest.skip("only PostgreSQL has JSONB")
    type_ = JSONB(none_as_null=True)
    with sample(server, 600, x=(type_, SMALL), y=(type_, SMALL[:90])) as rows:
        x, y = rows.c.x, rows.c.y
        rows.check(x.contains(y), x.contained_by(y), x["a"].contains(y["b"]), x.contains(x))
        rows.check(*(x.contains(part) for part in ({"a": 1}, {"a": (True,)}, [None], {}, [[]])))
        rows.check(x.has_key("a"), x["a"].has_key("b"), x.has_any(array(["b", "c"])))
        rows.check(x.has_all(array(["a", "b"])), x.has_all(literal(["a", None], ARRAY(Text))))
        rows.check(
            x.concat(y), x["a"].concat(y), x.op("||")({"a": 5}), x + {1: 2}, same=same_document
        )
        rows.check(x["a"].astext, x["a", 0].astext == "a", same=or_refused)
