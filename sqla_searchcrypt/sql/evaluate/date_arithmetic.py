"""Dates plus or minus dates, days and intervals, on the servers. SQLite has only its modifiers."""

from __future__ import annotations

import calendar
import operator
import re
from datetime import UTC, date, datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

from sqlalchemy.sql import elements, operators

from sqla_searchcrypt.sql.evaluate.dates import Elapsed
from sqla_searchcrypt.sql.evaluate.decimals import settled
from sqla_searchcrypt.sql.evaluate.declared import sql_type
from sqla_searchcrypt.sql.evaluate.errors import unproved
from sqla_searchcrypt.sql.evaluate.expressions import (
    Call,
    ClientExpr,
    Constant,
    Literal,
    Unsupported,
)
from sqla_searchcrypt.sql.evaluate.functions import (
    MYSQL,
    SERVERS,
    Site,
    call,
    define,
    define_syntax,
)
from sqla_searchcrypt.sql.evaluate.sql_types import INTEGER, INTEGER32, SqlType
from sqla_searchcrypt.sql.evaluate.time_zones import (
    DATE,
    INSTANT,
    MOMENT,
    TIMESTAMP,
    instant,
    local_time,
    session_zone,
    to_instant,
    to_local,
)


class _Interval(NamedTuple):
    """An interval as the servers keep it, since neither a month nor a day has a fixed length."""

    months: int = 0
    days: int = 0
    seconds: int = 0
    microseconds: int = 0

    def times(self, factor: int) -> _Interval:
        return _Interval(*(part * factor for part in self))


_POSTGRESQL = ["postgresql"]
_INTERVAL, _WHOLE_DAYS = SqlType("interval in parts"), SqlType("interval in days or months")
_UNITS = {
    "year": _Interval(months=12),
    "quarter": _Interval(months=3),
    "month": _Interval(months=1),
    "week": _Interval(days=7),
    "day": _Interval(days=1),
    "hour": _Interval(seconds=3600),
    "minute": _Interval(seconds=60),
    "second": _Interval(seconds=1),
}
_FLAGS = re.ASCII | re.IGNORECASE
_UNIT = "|".join(_UNITS)
_QUOTED = re.compile(r"interval\s*'([^']*)'|interval\s*'(-?\d+)'\s*(year|month|day)", _FLAGS)
_ON_MYSQL = re.compile(rf"interval\s+(?:('?)(-?\d{{1,9}})\1|(:\w+))\s+({_UNIT})", _FLAGS)
_PART = re.compile(rf"([+-]?\d{{1,9}}) +(?!quarter)({_UNIT})s?(?: +|\Z)", _FLAGS)


def _raw_sql(element: Any) -> str:
    element = element.element if isinstance(element, elements.Grouping) else element
    if isinstance(element, elements.TextClause):
        return element.text.strip()
    return str(element.name).strip() if getattr(element, "is_literal", False) else ""


def _parsed(text: str) -> _Interval:
    """Reads PostgreSQL's spelling of an interval, such as "1 year 2 days"."""
    found = [(int(amount), unit.lower()) for amount, unit in _PART.findall(text)]
    is_whole = found and not _PART.sub("", text) and len({u for _, u in found}) == len(found)
    # Whether a leading minus covers the later parts depends on IntervalStyle.
    if not is_whole or (len(found) > 1 and found[0][0] < 0):
        raise unproved("an interval that is not spelled like '1 year 2 days'")
    parts = (_UNITS[unit].times(amount) for amount, unit in found)
    return _Interval(*map(sum, zip(*parts, strict=True)))


def _multiple(type_: SqlType, interval: ClientExpr, factor: ClientExpr) -> ClientExpr:
    if factor.type.kind != "integer":
        raise Unsupported("a fraction of an interval")
    return Call(type_, _Interval.times, interval, settled(factor))


def _interval(site: Site, element: Any) -> ClientExpr | None:
    """Returns the node of an interval that is written out in SQL, or None for anything else.

    Such an interval is never offered to `resolve`: a driver would turn its months into days.
    """
    sql = _raw_sql(element)
    element = element.element if isinstance(element, elements.Grouping) else element
    if site.database in MYSQL:
        if not (found := _ON_MYSQL.fullmatch(sql)):
            return None
        unit = _UNITS[found[4].lower()]
        type_ = _INTERVAL if unit.seconds else _WHOLE_DAYS
        if found[2]:
            return Literal(type_, unit.times(int(found[2])))
        binds = list(element.get_children())
        return _multiple(type_, Literal(type_, unit), site.build(binds[0])) if binds else None
    if found := _QUOTED.fullmatch(sql):
        return Call(_INTERVAL, _parsed, Literal(_INTERVAL, found[1] or f"{found[2]} {found[3]}"))
    if isinstance(element, elements.Cast) and isinstance(element.clause, elements.BindParameter):
        given, target = element.clause, sql_type(site.dialect, element.type)
        if target.kind == "interval" and element.type.compile(site.dialect) == "INTERVAL":
            return Call(_INTERVAL, _from_parameter, Constant(_INTERVAL, site.parameter(given)))
    if isinstance(element, elements.BinaryExpression) and element.operator is operators.mul:
        for one, other in ((element.left, element.right), (element.right, element.left)):
            if interval := _interval(site, one):
                return _multiple(_INTERVAL, interval, site.build(other))
    return None


def _from_parameter(value: str | timedelta) -> _Interval:
    if isinstance(value, str):
        return _parsed(value)
    return _Interval(0, value.days, value.seconds, value.microseconds)


def _plus_months(at: datetime, months: int) -> datetime:
    year, month = divmod(at.year * 12 + at.month - 1 + months, 12)
    if not date.min.year <= year <= date.max.year:
        raise OverflowError
    return at.replace(year, month + 1, min(at.day, calendar.monthrange(year, month + 1)[1]))


def _later(at: datetime, by: _Interval) -> datetime:
    return _plus_months(at, by.months) + timedelta(by.days, by.seconds, by.microseconds)


def _later_instant(at: datetime, by: _Interval, zone: str) -> datetime:
    """Adds months and then days to what the zone's clocks show, and the rest to the instant."""
    if by.months:
        at = to_instant(_plus_months(to_local(at, zone), by.months), zone)
    if by.days:
        at = to_instant(to_local(at, zone) + timedelta(by.days), zone)
    return at.astimezone(UTC) + timedelta(0, by.seconds, by.microseconds)


def _shifted(site: Site, value: ClientExpr, interval: ClientExpr, sign: int) -> ClientExpr:
    kind = value.type.kind
    if kind not in MOMENT.split():
        raise Unsupported(f"{kind} plus an interval")
    signed = Call(_INTERVAL, lambda by: by.times(sign), interval)
    if kind == "timestamptz" and site.database == "postgresql":
        return Call(INSTANT, _later_instant, value, signed, session_zone(site))
    later = Call(TIMESTAMP, _later, local_time(site, value), signed)
    stays_date = kind == "date" and interval.type is _WHOLE_DAYS
    return Call(DATE, datetime.date, later) if stays_date else later


@define_syntax(operators.add, operators.sub, on=SERVERS)
def _sum_with_intervals(site: Site) -> ClientExpr:
    op = site.element.operator
    parts = list(getattr(site.element, "clauses", None) or (site.element.left, site.element.right))
    intervals = [_interval(site, part) for part in parts]
    if not any(intervals) or intervals[0]:
        raise Unsupported(op)
    result = site.build(parts[0])
    for part, interval in zip(parts[1:], intervals[1:], strict=True):
        if interval:
            result = _shifted(site, result, interval, 1 if op is operators.add else -1)
        else:
            result = call(site, op, [result, site.build(part)])
    return result


@define_syntax("date_add", "adddate", "date_sub", "subdate", on=MYSQL)
def _date_add(site: Site) -> ClientExpr:
    name, parts = site.element.name.lower(), list(site.element.clauses)
    if len(parts) != 2:
        raise Unsupported(name)
    interval = _interval(site, parts[1])
    if interval is None and name.startswith("date"):
        raise Unsupported(name)
    day = Literal(_WHOLE_DAYS, _UNITS["day"])
    interval = interval or _multiple(_WHOLE_DAYS, day, site.build(parts[1]))
    return _shifted(site, site.build(parts[0]), interval, 1 if "add" in name else -1)


@define((operators.add, operators.sub), MOMENT, "interval", on=_POSTGRESQL)
def _plus_timedelta(site: Site, value: ClientExpr, span: ClientExpr) -> ClientExpr:
    # Only a column's or a parameter's interval is split into days and seconds as a timedelta is.
    if value.type.kind == "timestamptz" and span.type.declared is None:
        raise Unsupported(site.element.operator)
    sign = 1 if site.element.operator is operators.add else -1
    return _shifted(site, value, Call(_INTERVAL, _from_parameter, span), sign)


@define((operators.add, operators.sub), "date", "integer", on=_POSTGRESQL)
def _plus_days(site: Site, value: ClientExpr, days: ClientExpr) -> ClientExpr:
    sign = 1 if site.element.operator is operators.add else -1
    return Call(DATE, lambda day, count: day + timedelta(sign * count), value, days)


@define(operators.add, "integer interval", MOMENT, on=_POSTGRESQL)
def _plus_date(site: Site, amount: ClientExpr, value: ClientExpr) -> ClientExpr:
    return call(site, operators.add, [value, amount])


@define(operators.sub, MOMENT, MOMENT, on=_POSTGRESQL)
def _difference(site: Site, end: ClientExpr, start: ClientExpr) -> ClientExpr:
    kinds = {end.type.kind, start.type.kind}
    if kinds == {"date"}:
        return Call(INTEGER32, lambda a, b: (a - b).days, end, start)
    if "timestamptz" not in kinds:
        sides = [local_time(site, side) for side in (end, start)]
    else:
        # Python would subtract two values of one zone by their local times.
        sides = [
            Call(INSTANT, lambda at: at.astimezone(UTC), instant(site, s)) for s in (end, start)
        ]
    return Elapsed(SqlType("interval"), operator.sub, *sides)


@define("datediff", f"{MOMENT} text", f"{MOMENT} text", on=MYSQL)
def _datediff(site: Site, *sides: ClientExpr) -> ClientExpr:
    moments = [local_time(site, side) for side in sides]
    return Call(INTEGER32, lambda end, start: end.toordinal() - start.toordinal(), *moments)


@define_syntax("timestampdiff", on=MYSQL)
def _timestampdiff(site: Site) -> ClientExpr:
    parts = list(site.element.clauses)
    unit = _UNITS.get(_raw_sql(parts[0]).lower()) if len(parts) == 3 else None
    sides = [site.build(part) for part in parts[1:]]
    if unit is None or any(side.type.kind not in f"{MOMENT} text".split() for side in sides):
        raise Unsupported("timestampdiff")
    return Call(INTEGER, partial(_whole_units, unit), *(local_time(site, side) for side in sides))


def _whole_units(unit: _Interval, start: datetime, end: datetime) -> int:
    if end < start:
        return -_whole_units(unit, end, start)
    if not unit.months:
        return (end - start) // timedelta(unit.days, unit.seconds)
    months = (end.year - start.year) * 12 + end.month - start.month
    return (months - ((end.day, end.time()) < (start.day, start.time()))) // unit.months
