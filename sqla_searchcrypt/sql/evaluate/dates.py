"""The fields of dates and timestamps, and the functions that cut, cast and format them."""

from __future__ import annotations

import calendar
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta, timezone
from functools import partial
from operator import attrgetter
from typing import Any

from sqla_searchcrypt.sql.evaluate.decimals import EXACT
from sqla_searchcrypt.sql.evaluate.errors import unproved
from sqla_searchcrypt.sql.evaluate.expressions import (
    Call,
    ClientExpr,
    Literal,
    SqliteCall,
    Unsupported,
)
from sqla_searchcrypt.sql.evaluate.functions import MYSQL, SERVERS, Site, define, define_cast
from sqla_searchcrypt.sql.evaluate.sql_types import (
    DECIMAL,
    FLOAT,
    INTEGER,
    INTEGER32,
    TEXT,
    SqlType,
)
from sqla_searchcrypt.sql.evaluate.text_casts import text_type
from sqla_searchcrypt.sql.evaluate.time_zones import (
    DATE,
    INSTANT,
    MOMENT,
    TIMESTAMP,
    as_stored_by_sqlite,
    instant,
    local_time,
    session_zone,
    to_instant,
    to_local,
)

Fields = Mapping[str, Callable[[Any], Any]]

_POSTGRESQL = ["postgresql"]
_MICROSECOND = timedelta(microseconds=1)
_EPOCH = datetime(1970, 1, 1)

_FIELDS: Fields = {
    **{name: attrgetter(name) for name in ("year", "month", "day", "hour", "minute", "second")},
    "quarter": lambda at: (at.month + 2) // 3,
}
_POSTGRESQL_FIELDS: Fields = {
    **_FIELDS,
    "second": lambda at: EXACT.scaleb(at.second * 10**6 + at.microsecond, -6),
    "week": lambda at: at.isocalendar().week,
    "isoyear": lambda at: at.isocalendar().year,
    "isodow": date.isoweekday,
    "dow": lambda at: at.isoweekday() % 7,
    "doy": lambda at: at.timetuple().tm_yday,
    "decade": lambda at: at.year // 10,
    "century": lambda at: (at.year + 99) // 100,
}
_MYSQL_FIELDS: Fields = {
    **_FIELDS,
    "microsecond": attrgetter("microsecond"),
    "year_month": lambda at: at.year * 100 + at.month,
}
# week() and the names of months and days follow settings of the session, so they are left out.
_MYSQL_FUNCTIONS: Fields = {
    **_FIELDS,
    "dayofmonth": _FIELDS["day"],
    "dayofyear": _POSTGRESQL_FIELDS["doy"],
    "dayofweek": lambda at: at.isoweekday() % 7 + 1,
    "weekday": date.weekday,
    "weekofyear": _POSTGRESQL_FIELDS["week"],
}
_STARTS: Fields = {
    "year": lambda at: datetime(at.year, 1, 1),
    "quarter": lambda at: datetime(at.year, at.month - (at.month - 1) % 3, 1),
    "month": lambda at: datetime(at.year, at.month, 1),
    "week": lambda at: datetime.fromordinal(at.toordinal() - at.weekday()),
    "day": lambda at: datetime(at.year, at.month, at.day),
    "hour": lambda at: at.replace(minute=0, second=0, microsecond=0),
    "minute": lambda at: at.replace(second=0, microsecond=0),
    "second": lambda at: at.replace(microsecond=0),
}
_DATE_FORMAT = {
    "%Y": "{0.year:04}", "%y": "{0:%y}", "%m": "{0:%m}", "%c": "{0.month}", "%d": "{0:%d}",
    "%e": "{0.day}", "%j": "{0:%j}", "%H": "{0:%H}", "%i": "{0:%M}", "%s": "{0:%S}", "%S": "{0:%S}",
    "%T": "{0:%H:%M:%S}", "%f": "{0:%f}", "%%": "%",
}  # fmt: skip
_TO_CHAR = {
    "YYYY": "{0.year:04}", "YY": "{0:%y}", "MM": "{0:%m}", "DD": "{0:%d}", "HH24": "{0:%H}",
    "MI": "{0:%M}", "SS": "{0:%S}", "US": "{0:%f}", "Q": "{1}",
}  # fmt: skip
# A repeated letter would make another pattern, such as DDD or SSSS.
_TO_CHAR_TOKEN = re.compile(r'"[A-Za-z ]*"|(?i:HH24|MI|US|Y+|M+|D+|S+)|.', re.DOTALL | re.ASCII)


def _named(table: Fields, name: str, what: str) -> Callable[[Any], Any]:
    if name.lower() not in table:
        raise unproved(f"{what} with a unit other than {', '.join(table)}")
    return table[name.lower()]


class Elapsed(Call):
    """PostgreSQL's difference of two timestamps, whose days and time of day have the same sign."""


def _postgresql_field(site: Site, value: ClientExpr) -> tuple[Fields, ClientExpr]:
    """Returns the fields that a value has, and the node whose values they are taken from."""
    kind = value.type.kind
    if kind == "interval":
        fields = {"epoch": lambda span: EXACT.scaleb(span // _MICROSECOND, -6)}
        if isinstance(value, Elapsed):
            fields["day"] = lambda span: abs(span).days * (-1 if span.days < 0 else 1)
        return fields, value
    if kind == "time":
        return {name: _POSTGRESQL_FIELDS[name] for name in ("hour", "minute", "second")}, value
    if kind == "timestamptz":
        moments: ClientExpr = Call(INSTANT, _with_local_offset, value, session_zone(site))
        since = _EPOCH.replace(tzinfo=UTC)
    else:
        moments, since = local_time(site, value), _EPOCH

    def epoch(at: datetime) -> Any:
        seconds = EXACT.scaleb((at - since) // _MICROSECOND, -6)
        return int(seconds) if kind == "date" else seconds

    return {**_POSTGRESQL_FIELDS, "epoch": epoch}, moments


def _with_local_offset(at: datetime, zone: str) -> datetime:
    local = to_local(at, zone)
    return local.replace(tzinfo=timezone(local.replace(tzinfo=UTC) - at))


@define("extract", "text", f"{MOMENT} time interval", on=_POSTGRESQL)
def _extract_on_postgresql(site: Site, field: ClientExpr, value: ClientExpr) -> ClientExpr:
    fields, moments = _postgresql_field(site, value)
    name = field.value if isinstance(field, Literal) else ""
    lacks_it = value.type.kind == "date" and name in ("hour", "minute", "second")
    # Before version 14, the result is a float.
    if name not in fields or lacks_it or (site.dialect.server_version_info or (14,)) < (14,):
        raise Unsupported("extract")
    return Call(DECIMAL, lambda at: EXACT.plus(fields[name](at)), moments)


@define("date_part", "text", f"{MOMENT} time interval", on=_POSTGRESQL)
def _date_part(site: Site, field: ClientExpr, value: ClientExpr) -> ClientExpr:
    fields, moments = _postgresql_field(site, value)

    def part(name: str, at: Any) -> float:
        number = _named(fields, name, "date_part")(at)
        # PostgreSQL adds the fraction as a float, in an order that depends on the type.
        if number % 1:
            raise unproved("date_part, unlike extract, with a fraction of a second")
        return float(number)

    return Call(FLOAT, part, field, moments)


@define("extract", "text", MOMENT, on=MYSQL)
def _extract_on_mysql(site: Site, field: ClientExpr, value: ClientExpr) -> ClientExpr:
    if not isinstance(field, Literal) or field.value not in _MYSQL_FIELDS:
        raise Unsupported("extract")
    return Call(INTEGER32, _MYSQL_FIELDS[field.value], local_time(site, value))


@define(tuple(_MYSQL_FUNCTIONS), MOMENT, on=MYSQL)
def _field_on_mysql(site: Site, value: ClientExpr) -> ClientExpr:
    name = site.element.name.lower()
    type_ = replace(INTEGER32, unsigned=(site.database, name) == ("mysql", "year"))
    return Call(type_, _MYSQL_FUNCTIONS[name], local_time(site, value))


@define("date_trunc", "text", MOMENT, on=_POSTGRESQL)
@define("date_trunc", "text", "timestamptz", "text", on=_POSTGRESQL)
def _truncate(site: Site, unit: ClientExpr, value: ClientExpr, *zone: ClientExpr) -> ClientExpr:
    def of_local(name: str, at: datetime) -> Any:
        return _named(_STARTS, name, "date_trunc")(at)

    def of_instant(name: str, at: datetime, zone_name: str) -> Any:
        # Within a day the offset is kept, and the result is aware already.
        start = of_local(name, _with_local_offset(at, zone_name))
        return start if start.tzinfo else to_instant(start, zone_name)

    if value.type.kind == "timestamp":
        return Call(TIMESTAMP, of_local, unit, value)
    return Call(INSTANT, of_instant, unit, instant(site, value), *(zone or [session_zone(site)]))


@define("last_day", MOMENT, on=MYSQL)
def _last_day(site: Site, value: ClientExpr) -> ClientExpr:
    def last(at: datetime) -> date:
        return date(at.year, at.month, calendar.monthrange(at.year, at.month)[1])

    return Call(DATE, last, local_time(site, value))


@define("date", f"{MOMENT} text", on=SERVERS)
@define_cast(f"{MOMENT} text", "date", on=SERVERS)
def _cast_to_date(site: Site, value: ClientExpr, *target: SqlType) -> ClientExpr:
    return Call(DATE, datetime.date, local_time(site, value))


@define_cast(f"{MOMENT} text", "timestamp", on=SERVERS)
def _cast_to_timestamp(site: Site, value: ClientExpr, target: SqlType) -> ClientExpr:
    if any(getattr(target.declared, name, None) is not None for name in ("precision", "fsp")):
        raise Unsupported("cast")
    local = local_time(site, value)
    if site.database == "postgresql":
        return local
    # MySQL rounds to a whole second, and MariaDB cuts.
    half = timedelta(seconds=0.5 if site.database == "mysql" else 0)
    return Call(TIMESTAMP, lambda at: (at + half).replace(microsecond=0), local)


@define("date_format", MOMENT, "text", on=MYSQL)
def _date_format(site: Site, value: ClientExpr, layout: ClientExpr) -> ClientExpr:
    def token(at: datetime, found: re.Match[str]) -> str:
        if found[0] not in _DATE_FORMAT:
            raise unproved(f"date_format with a code other than {' '.join(_DATE_FORMAT)}")
        return _DATE_FORMAT[found[0]].format(at)

    def formatted(at: datetime, text: str) -> str | None:
        if not text:
            raise unproved("date_format with an empty format")
        return re.sub("%.?", partial(token, at), text)

    return Call(text_type(value, layout), formatted, local_time(site, value), layout)


@define("to_char", MOMENT, "text", on=_POSTGRESQL)
def _to_char(site: Site, value: ClientExpr, layout: ClientExpr) -> ClientExpr:
    def token(at: datetime, found: re.Match[str]) -> str:
        text = found[0]
        if text.isascii() and text.upper() in _TO_CHAR:
            return _TO_CHAR[text.upper()].format(at, _FIELDS["quarter"](at))
        if text in "-/:. " or (len(text) > 1 and text[0] == '"'):
            return text.strip('"')
        raise unproved(f"to_char with a pattern other than {' '.join(_TO_CHAR)}")

    def formatted(at: datetime, text: str) -> str | None:
        return _TO_CHAR_TOKEN.sub(partial(token, at), text) if text else None

    # A date passes through the time zone, in which its midnight may not exist.
    moments = local_time(site, instant(site, value) if value.type.kind == "date" else value)
    return Call(text_type(value, layout), formatted, moments, layout)


_ON_SQLITE = f"{MOMENT} time text integer float"
_SQLITE_RESULTS = {
    **dict.fromkeys(("date", "time", "datetime", "strftime"), TEXT),
    "julianday": FLOAT,
    "unixepoch": INTEGER,
}


@define(tuple(_SQLITE_RESULTS), _ON_SQLITE, ..., on=["sqlite"])
def _date_on_sqlite(site: Site, *arguments: ClientExpr) -> ClientExpr:
    """Leaves a date function to SQLite's library, whose versions round and parse differently."""
    name = site.element.name.lower()
    sql = f"{name}({', '.join('?' * len(arguments))})"
    return SqliteCall(_SQLITE_RESULTS[name], sql, *map(as_stored_by_sqlite, arguments))


@define("extract", "text", _ON_SQLITE, on=["sqlite"])
def _extract_on_sqlite(site: Site, field: ClientExpr, value: ClientExpr) -> ClientExpr:
    compiler: Any = site.dialect.statement_compiler
    code = compiler.extract_map.get(getattr(field, "value", None), "")
    if not code.startswith("%"):
        raise Unsupported("extract")
    type_ = SqlType("integer", affinity="numeric")
    return SqliteCall(type_, f"CAST(strftime('{code}', ?) AS INTEGER)", as_stored_by_sqlite(value))
