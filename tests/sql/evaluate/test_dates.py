"""Dates and timestamps give each database's own answer, in any time zone of the session."""

import random
from datetime import UTC, date, datetime, time, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest
from sqlalchemy import (
    Date,
    DateTime,
    Integer,
    Interval,
    String,
    Time,
    cast,
    extract,
    func,
    literal,
    literal_column,
    text,
)
from sqlalchemy.dialects import mysql, postgresql

from sqla_searchcrypt.errors import InvalidValue, UnsupportedQuery
from sqla_searchcrypt.sql.evaluate.expressions import Literal
from tests.sql.evaluate.harness import or_refused, sample

DRAW = random.Random(19)
MYSQL = ("mariadb", "mysql")
EDGES = [
    (2024, 2, 29),
    (2023, 2, 28),
    (2024, 1, 31),
    (2020, 12, 31),
    (2021, 1, 3),
    (1969, 12, 31),
    (999, 3, 31),
    (2000, 3, 1),
]
# Clocks changed at midnight in São Paulo, and by an hour at night in Berlin.
CHANGES = [
    (2018, 11, 4),
    (2018, 2, 18),
    (2017, 10, 15),
    (2024, 3, 31),
    (2024, 10, 27),
    (2024, 3, 30),
    (2024, 9, 27),
]
DAYS = [date(*day) for day in EDGES + CHANGES]
DAYS += [date(1975, 1, 1) + timedelta(DRAW.randrange(30_000)) for _ in range(8)]
TIMES = [
    time(),
    time(0, 30),
    time(1, 30),
    time(2, 30),
    time(12, 0, 7, 120_000),
    time(23, 59, 59, 999_600),
]
MOMENTS = [datetime.combine(day, at) for day in DAYS for at in TIMES]
ZONES = [UTC, UTC, timezone(timedelta(hours=5.5)), ZoneInfo("Europe/Berlin")]
EXACT_TIME = DateTime().with_variant(mysql.DATETIME(fsp=6), *MYSQL)
UNITS = ["year", "quarter", "month", "week", "day", "hour", "minute", "second"]


@pytest.fixture(scope="module")
def rows(server):
    keeps_fractions = server.dialect.name not in MYSQL
    aware = [
        at.replace(tzinfo=DRAW.choice(ZONES))
        for at in MOMENTS
        if keeps_fractions or not at.microsecond
    ]
    with sample(
        server,
        day=(Date, DAYS),
        other=(Date, DAYS[:9]),
        at=(EXACT_TIME, MOMENTS),
        until=(EXACT_TIME, MOMENTS[:48]),
        aware=(DateTime(timezone=True), [at for at in aware if at.year > 1900]),
        clock=(Time, TIMES[:4]),
        span=(Interval, [timedelta(), timedelta(1), timedelta(hours=-1), timedelta(400, 5, 7)]),
        n=(Integer, [-400, -1, 0, 1, 12, 31]),
        spelled=(String(30), ["2024-02-29", "1999-12-31 23:59:59", "2024-01-01 00:00:00.25"]),
    ) as found:

        def resolve(element):
            if getattr(element, "name", None) != "current_setting":
                return found._resolve(element)
            return Literal(found.builder.type_of(element), found.connection.scalar(element))

        found.builder._resolve = resolve
        yield found


def only(rows, *databases):
    if rows.database not in databases:
        pytest.skip("this database has other functions")
    return rows.c


@pytest.fixture(params=["UTC", "Europe/Berlin", "America/Sao_Paulo"])
def zoned(rows, request):
    only(rows, "postgresql")
    rows.connection.execute(func.set_config("TimeZone", request.param, False).select())
    yield rows
    rows.connection.exec_driver_sql("RESET TIME ZONE")


def same_instant(their, our):
    """Drivers differ in the zone that they give an instant."""
    is_aware = all(getattr(each, "tzinfo", None) for each in (their, our))
    return is_aware and their.astimezone(UTC) == our.astimezone(UTC)


def test_extract(rows):
    c = rows.c
    fields = {
        "sqlite": "week dow doy epoch",
        "postgresql": "quarter week dow isodow isoyear doy epoch decade century",
    }.get(rows.database, "quarter microsecond year_month")
    for field in ["year", "month", "day", *fields.split()]:
        rows.check(*(extract(field, value) for value in (c.day, c.at, c.aware)))
    for field in ("hour", "minute", "second"):
        rows.check(extract(field, c.at), extract(field, c.aware))
    rows.check(extract("year", c.day) - extract("year", c.other), extract("month", c.at) == 2)


def test_comparisons(rows):
    c = rows.c
    rows.check(
        c.day < c.at, c.at == c.day, c.at >= date(2024, 2, 29), c.day < datetime(2024, 2, 29, 1)
    )
    rows.check(c.aware >= date(2024, 3, 31), c.aware < c.at)
    # With psycopg, SQLAlchemy casts a text parameter to VARCHAR, which no date compares with.
    given = literal_column("'2024-02-29'") if rows.database == "postgresql" else "2024-02-29"
    rows.check(c.day == given, c.at > given, func.date(c.at) == date(2024, 2, 29))


def test_casts(rows):
    c = only(rows, "postgresql", *MYSQL)
    for value in (c.day, c.at, c.aware, c.spelled):
        rows.check(cast(value, Date), cast(value, DateTime), func.date(value))


def test_sqlite(rows):
    c = only(rows, "sqlite")
    for value in (c.day, c.at, c.aware, c.spelled):
        rows.check(
            func.date(value),
            func.time(value),
            func.date(value, "start of month", type_=Date),
            func.datetime(value, "+1 month", "-90 minutes"),
            func.date(value, cast(c.n, String) + " days") > c.other,
            func.strftime("%Y-%m %j %f", value),
            func.julianday(value) - func.julianday(c.other),
            func.unixepoch(value),
        )
    rows.check(extract("hour", c.clock), func.datetime(c.n, "unixepoch"))


def test_mysql_fields_and_formats(rows):
    c = only(rows, *MYSQL)
    names = "year quarter month day hour minute second dayofmonth dayofyear dayofweek weekday"
    names += " weekofyear last_day"
    for value in (c.day, c.at):
        rows.check(*(getattr(func, name)(value) for name in names.split()))
        rows.check(
            func.date_format(value, "%Y-%m-01"),
            func.date_format(value, "{%y}é %c/%e %j %H:%i:%s %S %T.%f %%d"),
        )
    rows.check(*(getattr(func, name)(c.at) - 400 for name in names.split()[1:-1]))
    rows.check(func.year(c.day) - func.year(c.other), func.month(c.day) - 12, func.year(c.day) / 7)


def test_mysql_arithmetic(rows):
    c = only(rows, *MYSQL)
    for unit in UNITS:
        rows.check(
            func.date_add(c.day, text(f"INTERVAL 1 {unit}")),
            func.date_sub(c.at, text(f"interval :n {unit}").bindparams(n=13)),
            c.day - literal_column(f"interval '-5' {unit}"),
            func.timestampdiff(text(unit), c.at, c.until),
            func.timestampdiff(literal_column(unit.upper()), c.day, c.other),
        )
    rows.check(func.adddate(c.day, c.n), func.subdate(c.at, 3), c.aware + text("interval 1 day"))
    rows.check(func.datediff(c.at, c.other), func.datediff("2024-03-01", c.day))


def test_postgresql_fields_and_formats(zoned):
    c = zoned.c
    for value in (c.day, c.at, c.aware):
        zoned.check(*(func.date_trunc(unit, value) for unit in UNITS), same=same_instant)
        zoned.check(
            func.to_char(value, "YYYY-MM"),
            func.to_char(value, 'yy/mm/dd HH24:MI:SS.US "Q"Q YYYYMMDD'),
        )
        zoned.check(
            func.date_part("YEAR", value), func.date_part("hour", value), extract("epoch", value)
        )
        zoned.check(func.date_part("epoch", value), same=or_refused)
    zoned.check(extract("hour", c.aware), extract("second", c.clock), func.to_char(c.at, ""))
    zoned.check(
        cast(func.date_trunc("month", c.day), Date), cast(c.aware, DateTime), cast(c.at, String)
    )


def test_postgresql_zones(zoned):
    c = zoned.c
    zoned.check(
        cast(c.at, DateTime(timezone=True)),
        func.timezone("utc", c.aware),
        func.timezone("Europe/Berlin", c.at),
        c.aware.op("AT TIME ZONE")(literal("Asia/Kathmandu")),
        func.date_trunc("day", c.aware, "America/Sao_Paulo"),
        c.aware > c.at,
        c.day <= c.aware,
        c.aware.between(date(2018, 11, 4), datetime(2024, 3, 31, 2, 30, tzinfo=UTC)),
        func.date_trunc("month", c.day) == date(2024, 3, 1),
        same=same_instant,
    )


def test_postgresql_arithmetic(zoned):
    c = zoned.c
    intervals = [
        text("interval '1 month'"),
        literal_column("INTERVAL '-1 year'"),
        text("interval '3' month"),
        text("interval '1 Year 2 weeks -1 day 25 hours 1 minute 3 seconds'"),
        c.n * text("interval '1 day'"),
        cast("1 day", postgresql.INTERVAL),
        timedelta(days=1),
        timedelta(hours=-1),
        c.span,
    ]
    for value in (c.day, c.at, c.aware):
        zoned.check(*(value + each for each in intervals), same=same_instant)
        zoned.check(*(value - each for each in intervals), same=same_instant)
        zoned.check(value - c.other, value - c.until, value - c.aware)
    zoned.check(c.day + c.n, c.n + c.day, c.day - 30, c.span + c.at, c.at - c.until > timedelta(9))
    zoned.check(
        extract("day", c.at - c.until), extract("epoch", c.at - c.until), extract("epoch", c.span)
    )
    zoned.check(c.day + c.n + intervals[0] + intervals[1])


def test_what_is_not_proved_is_refused(rows):
    c = rows.c
    refused = [extract("timezone", c.aware), func.week(c.day), func.age(c.day)]
    if rows.database == "postgresql":
        refused += [
            extract("hour", c.day),
            extract("day", c.span),
            c.day + text("interval '1' hour"),
        ]
    else:
        # SQLAlchemy passes these on, and the database adds or subtracts them as numbers.
        refused += [c.day + timedelta(1), c.day + 1, c.day - c.other]
    if rows.database == "sqlite":
        refused += [cast(c.at, Date), extract("quarter", c.day)]
    assert [str(each) for each in refused if rows.supports(each)] == []


def test_values_that_are_not_proved_raise(rows):
    c = only(rows, "postgresql", *MYSQL)
    raising = [func.date_format(c.day, "%M"), func.date_add(c.day, text("interval 9000 year"))]
    if rows.database == "postgresql":
        raising = [
            *(func.to_char(c.at, layout) for layout in ("Mon", "DDD", "DDth", "Y,YYY", "HH")),
            *(
                c.day + text(f"interval '{each}'")
                for each in ("1.5 days", "-1 day 2 hours", "9000 years")
            ),
            *(func.timezone(zone, c.aware) for zone in ("CET", "+02", "No/Where")),
            func.date_trunc("millennium", c.at),
        ]
    for expression in raising:
        with pytest.raises((InvalidValue, UnsupportedQuery)):
            rows.batch()[rows.builder.build(expression)]
