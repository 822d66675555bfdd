"""The models, keys and values of `version_0_2.db`, which has each format that version 0.2 added.

Nothing here may change: it stands for an application that was written against version 0.2.
"""

import datetime as dt
from decimal import Decimal
from ipaddress import ip_address, ip_interface
from pathlib import Path
from uuid import UUID

from sqlalchemy import (
    ARRAY,
    Column,
    Date,
    DateTime,
    Float,
    ForeignKey,
    Integer,
    Interval,
    MetaData,
    Numeric,
    String,
    Table,
    Time,
    TypeDecorator,
    Uuid,
)
from sqlalchemy.dialects import mysql, postgresql

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    OPEInteger,
    RangeIndex,
    TextIndex,
    set_index_key,
    transforms,
)

DATABASE = Path(__file__).with_name("version_0_2.db")
KEYS = {1: bytes(range(32)), 2: bytes(range(100, 132))}
BACKENDS = ("gcm", "boring", "fips", "modern")
EAST = dt.timezone(dt.timedelta(hours=5, minutes=30))
HOUR, WEEK = dt.timedelta(hours=1), dt.timedelta(weeks=1)


class Shouted(TypeDecorator):
    impl = String(20)
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return value and value.upper()

    def process_result_value(self, value, dialect):
        return value and value.lower()


# Each column's type, its bucket, and its values in rows 1 and 2, the lower first. Row 3 is NULL.
ORDERED = {
    "clock": (Time(), None, dt.time(0, 0, 0, 1), dt.time(23, 59, 59, 999999)),
    "zoned": (Time(timezone=True), None, dt.time(9, tzinfo=EAST), dt.time(8, tzinfo=dt.UTC)),
    "span": (Interval(), None, -dt.timedelta(days=400, microseconds=1), HOUR),
    "unsigned": (mysql.BIGINT(unsigned=True), None, 2**63 - 1, 2**64 - 1),
    "unsigned_small": (mysql.SMALLINT(unsigned=True), None, 7, 65535),
    "coarse_whole": (Integer(), 25, -26, 2**40),
    "coarse_real": (Float(), 0.1, -0.05, 1e300),
    "coarse_money": (Numeric(10, 2), 2.5, Decimal("-0.01"), Decimal("12345678.90")),
    "coarse_day": (Date(), WEEK, dt.date(1899, 12, 31), dt.date(2024, 2, 29)),
    "coarse_moment": (DateTime(), HOUR, dt.datetime(1969, 12, 31, 23), dt.datetime(2038, 1, 20)),
    "coarse_clock": (Time(), HOUR, dt.time(0, 30), dt.time(23, 30)),
    "coarse_span": (Interval(), WEEK, -HOUR, 9 * WEEK),
}
UNORDERED = {
    "address": (postgresql.INET(), None, ip_address("192.0.2.1"), ip_interface("2001:db8::1/64")),
    "words": (ARRAY(String()), None, [], ["Zoë", None, ""]),
    "grid": (ARRAY(Integer(), dimensions=2), None, [[1, 2], [3, None]], [[-1]]),
    "shouted": (Shouted(), None, "ada", "grace"),
}
TYPED = ORDERED | UNORDERED
NAMES = ("Zoë Straße 雪", "grace_HOPPER 89")
EMAILS = ("ada@example.org", "grace@example.org")
# What rows 1 and 2 are bound to.
OWNERS = (
    {"tag": "Zoë", "token": UUID("12345678-9abc-4def-8123-456789abcdef"), "number": -17},
    {"tag": "", "token": None, "number": None},
)
BOUND = ("id", "tag", "token", "number", "account")

metadata = MetaData()
accounts = Table(
    "accounts",
    metadata,
    Column("id", ExternalUUID(), primary_key=True),
    Column("email", EncryptedString(), BlindIndex(unique=True, shared="email")),
)


def _typed_column(name, backend):
    plain, bucket, *_ = TYPED[name]
    ranges = [RangeIndex(bucket=bucket)] if name in ORDERED else []
    return Column(name, Encrypted(plain, backend=backend), BlindIndex(bits=256), *ranges)


def _table(backend):
    shared = None if backend == "fips" else backend
    return Table(
        backend,
        metadata,
        Column("id", Integer, primary_key=True),
        Column("tag", String(20)),
        Column("token", Uuid),
        Column("number", Integer),
        Column("account", ForeignKey(accounts.c.id)),
        *(_typed_column(name, backend) for name in TYPED),
        Column("coarse_int16", OPEInteger(16, backend=backend, bucket=1000)),
        Column(
            "name",
            EncryptedString(backend=backend),
            TextIndex(),
            BlindIndex("loose", bits=256, transform=transforms.loose),
            BlindIndex("exact", bits=256, transform=transforms.exact),
        ),
        Column("narrow_name", EncryptedString(backend=backend), TextIndex(bits=61)),
        Column("email", EncryptedString(backend=backend), BlindIndex(bits=256, shared=shared)),
        *(Column(f"by_{name}", EncryptedString(backend=backend, bind_to=name)) for name in BOUND),
    )


tables = {backend: _table(backend) for backend in BACKENDS}
letters = Table(
    "letters",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("tag", String(20)),
    Column("token", Uuid),
    Column("number", Integer),
    Column("account", ForeignKey(accounts.c.id)),
    Column("email", EncryptedString(bind_to=BOUND), BlindIndex(bits=256, shared="email")),
)

# An application that has moved its indexes to key 2, and has retired key 1.
moved_metadata = MetaData()
set_index_key(moved_metadata, 2)
moved = Table(
    "moved",
    moved_metadata,
    Column("id", ExternalUUID(), primary_key=True),
    Column("email", EncryptedString(), BlindIndex(unique=True), TextIndex()),
    Column("income", OPEInteger(column="long_" + "x" * 58)),
)


def secrets(n):
    """The encrypted values of row `n + 1` in each of `tables`."""
    values = {name: pair[n] for name, (_, _, *pair) in TYPED.items()}
    values |= {"name": NAMES[n], "narrow_name": NAMES[n], "email": EMAILS[n]}
    return values | {"coarse_int16": (-1, 32767)[n]} | {f"by_{name}": name for name in BOUND}
