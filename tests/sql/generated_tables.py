"""The tables on which statements are generated, each declared plain and encrypted."""

import enum
import random
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Date,
    DateTime,
    Double,
    Enum,
    ForeignKey,
    Integer,
    Interval,
    LargeBinary,
    MetaData,
    Numeric,
    Table,
    Time,
    TypeDecorator,
    Uuid,
    insert,
    update,
)
from sqlalchemy.orm import registry, relationship

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    OPEInteger,
    RangeIndex,
    Scan,
    TextIndex,
    transforms,
)
from tests.support.twins import TEXT


class Cents(TypeDecorator):
    impl, cache_ok = Integer, True

    def process_bind_param(self, value, dialect):
        return None if value is None else int(value * 100)

    def process_result_value(self, value, dialect):
        return None if value is None else Decimal(value) / 100


class Color(enum.Enum):
    """Its members are not in the order of their names."""

    red, green, blue = 1, 2, 3


# Each is under Scan(): its type, any bucket, and its values. Their sums are exact as floats.
OTHER_TYPES = {
    "price": (Cents(), None, [Decimal("0.25"), Decimal(3), Decimal(10), Decimal("-1.5")]),
    "rate": (Numeric(8, 2), Decimal(2), list(map(Decimal, ["-2.50", "0.00", "1.25", "99.75"]))),
    "weight": (Double(), 0.75, [-1.5, 0.0, 0.25, 0.5, 2.5, 1000.0]),
    "age": (Integer(), 10, [-12, 0, 3, 9, 10, 31]),
    "seen": (
        DateTime(),
        timedelta(days=7),
        [datetime(1999, 12, 31, 23, 59, 59), datetime(2000, 1, 1), datetime(2024, 2, 29, 12, 30)],
    ),
    "clock": (Time(), None, [time(0), time(9, 30), time(23, 59, 59)]),
    "span": (Interval(), None, [timedelta(0), timedelta(hours=5), timedelta(days=40)]),
    "color": (Enum(Color), None, list(Color)),
    "token": (
        Uuid(),
        None,
        [UUID(f"{n}0000000-0000-4000-8000-00000000000{9 - n}") for n in (1, 2, 7)],
    ),
    "data": (LargeBinary(), None, [b"", b"\x00", b"a", b"a\x00", b"\xff"]),
}
DOCUMENTS = [{"a": 1, "b": "x"}, {"a": 7}, {"a": -2, "b": "ada"}, {}]
WORDS = ["ada", "Ada", "ADAM", "bob", "a_b", "50%", "", " cy ", "zoë", "ZOË", None]
NUMBERS = [-40, -1, 0, 1, 7, 50, 900, None]
VALUES = {
    **dict.fromkeys(["name", "tag", "code", "mail"], WORDS),
    **dict.fromkeys(["pay", "size"], NUMBERS),
    "born": [date(1969, 12, 31), date(1990, 1, 2), date(2024, 2, 29), None],
    "flag": [True, False, None],
    **{name: [*values, None] for name, (_, _, values) in OTHER_TYPES.items()},
}
TEXTS = ["name", "tag", "code", "mail"]
SORTABLE = [*TEXTS, "pay", "size", "born"]
ROWS = 40
BOUND = {"mail": ("id", "k"), "tag": "k"}


class Twin:
    def __init__(self, encrypted):
        def secret(name, plain, type_, *indexes):
            return Column(name, type_, *indexes) if encrypted else Column(name, plain)

        def other(name, type_, bucket):
            buckets = [RangeIndex(bucket=bucket)] if bucket else []
            return secret(name, type_.copy(), Encrypted(type_.copy()), *buckets, Scan())

        def columns():
            folded = BlindIndex("folded", bits=2, transform=transforms.casefold)
            decades = RangeIndex(bucket=timedelta(days=11_000))
            return [
                Column(
                    "id",
                    ExternalUUID() if encrypted else BigInteger,
                    primary_key=True,
                    autoincrement=False,
                ),
                Column("n", Integer),
                Column("k", Integer),
                secret("name", TEXT, EncryptedString(), BlindIndex(bits=1), TextIndex(), Scan()),
                secret(
                    "tag", TEXT, EncryptedString(backend="boring", bind_to=BOUND["tag"]), Scan()
                ),
                secret(
                    "code", TEXT, EncryptedString(), BlindIndex(bits=256, shared="code"), Scan()
                ),
                secret("mail", TEXT, EncryptedString(bind_to=BOUND["mail"]), folded, Scan()),
                secret("pay", BigInteger, OPEInteger(32)),
                secret("size", Integer, Encrypted(Integer), Scan()),
                secret("born", Date, Encrypted(Date), BlindIndex(bits=1), decades, Scan()),
                secret("flag", Boolean, Encrypted(Boolean), BlindIndex(bits=1)),
                secret("doc", JSON, Encrypted(JSON), Scan()),
                *(other(name, type_, bucket) for name, (type_, bucket, _) in OTHER_TYPES.items()),
            ]

        self.encrypted, self.metadata = encrypted, MetaData()
        prefix = "enc_" if encrypted else "plain_"
        self.owner = Table(prefix + "owner", self.metadata, *columns())
        reference = Column("owner_id", ForeignKey(self.owner.c.id))
        self.item = Table(prefix + "item", self.metadata, *columns(), reference)
        self.Owner, self.Item = type("Owner", (), {}), type("Item", (), {})
        models, items = registry(), relationship(self.Item, back_populates="owner")
        models.map_imperatively(self.Owner, self.owner, properties={"items": items})
        owner = relationship(self.Owner, back_populates="items")
        models.map_imperatively(self.Item, self.item, properties={"owner": owner})

    def external(self, table, number):
        return table.c.id.type.ids.to_external(number) if self.encrypted else number

    def internal(self, uuid):
        found = (table.c.id.type.ids.find(uuid) for table in (self.owner, self.item))
        return next((number for number in found if number is not None), uuid)

    def fill(self, connection):
        draw = random.Random(3).choice
        self.metadata.create_all(connection)
        for table, count in ((self.owner, 8), (self.item, ROWS)):
            rows = []
            for number in range(1, count + 1):
                row = {name: draw(values) for name, values in VALUES.items()}
                row |= {"id": self.external(table, number), "n": number, "k": draw([1, 2, 3, None])}
                row["doc"] = draw(DOCUMENTS)
                if table is self.item:
                    row["owner_id"] = self.external(self.owner, draw([1, 2, 3, 4, 5, None]))
                rows.append(row)
            connection.execute(insert(table), rows)
        # These rows now share one ciphertext.
        connection.execute(
            update(self.item).where(self.item.c.n % 9 == 0).values(name="bob", size=7)
        )
