"""Buckets and text filters: their stored terms, and that what they narrow to has every match."""

import json
import math
import operator
import random
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import pytest
from blake3 import blake3
from sqlalchemy import (
    Column,
    Date,
    DateTime,
    Double,
    Integer,
    Interval,
    LargeBinary,
    MetaData,
    Numeric,
    Table,
    Time,
    column,
    create_engine,
    literal,
    select,
    table,
)
from sqlalchemy.dialects.mysql import BIGINT
from sqlalchemy.sql import operators

from sqla_searchcrypt import (
    Encrypted,
    EncryptedString,
    Keyring,
    OPEInteger,
    RangeIndex,
    SchemaError,
    TextIndex,
    configure,
)
from sqla_searchcrypt.crypto.hierarchy import index_key
from sqla_searchcrypt.crypto.range_terms import reference_term
from sqla_searchcrypt.crypto.text_terms import fold

VECTORS = json.loads((Path(__file__).parents[1] / "vectors" / "coarse.json").read_text())
MASTER = bytes.fromhex(VECTORS["master_key"])
NOON = datetime(2024, 5, 6, 12, tzinfo=UTC)
COMPARISONS = {getattr(operators, n): getattr(operator, n) for n in ("lt", "le", "gt", "ge", "eq")}


def declare(type_, *indexes, **options):
    key = Column("id", Integer, primary_key=True)
    return Table("contacts", MetaData(), key, Column("c", type_, *indexes, **options))


def index_of(declared):
    return declared.c.c.type.searchable.indexes[0]


def parameter(value):
    return lambda convert, type_=None: literal(convert([value])[0], type_ or LargeBinary())


def ids(connection, condition):
    query = select(column("id")).select_from(table("contacts")).where(condition)
    return set(connection.scalars(query))


def test_bucket_terms_are_as_documented():
    configure(Keyring({1: MASTER}))
    index = index_of(declare(OPEInteger(16, bucket=300)))
    key = index_key(MASTER, "contacts", "c", "@range/300")
    for value, term in VECTORS["16-bit integers, bucket=300"]:
        assert index.for_rows([value]) == [bytes.fromhex(term)]
        assert reference_term(key, 8, value // 300).hex() == term


@pytest.mark.parametrize(
    ("type_", "bucket", "value", "name", "bits", "number"),
    [
        (Integer, 25, -1, "@range/25", 64, -1),
        (Numeric(10, 2), Decimal("2.5"), Decimal("7.49"), "@range/250", 32, 2),
        (Double, 0.1, 0.35, "@range/1/10", 64, 3),
        (Double, 2, -math.inf, "@range/2", 64, -(2**63)),
        (Time, timedelta(hours=1), time(13, 30), "@range/3600000000", 8, 13),
        (Date, timedelta(days=365), date(1972, 1, 1), "@range/365", 16, 2),
        (DateTime, timedelta(hours=1), datetime(1970, 1, 2), "@range/3600000000", 32, 24),
    ],
)
def test_each_types_buckets_are_as_documented(type_, bucket, value, name, bits, number):
    configure(Keyring({1: MASTER}))
    index = index_of(declare(Encrypted(type_), RangeIndex(bucket=bucket)))
    expected = reference_term(index_key(MASTER, "contacts", "c", name), bits, number)
    assert index.for_rows([value, None]) == [expected, None]


def test_text_terms_are_as_documented():
    configure(Keyring({1: MASTER}))
    index = index_of(declare(EncryptedString(), TextIndex()))
    key = index_key(MASTER, "contacts", "c", "@text")
    for text, folded, term in VECTORS["text, bits=256"]:
        assert index.for_rows([text]) == [bytes.fromhex(term)]
        marked, expected = f"\x02{folded}\x03", bytearray(32)
        for at in range(len(marked) - 2):
            digest = blake3(marked[at : at + 3].encode(), key=key).digest()
            for position in (digest[0], digest[4]):
                expected[position // 8] |= 1 << position % 8
        assert expected.hex() == term


def test_no_change_of_case_changes_the_fold():
    every = map(chr, range(sys.maxunicode + 1))
    for character in (c for c in every if c.lower() != c or c.upper() != c):
        cases = (character.lower(), character.upper(), character.casefold(), character.title())
        assert {fold(case) for case in cases} == {fold(character)}, hex(ord(character))
    assert fold("İıIi") == "iiii"


@pytest.mark.parametrize(
    ("type_", "bucket", "values", "others"),
    [
        (Integer, 5, [*range(-11, 12), 2**63 - 1, -(2**63)], [2.5, 4.5, -0.5, 2**70, -(2**70)]),
        (Numeric(3, 1), 2, [Decimal(n) / 10 for n in (-999, -20, -1, 0, 19, 20, 999)], [1.95, 100]),
        (Double, 0.1, [-math.inf, -1e300, -0.1, -0.0, 0.1, 0.3, 0.35, 1e300, math.inf], [1, 0.2]),
        (BIGINT(unsigned=True), 2, [0, 1, 2**63 - 1, 2**63, 2**64 - 1], [-1, 2**64]),
        (Time, timedelta(hours=5), [time.min, time(4, 59), time(5), time(21), time.max], []),
        (
            Interval,
            timedelta(1),
            [timedelta(n / 2) for n in (-2e8, -3, 0, 1, 2e8)],
            [timedelta.max],
        ),
        (Date, timedelta(3), [date.min, *(date(1970, 1, n) for n in range(1, 9)), date.max], []),
        (DateTime(True), timedelta(hours=1), [NOON + timedelta(0, 0, n) for n in (-1, 0, 1)], []),
    ],
)
def test_only_edge_buckets_are_unsure(type_, bucket, values, others):
    declared = declare(Encrypted(type_), RangeIndex(bucket=bucket))
    index, engine = index_of(declared), create_engine("sqlite://")
    terms = index.for_rows(values)
    with engine.begin() as connection:
        declared.create(connection)
        connection.execute(declared.insert(), [{"id": n, "c": v} for n, v in enumerate(values)])
        for op, holds in COMPARISONS.items():
            for bound in values + others:
                narrowing = index.narrow(op, column("c_ope"), parameter(bound))
                within, unsure = (ids(connection, condition) for condition in narrowing)
                matches = {n for n, value in enumerate(values) if holds(value, bound)}
                assert within - unsure <= matches <= within
                assert len({terms[n] for n in unsure}) <= 1
    engine.dispose()


def test_a_bound_between_buckets_leaves_nothing_unsure():
    index = index_of(declare(OPEInteger(bucket=10)))
    for op, bound in [("ge", 20), ("gt", 19), ("lt", 20), ("le", 19.5)]:
        narrowing = index.narrow(getattr(operators, op), column("c_ope"), parameter(bound))
        assert narrowing.unsure.right.value == b""


def test_a_filter_keeps_every_match_and_few_others(engine):
    seeded = random.Random(1)
    texts = ["".join(seeded.choices("abcdefgHIJéßı ", k=n % 20)) for n in range(300)]
    declared = declare(EncryptedString(), TextIndex())
    index = index_of(declared)

    def candidates(*runs):
        return ids(connection, index.narrow_pattern(column("c_text"), parameter(runs)).bound)

    with engine.begin() as connection:
        declared.create(connection)
        rows = [{"id": n, "c": text} for n, text in enumerate([*texts, None], 1)]
        connection.execute(declared.insert(), rows)
        assert candidates("", "a", "") == set(range(1, 301))
        for n, text in list(enumerate(texts, 1))[12::20]:
            for runs in [("", text[3:9].upper(), ""), (text[:3], text[-3:]), (text,)]:
                found = candidates(*runs)
                assert index.narrows(runs) and n in found and len(found) < 6


@pytest.mark.parametrize(
    ("runs", "narrows"),
    [(["", "ab", ""], False), (["ab", ""], True), (["a", "b"], False), (["a"], True)],
)
def test_a_pattern_narrows_if_it_has_a_trigram(runs, narrows):
    assert index_of(declare(EncryptedString(), TextIndex())).narrows(runs) is narrows


@pytest.mark.parametrize(
    "mistake",
    [
        *(lambda b=b: RangeIndex(bucket=b) for b in (0, -1, True, "5", math.nan, timedelta(0))),
        lambda: declare(OPEInteger(bucket=2.5)),
        lambda: declare(OPEInteger(8, bucket=1000)),
        lambda: declare(OPEInteger(bucket=timedelta(1))),
        lambda: declare(Encrypted(Date), RangeIndex(bucket=7)),
        lambda: declare(Encrypted(Date), RangeIndex(bucket=timedelta(hours=36))),
        lambda: declare(Encrypted(Numeric(6, 2)), RangeIndex(bucket=0.001)),
        lambda: declare(OPEInteger(bucket=5), unique=True),
        lambda: declare(EncryptedString(), TextIndex(), unique=True),
        lambda: declare(Encrypted(Integer), TextIndex()),
        lambda: declare(Encrypted(Time(True)), RangeIndex(bucket=timedelta(hours=1))),
        lambda: TextIndex(bits=0),
    ],
)
def test_mistakes_are_refused(mistake):
    with pytest.raises(SchemaError):
        mistake()
