"""The models, keys and values of `version_0_1.db`, which every later version must open.

Nothing here may change: it stands for an application that was written against version 0.1.
"""

import datetime as dt
import enum
from decimal import Decimal
from pathlib import Path
from uuid import UUID

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Date,
    DateTime,
    Enum,
    Float,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    Numeric,
    SmallInteger,
    String,
    Table,
    Uuid,
)

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    NoncedUUID,
    OPEInteger,
    RangeIndex,
    transforms,
)

DATABASE = Path(__file__).with_name("version_0_1.db")
KEYS = {1: bytes(range(32)), 2: bytes(range(100, 132))}
BACKENDS = ("gcm", "boring", "fips", "modern")


class Blood(enum.Enum):
    a = "A"
    ab_negative = "AB-"


EAST = dt.timezone(dt.timedelta(hours=5, minutes=30))

# Each column's type and its values in rows 1 and 2, the lower first. Row 3 is all NULL.
ORDERED = {
    "int8": (OPEInteger, 8, -128, 127),
    "int16": (OPEInteger, 16, -2, 32767),
    "int32": (OPEInteger, 32, -(2**31), 0),
    "int64": (OPEInteger, 64, -1, 2**63 - 1),
    "small": (Encrypted, SmallInteger(), -300, 300),
    "whole": (Encrypted, Integer(), -(2**63), 42),
    "real": (Encrypted, Float(), -1.5e-300, 0.1),
    "money": (Encrypted, Numeric(10, 2), Decimal("-0.01"), Decimal("12345678.90")),
    "vast": (Encrypted, Numeric(38, 4), Decimal("0.0001"), Decimal("1" + "0" * 30 + ".5000")),
    "day": (Encrypted, Date(), dt.date(1899, 12, 31), dt.date(2024, 2, 29)),
    "naive": (
        Encrypted,
        DateTime(),
        dt.datetime(1969, 12, 31, 23, 59, 59, 999999),
        dt.datetime(2038, 1, 20),
    ),
    "aware": (
        Encrypted,
        DateTime(timezone=True),
        dt.datetime(2020, 1, 1, 5, tzinfo=EAST),
        dt.datetime(2020, 1, 1, tzinfo=dt.UTC),
    ),
}
UNORDERED = {
    "text": (Encrypted, String(40), "", "Zoë 雪 🩺"),
    "data": (Encrypted, LargeBinary(), b"", b"\x00\xff\x80"),
    "flag": (Encrypted, Boolean(), False, True),
    "exact": (Encrypted, Numeric(), Decimal("-1.10"), Decimal("3E+40")),
    "uuid": (Encrypted, Uuid(), UUID(int=0), UUID("12345678-9abc-4def-8123-456789abcdef")),
    "blood": (Encrypted, Enum(Blood), Blood.a, Blood.ab_negative),
    "choice": (Encrypted, Enum("no", "perhaps"), "no", "perhaps"),
}
TYPED = ORDERED | UNORDERED
DOCUMENTS = ({"é": [1, 2.5, None, True], "b": {}}, ["x"])

NAMES = ("Ada-Straße 1234567", "grace_HOPPER 89")
# For each transform, text that it finds the first name by, and not the second.
TRANSFORMED = {
    "casefold": "ADA-STRASSE 1234567",
    "lowercase": "ADA-STRAßE 1234567",
    "first_character": "Axe",
    "last_four_digits": "45-67",
    "digits_only": "123 4567",
    "alpha_only": "Ada Stra e",
    "alphanumeric_only": "Ada Strae 123-4567",
}

metadata = MetaData()
compounds = {}


def _typed_column(name, backend):
    kind, argument, *_ = TYPED[name]
    indexes = [BlindIndex("wide", bits=256), BlindIndex("narrow", bits=13, key_id=2)]
    if name in ORDERED and kind is Encrypted:
        indexes.append(RangeIndex())
    return Column(name, kind(argument, backend=backend), *indexes)


def _table(backend):
    compounds[backend] = (
        CompoundIndex(*TYPED, name="everything", bits=9),
        CompoundIndex("name", "day", unique=True, transforms={"name": transforms.casefold}),
    )
    return Table(
        backend,
        metadata,
        Column("id", Integer, primary_key=True),
        *(_typed_column(name, backend) for name in TYPED),
        Column("document", Encrypted(JSON(), backend=backend)),
        Column(
            "name",
            EncryptedString(backend=backend, key_name=("old_table", "old_column")),
            BlindIndex(unique=True),
            BlindIndex(unique=True, key_id=2, column="name_next", standby=True),
            BlindIndex("one_bit", bits=1),
            BlindIndex("slow", bits=24, slow=True),
            *(BlindIndex(name, transform=getattr(transforms, name)) for name in TRANSFORMED),
        ),
        *compounds[backend],
    )


tables = {backend: _table(backend) for backend in BACKENDS}
id_tables = {
    scheme: Table(
        f"ids_{scheme}",
        metadata,
        Column("id", ExternalUUID(scheme), primary_key=True),
        Column("parent", ForeignKey(f"ids_{scheme}.id")),
        Column("row", Integer),
    )
    for scheme in ("uuid8", "aes", "cycle-walk", "uuid7")
}
nonce_tables = {
    scheme: Table(
        f"nonces_{scheme}",
        metadata,
        Column("id", Integer, primary_key=True),
        Column("nonce", BigInteger),
    )
    for scheme in ("uuid8", "aes", "cycle-walk")
}
nonced_ids = {
    scheme: NoncedUUID("id", "nonce", scheme, key_id=2).of(table)
    for scheme, table in nonce_tables.items()
}
