"""A declaration that is refused works once its error's advice is followed."""

import pytest
from sqlalchemy import create_engine

from sqla_searchcrypt import SchemaError, check_database
from tests.support.projects import PRELUDE, table

TEXT = "Column('a', EncryptedString(), {})"
PAIR = "Column('a', EncryptedString()), Column('b', {}), {}"

# The declaration, with a gap; what is wrong in the gap; the advice; what follows it.
CASES = [
    (
        TEXT,
        "BlindIndex(unique=True, expected_rows=99)",
        "drop expected_rows=",
        "BlindIndex(unique=True)",
    ),
    (
        TEXT,
        "BlindIndex(bits=3, expected_rows=99)",
        "either it or bits=",
        "BlindIndex(expected_rows=99)",
    ),
    (TEXT, "BlindIndex(bits=3, unique=True)", "drop bits=", "BlindIndex(unique=True)"),
    (TEXT, "BlindIndex(expected_rows=2)", "Choose bits=", "BlindIndex(bits=1)"),
    (
        TEXT,
        "BlindIndex(transform='casefold')",
        "transforms.casefold",
        "BlindIndex(transform=transforms.casefold)",
    ),
    (TEXT, "BlindIndex('last 4')", "'last4'", "BlindIndex('last4')"),
    (TEXT, "BlindIndex(shared='s')", "bits=256 or unique=True", "BlindIndex(shared='s', bits=256)"),
    (TEXT, "BlindIndex('n' * 60)", "column=", "BlindIndex('n' * 60, column='short')"),
    (
        TEXT,
        "unique=True",
        r"declare BlindIndex\(unique=True\)",
        "BlindIndex(unique=True), unique=True",
    ),
    (TEXT, "index=True", "blind or range index", "BlindIndex(), index=True"),
    (TEXT, "server_default=text('current_user')", "Python default=", "default='x'"),
    (
        TEXT + ", UniqueConstraint('id', 'a')",
        "BlindIndex()",
        "bits=256 beside other columns",
        "BlindIndex(bits=256)",
    ),
    (
        TEXT + ", Index('i', text('lower(a)'), unique=True)",
        "BlindIndex()",
        r"BlindIndex\(bits=256, transform=transforms.casefold\)",
        "BlindIndex(bits=256, transform=transforms.casefold)",
    ),
    (
        "Column('a_ope', Integer), Column('a', Encrypted(Integer), {})",
        "RangeIndex()",
        "another by column=",
        "RangeIndex(column='a_order')",
    ),
    (
        PAIR.format("EncryptedString()", "{}"),
        "UniqueConstraint('a', 'b')",
        r"CompoundIndex\(unique=True\) can replace",
        "CompoundIndex('a', 'b', unique=True)",
    ),
    (
        "Column('b', Integer), Column('a', EncryptedString(){})",
        "), CompoundIndex('a', 'b'",
        "a BlindIndex, and put both in a plain Index",
        ", BlindIndex()), Index('i', 'a', 'b'",
    ),
    (
        PAIR.format("Encrypted(JSON)", "CompoundIndex('a', 'b'{})"),
        "",
        "needs a transform",
        ", transforms={'b': len}",
    ),
    ("Column('a', Encrypted(JSON), BlindIndex({}))", "", "needs a transform", "transform=len"),
    ("Column('a', Encrypted(Numeric({})), RangeIndex())", "", "precision .* and scale", "9, 2"),
    (
        "Column('a', {})",
        "EncryptedString().with_variant(Text, 'mysql')",
        "drop it",
        "EncryptedString()",
    ),
    ("Column('a', {}, BlindIndex())", "Text", "needs an Encrypted type", "Encrypted(Text)"),
    ("Column('a', EncryptedString(key_name={}))", "'old'", "as a pair", "('t', 'old')"),
]


def declared(items):
    names = {}
    exec(PRELUDE + table(items), names)
    return names["patient"]


@pytest.mark.parametrize(("source", "wrong", "advice", "right"), CASES, ids=[c[2] for c in CASES])
def test_following_the_advice(source, wrong, advice, right):
    with pytest.raises(SchemaError, match=advice):
        declared(source.format(wrong))
    patient, engine = declared(source.format(right)), create_engine("sqlite://")
    patient.create(engine)
    with engine.begin() as connection:
        connection.execute(patient.insert())
    check_database(engine, patient)
    engine.dispose()
