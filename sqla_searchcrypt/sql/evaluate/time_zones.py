"""Conversions between instants and local times.

PostgreSQL converts in the session's time zone, whose name the statement fetches as a plain value.
The other databases keep only the local time of an aware value, and convert nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime, timezone, tzinfo
from functools import partial
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from sqlalchemy import Text, func, literal_column

from sqla_searchcrypt.sql.evaluate.comparisons import at_midnight, parsed
from sqla_searchcrypt.sql.evaluate.errors import unproved
from sqla_searchcrypt.sql.evaluate.expressions import Call, ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.functions import Site, define, define_cast
from sqla_searchcrypt.sql.evaluate.sql_types import SqlType

DATE, TIMESTAMP, INSTANT = SqlType("date"), SqlType("timestamp"), SqlType("timestamptz")
MOMENT = "date timestamp timestamptz"

SESSION_ZONE = func.current_setting(literal_column("'TimeZone'"), type_=Text)


def session_zone(site: Site) -> ClientExpr:
    """Returns the name of PostgreSQL's time zone, which the builder's `resolve` must supply."""
    return site.build(SESSION_ZONE)


def _zone(name: str) -> tzinfo:
    if name.upper() in ("UTC", "GMT", "ETC/UTC"):
        return UTC
    # Any other name may be an abbreviation or an offset, which PostgreSQL reads in its own way.
    if "/" in name:
        try:
            return ZoneInfo(name)
        except ZoneInfoNotFoundError:
            pass
    raise unproved("a time in a zone that is neither UTC nor named like Europe/Paris")


def to_local(instant: datetime, zone: str) -> datetime:
    """Returns what a clock in the zone shows at an instant."""
    return instant.astimezone(_zone(zone)).replace(tzinfo=None, fold=0)


def to_instant(local: datetime, zone: str) -> datetime:
    """Returns when a clock in the zone shows `local`: the later instant, if a change leaves two."""
    offsets = [local.replace(tzinfo=_zone(zone), fold=fold).utcoffset() for fold in (0, 1)]
    return local.replace(tzinfo=timezone(min(each for each in offsets if each is not None)))


def local_time(site: Site, value: ClientExpr) -> ClientExpr:
    """Returns a date, a timestamp or a text that spells one as a naive timestamp, on a server."""
    kind = value.type.kind
    if kind == "timestamptz" and site.database == "postgresql":
        return Call(TIMESTAMP, to_local, value, session_zone(site))
    if kind == "timestamptz":
        return Call(TIMESTAMP, lambda aware: aware.replace(tzinfo=None), value)
    return Call(TIMESTAMP, partial(parsed, "timestamp") if kind == "text" else at_midnight, value)


def instant(site: Site, value: ClientExpr) -> ClientExpr:
    """Returns a date or a timestamp as PostgreSQL's timestamp with time zone."""
    if value.type.kind == "timestamptz":
        return value
    return Call(INSTANT, to_instant, local_time(site, value), session_zone(site))


def aligned(site: Site, *values: ClientExpr) -> Sequence[ClientExpr]:
    """Converts values that are to be compared, if some of them have a time zone and some do not."""
    kinds = {value.type.kind for value in values}
    if "timestamptz" not in kinds or len(kinds) == 1 or not kinds.issubset(MOMENT.split()):
        return values
    if site.database == "sqlite":
        return [as_stored_by_sqlite(value) for value in values]
    convert = instant if site.database == "postgresql" else local_time
    return [convert(site, value) for value in values]


def as_stored_by_sqlite(value: ClientExpr) -> ClientExpr:
    """Returns an aware timestamp as the text of its local time, and any other value as it is."""
    if value.type.kind != "timestamptz":
        return value
    return Call(TIMESTAMP, lambda at: at.replace(tzinfo=None).isoformat(" ", "microseconds"), value)


@define_cast(f"{MOMENT} text", "timestamptz", on=["postgresql"])
def _cast_to_instant(site: Site, value: ClientExpr, target: SqlType) -> ClientExpr:
    if getattr(target.declared, "precision", None) is not None:
        raise Unsupported("cast")
    return instant(site, value)


@define("timezone", "text", "timestamp timestamptz", on=["postgresql"])
def _in_zone(site: Site, zone: ClientExpr, value: ClientExpr) -> ClientExpr:
    if value.type.kind == "timestamp":
        return Call(INSTANT, to_instant, value, zone)
    return Call(TIMESTAMP, to_local, value, zone)


@define(("AT TIME ZONE", "at time zone"), "timestamp timestamptz", "text", on=["postgresql"])
def _at_time_zone(site: Site, value: ClientExpr, zone: ClientExpr) -> ClientExpr:
    return _in_zone(site, zone, value)
