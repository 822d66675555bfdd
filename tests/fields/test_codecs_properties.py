"""Codecs against Python's own equality and order."""

import decimal
from datetime import timedelta, timezone
from decimal import Decimal

import pytest
import sqlalchemy as sa
from hypothesis import given, settings
from hypothesis import strategies as st

from sqla_searchcrypt.fields.codecs import codec_for

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)


def fixed(precision, scale):
    highest = 10**precision - 1
    return st.integers(-highest, highest).map(lambda n: Decimal(f"{n}E{-scale}"))


floats = st.floats(allow_nan=False)
exact_numbers = st.integers() | st.decimals(allow_nan=False) | fixed(5, 3)
zones = st.integers(-86_399, 86_399).map(lambda seconds: timezone(timedelta(seconds=seconds)))
documents = st.recursive(
    st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner | st.none()) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)

# type, storable values, other search values
ORDERED = [
    (sa.SmallInteger(), st.integers(-(2**15), 2**15 - 1), exact_numbers | floats),
    (sa.BigInteger(), st.integers(-(2**63), 2**63 - 1), exact_numbers | floats),
    (sa.Float(), floats, st.integers() | st.integers(-(2**1030), 2**1030)),
    (sa.Numeric(4, 2), fixed(4, 2), exact_numbers),
    (sa.Numeric(3, -2), fixed(3, -2), exact_numbers),
    (sa.Numeric(38, 10), fixed(38, 10), exact_numbers),
    (sa.Date(), st.dates(), st.nothing()),
    (sa.DateTime(), st.datetimes().map(lambda value: value.replace(fold=0)), st.nothing()),
    (
        sa.DateTime(timezone=True),
        st.datetimes(timezones=zones).map(lambda value: value.replace(fold=0)),
        st.nothing(),
    ),
]
ALL = [
    *[(type_, values) for type_, values, _ in ORDERED],
    (sa.Text(), st.text()),
    (sa.LargeBinary(), st.binary()),
    (sa.Numeric(), st.decimals(allow_nan=False, allow_infinity=False)),
    (sa.Uuid(), st.uuids()),
    (sa.JSON(), documents),
]


@pytest.mark.parametrize(("type_", "values"), ALL)
@seeded
@given(data=st.data())
def test_values_come_back_exactly(type_, values, data):
    codec, value = codec_for(type_), data.draw(values)
    assert repr(codec.decode(codec.encode(value))) == repr(value)


@pytest.mark.parametrize(("type_", "values", "others"), ORDERED)
@seeded
@given(data=st.data())
def test_ranks_bounds_and_canonical_forms_compare_as_python_does(type_, values, others, data):
    codec, stored = codec_for(type_), data.draw(values)
    searched = data.draw(st.just(stored) | values | others)
    rank, (floor, ceiling) = codec.rank(stored), codec.bounds(searched)
    assert -(2 ** (codec.range_bits - 1)) <= rank < 2 ** (codec.range_bits - 1)
    assert (rank <= floor, rank >= ceiling) == (stored <= searched, stored >= searched)
    assert (codec.canonical(stored) == codec.canonical(searched)) == (stored == searched)
    assert ceiling - floor == (codec.canonical(searched) is None)


@seeded
@given(fixed(4, 3))
def test_bounds_are_the_nearest_ranks(searched):
    floor, ceiling = codec_for(sa.Numeric(4, 2)).bounds(searched)
    assert searched * 100 - 1 < floor <= searched * 100 <= ceiling < searched * 100 + 1


@seeded
@given(fixed(38, 10), st.dates())
def test_dates_and_fixed_decimals_have_one_length(number, day):
    assert len(codec_for(sa.Numeric(38, 10)).encode(number)) == 45
    assert len(codec_for(sa.Date()).encode(day)) == 10


@seeded
@given(fixed(30, 10), floats)
def test_the_threads_decimal_context_changes_nothing(number, searched):
    def results():
        exact, free, whole, double = map(
            codec_for, [sa.Numeric(38, 10), sa.Numeric(), sa.Integer(), sa.Float(asdecimal=True)]
        )
        return [
            [(c.decode(c.encode(number)), c.canonical(number), c.probes) for c in (exact, free)],
            [(c.bounds(number), c.bounds(searched)) for c in (exact, whole, double)],
        ]

    every_trap = list(decimal.Context().traps)
    with decimal.localcontext(decimal.Context(prec=2, Emax=3, Emin=-3, traps=every_trap)):
        under_a_strict_context = results()
    assert repr(under_a_strict_context) == repr(results())
