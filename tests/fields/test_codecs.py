"""Known answers and edge cases. The literal bytes here are stored in users' databases."""

import enum
import hashlib
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal as D
from ipaddress import ip_interface
from math import inf, nan
from uuid import UUID

import numpy as np
import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import mysql, postgresql
from sqlalchemy.ext.mutable import MutableDict, MutableList

from sqla_searchcrypt.errors import DecryptionError, InvalidValue, SchemaError, UnsupportedQuery
from sqla_searchcrypt.fields.codecs import MAX_VALUE_BYTES, codec_for


class Blood(enum.Enum):
    A = "type a"
    AB = "type ab"
    BOTH = "type ab"


def by_value(members):
    return [member.value for member in members]


def short(value):
    return repr(value)[:30] if not isinstance(value, int) else "int"


MONEY, AWARE, SAME = sa.Numeric(6, 2), sa.DateTime(timezone=True), ...
ID = UUID("3f2b8c1e-9d47-4a60-b5e3-7c0a1d94f628")
ID_BYTES = bytes.fromhex("3f2b8c1e9d474a60b5e37c0a1d94f628")
INDIA = timezone(timedelta(hours=5, minutes=30))

# type, kind, value, stored bytes, canonical bytes, rank
KNOWN = [
    (sa.Text(), "text", "Zo\u00eb", b"Zo\xc3\xab", SAME, None),
    (sa.Unicode(1), "text", "", b"", SAME, None),
    (sa.LargeBinary(), "bytes", b"\0\xff", b"\0\xff", SAME, None),
    (sa.SmallInteger(), "int(16)", -2, b"\xfe\xff\xff\xff\xff\xff\xff\xff", SAME, -2),
    (sa.Integer(), "int", 2**40 + 1, b"\1\0\0\0\0\1\0\0", SAME, 2**40 + 1),
    (sa.Boolean(), "bool", False, b"\1", SAME, None),
    (sa.Boolean(), "bool", True, b"\2", SAME, None),
    (sa.Double(), "float", -2.5, b"\0\0\0\0\0\0\x04\xc0", SAME, -0x4004 << 48),
    (sa.Float(), "float", -0.0, b"\0\0\0\0\0\0\0\x80", bytes(8), 0),
    (sa.Float(asdecimal=True), "float", D("2.5"), b"\0\0\0\0\0\0\x04\x40", SAME, 0x4004 << 48),
    (MONEY, "decimal(6,2)", D("12.50"), b"+001250E-0002", b"+125E-0001", 1250),
    (MONEY, "decimal(6,2)", D("0.00"), b"+000000E-0002", b"+0E+0000", 0),
    (sa.Numeric(3, 1, asdecimal=False), "decimal(3,1)", -0.1, b"-001E-0001", b"-1E-0001", -1),
    (sa.Numeric(), "decimal", D("-1.0E+3"), b"-00000000000000000010E+0002", b"-1E+0003", None),
    (sa.Date(), "date", date(1969, 12, 30), b"1969-12-30", SAME, -2),
    (
        sa.DateTime(),
        "datetime",
        datetime(1970, 1, 1, 0, 0, 1),
        b"1970-01-01T00:00:01.000000",
        b"\x40\x42\x0f\0\0\0\0\0",
        1_000_000,
    ),
    (
        AWARE,
        "datetime(tz)",
        datetime(1970, 1, 1, 5, 30, 0, 7, INDIA),
        b"1970-01-01T05:30:00.000007+05:30",
        b"\7\0\0\0\0\0\0\0",
        7,
    ),
    (sa.Uuid(), "uuid", ID, ID_BYTES, SAME, None),
    (sa.Uuid(as_uuid=False), "uuid", str(ID), ID_BYTES, SAME, None),
    (sa.Enum(Blood), "enum", Blood.AB, b"AB\x80" + bytes(61), b"AB", None),
    (
        sa.Enum(Blood, values_callable=by_value),
        "enum",
        Blood.A,
        b"type a\x80" + bytes(57),
        b"type a",
        None,
    ),
    (sa.Enum("no", "yes"), "enum", "no", b"no\x80" + bytes(61), b"no", None),
    (
        sa.JSON(),
        "json",
        {"z": [1.0, None], "a": "\u00e9"},
        b'{"z":[1.0,null],"a":"\xc3\xa9"}',
        None,
        None,
    ),
]


@pytest.mark.parametrize(
    ("type_", "kind", "value", "stored", "canonical", "rank"), KNOWN, ids=short
)
def test_stored_forms_never_change(type_, kind, value, stored, canonical, rank):
    codec = codec_for(type_)
    assert (codec.kind, codec.encode(value)) == (kind, stored)
    assert repr(codec.decode(stored)) == repr(value)
    assert codec.python_type in (type(value), object)
    if canonical is None:
        assert not codec.indexable
        with pytest.raises(UnsupportedQuery):
            codec.canonical(value)
    else:
        assert codec.canonical(value) == (stored if canonical is SAME else canonical)
    if rank is None:
        assert codec.range_bits is None
        with pytest.raises(UnsupportedQuery):
            codec.rank(value)
    else:
        assert codec.rank(value) == rank


WIDE = mysql.BIGINT(unsigned=True)
KNOWN_SINCE = [
    (sa.Time(), "time", time(0, 0, 1), b"00:00:01.000000", SAME, 1_000_000),
    (
        sa.Time(timezone=True),
        "time(tz)",
        time(5, 30, 0, 1, INDIA),
        b"05:30:00.000001+05:30",
        SAME,
        2**18 - 19_800,
    ),
    (sa.Interval(), "interval", timedelta(microseconds=-2), b"\xfe" + b"\xff" * 7, SAME, -2),
    (WIDE, "int", 2**63 - 1, b"\xff" * 7 + b"\x7f", SAME, 2**63 - 1),
    (WIDE, "int", 2**63, bytes(7) + b"\x80\0", SAME, 2**63),
    (
        sa.ARRAY(MONEY),
        "array(decimal(6,2))",
        [D("12.50"), None],
        b"\2\2\0\0\0\1\x0d\0\0\0+001250E-0002\0\0\0\0\0",
        b"\2\2\0\0\0\1\x0a\0\0\0+125E-0001\0\0\0\0\0",
        None,
    ),
    (
        postgresql.INET(),
        "inet",
        ip_interface("1.2.3.4/8"),
        b"\4\x08" + bytes(12) + b"\1\2\3\4",
        SAME,
        None,
    ),
]


@pytest.mark.parametrize("known", KNOWN_SINCE, ids=lambda known: known[1])
def test_the_stored_forms_of_further_types_never_change(known):
    test_stored_forms_never_change(*known)


@pytest.mark.parametrize(
    ("type_", "below", "value", "above"),
    [
        (sa.Integer(), 2, "2.5", 3),
        (sa.Integer(), 2**53, 2.0**53 + 2, 2**53 + 3),
        (sa.Double(), 2.0**53, 2**53 + 1, 2.0**53 + 2),
        (MONEY, D("0.09"), 0.1, D("0.11")),
        (sa.String(1), "1", 10, "2"),
        (sa.Date(), date(2020, 1, 1), datetime(2020, 1, 1, 1), date(2020, 1, 2)),
        (sa.DateTime(), datetime(2019, 1, 1), date(2020, 1, 1), datetime(2020, 1, 1, 1)),
        (sa.Time(timezone=True), time(5, 30, tzinfo=INDIA), time(tzinfo=UTC), time(1, tzinfo=UTC)),
        (postgresql.INET(), ip_interface("9.0.0.0/8"), "10.0.0.1", ip_interface("::1/64")),
        (sa.ARRAY(sa.Integer), [1], ["1", 2], [1, None]),
    ],
    ids=short,
)
def test_a_comparable_value_sorts_among_decoded_ones(type_, below, value, above):
    codec = codec_for(type_)
    if not codec.compares_as_is:
        below, above = codec.comparable(below), codec.comparable(above)
    middle = codec.comparable(value)
    assert below < middle < above
    assert (below >= middle, above <= middle, middle in {below, above}) == (False, False, False)


def test_probes_are_storable_and_never_change():
    codecs = [codec_for(type_) for type_, *_ in KNOWN if not isinstance(type_, sa.Unicode)]
    stored = [[codec.encode(probe).hex() for probe in codec.probes] for codec in codecs]
    assert hashlib.sha256(repr(stored).encode()).hexdigest()[:16] == "eae417f5af94ccb7"


def nested(depth):
    document = 1
    for _ in range(depth):
        document = [document]
    return document


UNSTORABLE = [
    (sa.String(3), "four", "3 characters"),
    (sa.String(), "secret\ud800", "surrogate"),
    (sa.String(), "\u00e9" * (MAX_VALUE_BYTES // 2 + 1), "limit"),
    (sa.LargeBinary(), bytes(MAX_VALUE_BYTES + 1), "limit"),
    (sa.SmallInteger(), 32768, "16-bit"),
    (sa.BigInteger(), -(2**63) - 1, "64-bit"),
    (sa.Integer(), 1 << 10**7, "64-bit"),
    (sa.Integer(), 2.5, "not whole"),
    (sa.Integer(), D("1e999999999"), "64-bit"),
    (sa.Float(), 2**53 + 1, "exactly"),
    (sa.Float(), 1 << 10**7, "exactly"),
    (sa.Float(asdecimal=True), D("1e999999999"), "exactly"),
    (sa.Float(asdecimal=True), D("1e-999999999"), "exactly"),
    (MONEY, D("1.005"), "round it"),
    (MONEY, 0.1 + 0.2, "round it"),
    (MONEY, 10_000, "widen"),
    (MONEY, D("1e999999999"), "fit"),
    (MONEY, D("1e-999999999"), "fit"),
    (MONEY, D("Infinity"), "fit"),
    (sa.Numeric(), D("1e999999999"), "fit"),
    (sa.Numeric(), D("1e-999999999"), "fit"),
    (sa.Numeric(), -inf, "fit"),
    (sa.Numeric(3), 1000, "fit"),
    (sa.Numeric(asdecimal=False), 10**25 + 1, "float"),
    (sa.Uuid(as_uuid=False), "secret", "not a UUID"),
    (sa.Enum(Blood), "secret", "labels"),
    (sa.Date(), datetime(2020, 1, 1, 1), "time of day"),
    (sa.Interval(), timedelta.max, "292,000"),
]
WRONG = [
    (sa.String(), b"secret", "not bytes"),
    (sa.LargeBinary(), "secret", "not str"),
    (sa.LargeBinary(), 5, "not int"),
    (sa.Integer(), True, "not bool"),
    (sa.Integer(), "5 secrets", "spell"),
    (sa.Integer(), "1_000", "spell"),
    (sa.Integer(), np.timedelta64(5, "ns"), "not timedelta64"),
    (sa.Interval(), np.timedelta64(1, "M"), "not timedelta64"),
    (sa.DateTime(), np.datetime64("NaT"), "not datetime64"),
    (sa.Boolean(), 2, "not int"),
    (sa.Float(), True, "not bool"),
    (sa.Float(), nan, "NaN"),
    (MONEY, "NaN", "spell"),
    (MONEY, D("sNaN"), "NaN"),
    (sa.Numeric(), nan, "NaN"),
    (sa.Date(), datetime(2020, 1, 1, tzinfo=UTC), "is aware"),
    (sa.DateTime(), "2020-01-01", "not str"),
    (sa.DateTime(), datetime(2020, 1, 1, tzinfo=UTC), "is aware"),
    (AWARE, datetime(2020, 1, 1), "is naive"),
    (AWARE, datetime(2020, 1, 1, tzinfo=timezone(timedelta(microseconds=1))), "whole"),
    (sa.Uuid(), 5, "not int"),
    (sa.Enum(Blood), ["secret"], "not list"),
    (sa.Enum(Blood, validate_strings=True), "secret", "labels"),
]
NOT_JSON = [
    ({"secret": {1}}, "not set"),
    ({1: "secret"}, "keys"),
    (["secret", nan], "NaN"),
    (["secret\ud800"], "surrogate"),
    (nested(101), "nested"),
    ([[["x" * 1000] * 1000] * 1000], "limit"),
    ("\u00e9" * (MAX_VALUE_BYTES // 2), "limit"),
]


@pytest.mark.parametrize(
    ("type_", "value", "cause"),
    [*UNSTORABLE, *WRONG, *[(sa.JSON(), *case) for case in NOT_JSON]],
    ids=lambda value: type(value).__name__,
)
def test_a_write_is_refused_with_the_cause_and_not_the_value(type_, value, cause):
    with pytest.raises(InvalidValue, match=cause) as caught:
        codec_for(type_).encode(value)
    assert "secret" not in str(caught.value)
    assert caught.value.__context__ is None


@pytest.mark.parametrize(("type_", "value", "_"), UNSTORABLE, ids=short)
def test_an_unstorable_search_value_equals_nothing(type_, value, _):
    codec = codec_for(type_)
    assert codec.canonical(value) is None
    with pytest.raises(InvalidValue):
        codec.compound_member(value)
    if codec.range_bits:
        floor, ceiling = codec.bounds(value)
        assert ceiling == floor + 1
        with pytest.raises(InvalidValue):
            codec.rank(value)


@pytest.mark.parametrize(("type_", "value", "cause"), WRONG, ids=short)
def test_a_search_value_of_the_wrong_type_is_refused(type_, value, cause):
    codec = codec_for(type_)
    for use in [codec.canonical, codec.bounds] if codec.range_bits else [codec.canonical]:
        with pytest.raises(InvalidValue, match=cause):
            use(value)


@pytest.mark.parametrize(
    ("type_", "values"),
    [
        (sa.Integer(), [5, 5.0, D("5.00")]),
        (sa.Integer(), [2**62, 2.0**62]),
        (sa.Float(), [0.0, -0.0, 0, D("-0")]),
        (sa.Float(), [0.1, D("0.1"), D.from_float(0.1)]),
        (MONEY, [D("1.1"), D("1.1000"), 1.1]),
        (sa.Numeric(), [D("100"), D("1E2"), 100, 100.0, D("100." + "0" * 2000)]),
        (sa.Numeric(), [D("0"), D("-0.00"), D("0E+5000")]),
        (AWARE, [datetime(2020, 1, 1, tzinfo=UTC), datetime(2020, 1, 1, 5, 30, tzinfo=INDIA)]),
        (sa.Uuid(as_uuid=False), [str(ID), ID.hex.upper(), ID]),
        (sa.Enum(Blood, omit_aliases=False), [Blood.AB, "AB", "BOTH"]),
        (sa.LargeBinary(), [b"ab", bytearray(b"ab"), memoryview(b"ab")]),
    ],
    ids=short,
)
def test_equal_values_have_one_canonical_form(type_, values):
    (canonical,) = set(map(codec_for(type_).canonical, values))
    assert canonical is not None


@pytest.mark.parametrize(
    ("type_", "value", "member"),
    [
        (sa.Integer(), 5.0, 5),
        (sa.Boolean(), True, True),
        (sa.Float(), -0.0, 0.0),
        (sa.Float(asdecimal=True), D(2), 2.0),
        (sa.String(), "a", b"a"),
        (MONEY, 1, b"+1E+0000"),
    ],
)
def test_compound_members_are_normalised(type_, value, member):
    assert repr(codec_for(type_).compound_member(value)) == repr(member)


@pytest.mark.parametrize(
    ("type_", "data"),
    [
        (sa.String(), b"secret\xff"),
        (sa.Integer(), b"secret"),
        (sa.Float(), b"secret"),
        (sa.Boolean(), b"\0"),
        (MONEY, b"NaN"),
        (sa.Date(), b"2020-13-01"),
        (sa.Date(), b"20200101"),
        (sa.DateTime(), b"2020-01-01T00:00:00.000000+00:00"),
        (AWARE, b"2020-01-01T00:00:00.000000"),
        (sa.Uuid(), b"secret"),
        (sa.Enum(Blood), b"A"),
        (sa.Enum(Blood), b"secret\x80" + bytes(57)),
        (sa.JSON(), b"{secret"),
        (sa.JSON(), b"[" * 100_000),
    ],
    ids=short,
)
def test_bytes_of_another_type_do_not_decode(type_, data):
    with pytest.raises(DecryptionError) as caught:
        codec_for(type_).decode(data)
    assert "secret" not in str(caught.value)
    assert caught.value.__context__ is None


def test_values_at_the_limits_are_stored_whole():
    assert codec_for(sa.String(3)).encode("\U0001f511" * 3) == b"\xf0\x9f\x94\x91" * 3
    assert len(codec_for(sa.Text()).encode("x" * MAX_VALUE_BYTES)) == MAX_VALUE_BYTES
    assert codec_for(sa.JSON()).encode(nested(100)) == b"[" * 100 + b"1" + b"]" * 100


def test_a_numeric_comes_back_at_its_scale_and_survives_a_change_of_scale():
    money = codec_for(MONEY)
    returned = [str(money.decode(money.encode(value))) for value in (3, 0.1, D("-0"), D("1.500"))]
    assert returned == ["3.00", "0.10", "0.00", "1.50"]
    assert codec_for(sa.Numeric(12, 4)).decode(money.encode(D("12.34"))) == D("12.34")


def test_an_enum_survives_new_and_reordered_members():
    before, after = codec_for(sa.Enum("no", "yes")), codec_for(sa.Enum("x" * 64, "yes", "no"))
    assert after.decode(before.encode("yes")) == before.decode(after.encode("yes")) == "yes"
    assert after.canonical("yes") == before.canonical("yes")
    assert {len(after.encode(label)) for label in after.probes} == {128}


def test_json_takes_its_null_and_mutable_containers():
    codec = codec_for(sa.JSON())
    assert (codec.encode(sa.JSON.NULL), codec.decode(b"null")) == (b"null", None)
    assert codec.encode(MutableDict(a=MutableList([1]))) == b'{"a":[1]}'


@pytest.mark.parametrize(
    ("type_", "bits"),
    [
        (sa.SmallInteger(), 16),
        (sa.Integer(), 64),
        (sa.Date(), 32),
        (sa.Numeric(18, 2), 64),
        (sa.Numeric(19, 2), 128),
        (sa.Numeric(38, 0), 128),
        (sa.Numeric(39, 0), None),
        (sa.Numeric(10), None),
        (sa.Numeric(scale=2), None),
    ],
)
def test_the_width_of_a_rank_follows_the_type(type_, bits):
    assert codec_for(type_).range_bits == bits


def test_int_bits_sets_the_range_of_integers_only():
    codec = codec_for(sa.BigInteger(), int_bits=8)
    bounds = [codec.bounds(value) for value in (2.5, 127, 128, inf, -inf)]
    assert bounds == [(2, 3), (127, 127), (127, 128), (127, 128), (-129, -128)]
    for type_, bits in [(sa.Integer(), 12), (sa.String(), 8)]:
        with pytest.raises(SchemaError):
            codec_for(type_, int_bits=bits)


class AutoString(sa.TypeDecorator):
    impl = sa.String

    def load_dialect_impl(self, dialect):
        return sa.String(255)


class Stripped(AutoString):
    def process_bind_param(self, value, dialect):
        return value.strip()


class Shouted(sa.String):
    def bind_processor(self, dialect):
        return str.upper


def test_types_that_add_no_processing_are_seen_through():
    assert codec_for(AutoString(2)).canonical("abc") is None
    types = [postgresql.JSONB(), postgresql.ENUM("a"), mysql.LONGBLOB(), sa.String(collation="C")]
    assert [codec_for(type_).kind for type_ in types] == ["json", "enum", "bytes", "text"]


@pytest.mark.parametrize(
    "type_",
    [
        sa.ARRAY(Stripped()),
        Shouted(),
        sa.PickleType(),
        postgresql.HSTORE(),
        sa.Enum(),
        sa.Numeric(0, 0),
        sa.String(collation="NOCASE"),
        postgresql.CITEXT(),
        mysql.SET("a"),
    ],
    ids=lambda type_: type(type_).__name__,
)
def test_a_type_whose_behaviour_would_be_lost_is_refused(type_):
    with pytest.raises(SchemaError):
        codec_for(type_)
