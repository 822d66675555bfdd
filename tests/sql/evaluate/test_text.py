"""Text functions, LIKE and casts give each database's own answer."""

import random
import unicodedata
from contextlib import nullcontext
from datetime import date, datetime
from decimal import Decimal
from itertools import product
from uuid import UUID

import pytest
from sqlalchemy import (
    CHAR,
    BigInteger,
    Boolean,
    Date,
    DateTime,
    Double,
    Enum,
    Integer,
    LargeBinary,
    Numeric,
    String,
    Text,
    Uuid,
    cast,
    exc,
    func,
    literal,
    select,
)

from sqla_searchcrypt.errors import InvalidValue, UnsupportedQuery
from sqla_searchcrypt.sql.evaluate.builder import Builder
from sqla_searchcrypt.sql.evaluate.casing import case, spellings
from sqla_searchcrypt.sql.evaluate.declared import database_of
from tests.sql.evaluate.harness import FAILS, REFUSED, or_refused, sample

BINARY = {"mariadb": "utf8mb4_nopad_bin", "mysql": "utf8mb4_0900_bin"}
AWKWARD = [
    "",
    " ",
    " a b ",
    "\ta\n",
    "Straße",
    "İstanbul",
    "ΟΔΟΣ",
    "ǅẞ",
    "a😀b",
    "aȺbc",
    "İȺȺa",
    "ɐa",
    "aɐ",
]


class Cased(String):
    """Text that keeps PostgreSQL's default collation, since "C" knows only the case of ASCII."""

    def __init__(self, length, collation=None):
        super().__init__(length, collation=None if collation == "C" else collation)


def drawn(alphabet, longest, count):
    draw = random.Random(alphabet)
    return ["".join(draw.choices(alphabet, k=draw.randint(0, longest))) for _ in range(count)]


@pytest.fixture(scope="module")
def rows(server):
    nul = [] if server.dialect.name == "postgresql" else ["a\0b", "\0"]
    with sample(
        server,
        150,
        s=(Cased(40), AWKWARD + nul + drawn("aaAbéÉ %_/\\", 6, 90)),
        t=(Cased(40), ["", " ", "a", "A", "é", "ab", "aa", "😀", "a "]),
        u=(Cased(40), ["", "x", "é😀", "aa"]),
        pattern=(
            Cased(40),
            [f"{p}%" for p in drawn("aAé%%__/\\", 3, 40)] + ["", "_", "a", "%a", *nul],
        ),
        n=(Integer, [*range(-8, 9), 2**31 - 1, -(2**31)]),
        m=(Integer, [-3, -1, 0, 1, 2, 4, 9]),
    ) as found:
        yield found


@pytest.mark.parametrize("name", ["lower", "upper"])
def test_case_of_every_code_point(server, name):
    server.connect().close()
    database = database_of(server.dialect)
    # The letter between them shrinks, which leaves MySQL room for one that grows.
    between = "İ" if name == "lower" else "\u0131"
    characters = [chr(c) for c in range(1, 0x110000) if not 0xD800 <= c < 0xE000]
    if database == "postgresql":
        # It has the C library's tables, whose Unicode may be older or newer than Python's.
        old = unicodedata.ucd_3_2_0
        if unicodedata.unidata_version != "14.0.0" or server.dialect.server_version_info[0] != 15:
            characters = [
                c
                for c in characters
                if all(old.category(x) != "Cn" for x in c + c.lower() + c.upper())
            ]
    text = between + between.join(characters)
    given = literal(text).collate(BINARY[database]) if database in BINARY else text
    with server.connect() as connection:
        theirs = connection.scalar(select(getattr(func, name)(given)))
    ours = case(name, server.dialect)(text)
    assert [(c, a, b) for c, a, b in zip(text, theirs, ours, strict=True) if a != b] == []


def test_spellings_follow_the_databases_pairs(server):
    server.connect().close()
    knows_it = database_of(server.dialect) in ("postgresql", "mysql")
    assert ("ẞ" in spellings(["ß"], case("lower", server.dialect), str)) == knows_it


def test_case_trim_and_replace(rows):
    c = rows.c
    rows.check(func.lower(c.s), func.upper(c.s), func.trim(c.s), func.ltrim(c.s), func.rtrim(c.s))
    rows.check(func.replace(c.s, c.t, c.u), func.upper(func.replace(c.s, " ", "")))
    if rows.database not in BINARY:
        rows.check(func.trim(c.s, c.t), func.ltrim(c.s, c.t), func.rtrim(c.s, c.t))
    if rows.database == "postgresql":
        rows.check(func.btrim(c.s), func.btrim(c.s, c.t))


def test_concatenation(rows):
    c = rows.c
    rows.check(c.s + c.t, c.s + "-" + c.u + c.t, c.s.concat(c.n))
    if rows.database != "sqlite":
        rows.check(func.concat(c.s, c.n, c.u), func.concat_ws(c.u, c.s, c.m, c.t))
    elif rows.dialect.server_version_info >= (3, 44):
        rows.check(func.concat(c.s, c.n, c.u))
    if rows.database not in BINARY:
        rows.check(c.s.op("||")(c.t))


@pytest.mark.parametrize("escape", [None, "/", "a"])
def test_like(rows, escape):
    c = rows.c
    for name in ("like", "contains", "startswith", "endswith"):
        for method in (getattr(c.s, name), getattr(c.s, f"i{name}")):
            rows.check(~method("É_", escape=escape), method("", escape=escape))
            # A pattern that ends with its escape always fails here.
            rows.check(
                method(c.pattern, escape=escape), same=lambda _, our: escape == "a" and our is FAILS
            )
    rows.check(c.s.contains("%", autoescape=True), func.lower(c.s).concat(c.t).not_like("%a_"))


def test_lengths_and_parts(rows):
    c = rows.c
    rows.check(func.length(c.s), func.char_length(c.s), func.substr(c.s, c.m, c.n))
    rows.check(func.substr(c.s, c.n), func.substr(c.s, c.n, c.m), func.substring(c.s, 2, 3))
    if rows.database != "sqlite":
        rows.check(func.octet_length(c.s), func.character_length(c.s))
        rows.check(
            func.left(c.s, c.m), func.right(c.s, c.m), func.left(c.s, c.n), func.right(c.s, c.n)
        )


def test_padding(rows):
    c = rows.c
    if rows.database == "sqlite":
        assert not rows.supports(func.lpad(c.s, 3, "0"))
        return
    for pad in (func.lpad, func.rpad):
        rows.check(pad(c.s, c.m, "é😀"), pad(cast(c.n, String), 5, "0"))
        rows.check(pad(c.s, c.m, c.u), same=or_refused)
        if rows.database != "mysql":
            rows.check(pad(c.s, c.m))
    with pytest.raises(InvalidValue, match="more than"):
        rows.batch()[rows.builder.build(func.lpad(c.s, 2**30, "x"))]


def test_positions(rows):
    c = rows.c
    rows.check((func.strpos if rows.database == "postgresql" else func.instr)(c.s, c.t))
    if rows.database != "sqlite":
        rows.check(func.position(c.t.op("IN")(c.s)))
    if rows.database in BINARY:
        rows.check(func.locate(c.t, c.s), func.locate("a", c.s, c.n))
        rows.check(func.locate(c.t, c.s, c.m), same=or_refused)


def test_casts_to_text(server):
    with sample(
        server,
        s=(String(20), ["", "abc  d", "é😀é😀é"]),
        n=(BigInteger, [0, -7, 2**63 - 1]),
        money=(Numeric(12, 2), [Decimal(v) for v in ("0.00", "-0.50", "12.00", "1234567.89")]),
        flag=(Boolean, [True, False]),
        day=(Date, [date(1, 1, 1), date(2024, 2, 29)]),
        at=(DateTime, [datetime(2024, 2, 29), datetime(999, 1, 2, 3, 4, 50)]),
        colour=(Enum("red", "blue", name="text_colour"), ["red", "blue"]),
        key=(Uuid, [UUID("12345678-9abc-4def-8123-456789abcdef")]),
        data=(LargeBinary, [b"", b"\0\xff"]),
    ) as rows:
        for name in ("s", "n", "money", "flag", "day", "at", "colour", "key"):
            value = rows.c[name]
            rows.check(*(cast(value, to) for to in (String, Text, String(99), String(4))))
            rows.check(literal("x").concat(value))
        rows.check(func.length(rows.c.data))
        if rows.database != "postgresql":
            rows.check(func.length(rows.c.n), func.upper(rows.c.colour))
        assert not rows.supports(cast(rows.c.s, String(9, collation="x")))
        assert rows.supports(cast(rows.c.s, CHAR(3))) == (rows.database != "postgresql")


def test_casts_from_text(server):
    texts = [
        "",
        "x",
        " 12 ",
        "+7",
        "-0",
        "1.5",
        ".5",
        "5.",
        "1.005",
        "1e2",
        "1e",
        "12x",
        "1 2",
        "١",
        "2147483648",
    ]
    with sample(
        server,
        s=(String(99), texts + drawn("0159.- ", 6, 60)),
        odd=(String(99), ["1", "9" * 20, "9" * 70, "1e999", "1e-999", "\t1", "1\n", "NaN", "inf"]),
        word=(String(9), ["t", " TRUE ", "ye", "o", "on", "of", "0", "10", "", "no"]),
    ) as rows:
        for to in (Integer, BigInteger, Numeric(6, 2), Double):
            rows.check(cast(rows.c.s, to))
            rows.check(cast(rows.c.odd, to), same=lambda _, our: our in (FAILS, REFUSED))
        if rows.database == "postgresql":
            rows.check(cast(rows.c.s, Numeric), cast(rows.c.word, Boolean))


def test_casts_in_a_write_fail_where_the_databases_do(server):
    texts = ["12", " 7 ", "", "12x", "1.5", "abcd", "abc "]
    with sample(server, 8, s=(String(9), texts), out=(String(99), [])) as rows:
        builder = Builder(rows.dialect, rows._resolve, None, is_write=True)
        for to, at in product((Integer, Numeric(6, 2), Double, String(3)), rows.values["id"]):
            value, ours = cast(rows.c.s, to), nullcontext()
            try:
                rows.connection.execute(
                    rows.table.update().where(rows.c.id == at).values(out=value)
                )
            except exc.DBAPIError:
                ours = pytest.raises(InvalidValue)
            with ours:
                rows.batch([at])[builder.build(value)]


def test_what_is_not_proved_is_refused(rows):
    c = rows.c
    for expression in (
        c.s.regexp_match("a"),
        c.s.regexp_replace("a", "b"),
        c.s.match("a"),
        func.substring(c.s, "a."),
        func.lower(c.s) + func.lower(c.t),
        c.s.like("a", escape="//"),
        literal("a").like("A"),
    ):
        assert not rows.supports(expression)


def test_an_error_quotes_no_value(server):
    if server.dialect.name == "sqlite":
        pytest.skip("SQLite's casts never fail")
    with sample(server, s=(String(99), ["4111" * 20])) as rows:
        with pytest.raises((InvalidValue, UnsupportedQuery)) as caught:
            rows.batch()[rows.builder.build(cast(rows.c.s, Integer))]
        assert "4111" not in str(caught.value)
        assert caught.value.__context__ is None
