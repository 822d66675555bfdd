"""A whole rotation, indexes included, under connections that compare each answer with plaintext."""

import random
import threading
import time
from collections import Counter

from sqlalchemy import Column, Integer, MetaData, Table, func, insert, select, update
from sqlalchemy.exc import IntegrityError, OperationalError
from sqlalchemy.schema import CreateColumn

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    Keyring,
    RangeIndex,
    check_database,
    configure,
    transforms,
)
from tests.support import databases
from tests.support.rings import KEY_1, KEY_2, KEY_3

OWNERS, ROWS_EACH = 2, 400
MYSQL_DEADLOCK = 1213
OLD, NEW = {"key_id": 1}, {"key_id": 3}


def people(*generations):
    def indexes(kind, sibling, **settings):
        return [kind(column=f"{sibling}{g['key_id']}", **settings, **g) for g in generations]

    emails = indexes(BlindIndex, "email_", unique=True, transform=transforms.casefold)
    return Table(
        "people",
        MetaData(),
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("owner", Integer),
        Column("email", EncryptedString(), *emails),
        Column("town", EncryptedString(backend="boring"), *indexes(BlindIndex, "town_", bits=2)),
        Column("income", Encrypted(Integer()), *indexes(RangeIndex, "income_")),
    )


BEFORE = people(OLD)
WRITING_BOTH = people(OLD, NEW | {"standby": True})
READING_NEW = people(NEW, OLD)
AFTER = people(NEW)


class Application(threading.Thread):
    """Changes only its own rows, so that its plaintext twin of them is always right."""

    def __init__(self, engine, owner):
        super().__init__()
        self.engine, self.owner, self.table = engine, owner, BEFORE
        self.random = random.Random(owner)
        self.last_id = owner * 10**6
        self.twin = {row["id"]: row for row in (self.new_row() for _ in range(ROWS_EACH))}
        self.steps, self.stopping, self.failure = 0, False, None
        with engine.begin() as connection:
            connection.execute(insert(self.table), list(self.twin.values()))

    def new_row(self):
        self.last_id += 1
        return {"id": self.last_id, "owner": self.owner} | self.new_values()

    def new_values(self):
        return {
            "email": f"u{self.random.getrandbits(64)}@example.org",
            "town": f"town {self.random.randrange(30)}",
            "income": self.random.randrange(-500, 500),
        }

    def run(self):
        try:
            while not self.stopping:
                self.write(self.table)
                self.read(self.table)
                self.steps += 1
        except BaseException as failure:
            self.failure = failure

    def execute(self, statement):
        while True:
            try:
                with self.engine.begin() as connection:
                    return connection.execute(statement).rowcount
            except OperationalError as error:
                if error.orig.args[0] != MYSQL_DEADLOCK:
                    raise

    def write(self, t):
        row, values = self.random.choice(list(self.twin.values())), self.new_values()
        try:
            self.execute(insert(t).values(self.new_row() | {"email": row["email"].upper()}))
        except IntegrityError:
            pass
        else:
            raise AssertionError("a duplicate email was accepted")
        assert self.execute(update(t).where(t.c.email == row["email"]).values(values)) == 1
        row.update(values)

        neighbours = [other for other in self.twin.values() if other["town"] == row["town"]]
        in_town = update(t).where(t.c.owner == self.owner, t.c.town == row["town"])
        assert self.execute(in_town.values(income=self.steps)) == len(neighbours)
        for other in neighbours:
            other["income"] = self.steps

        added = self.new_row()
        self.execute(insert(t).values(added))
        self.twin[added["id"]] = added
        gone = self.twin.pop(self.random.choice(list(self.twin)))
        assert self.execute(t.delete().where(t.c.email == gone["email"].title())) == 1

    def read(self, t):
        rows = list(self.twin.values())
        town, low = self.random.choice(rows)["town"], self.random.randrange(-500, 500)
        mine = select(t.c.id).where(t.c.owner == self.owner)
        by_income = sorted(rows, key=lambda row: (row["income"], row["id"]))
        with self.engine.connect() as connection:
            in_town = connection.scalars(mine.where(t.c.town == town)).all()
            elsewhere = connection.scalar(
                select(func.count()).where(t.c.owner == self.owner, t.c.town != town)
            )
            in_range = connection.scalars(
                mine.where(t.c.income.between(low, low + 200)).order_by(t.c.income, t.c.id)
            ).all()
        assert Counter(in_town) == Counter(row["id"] for row in rows if row["town"] == town)
        assert elsewhere == len(rows) - len(in_town)
        assert in_range == [row["id"] for row in by_income if low <= row["income"] <= low + 200]

    def let_work(self):
        """Returns once a step has both begun and ended."""
        goal = self.steps + 2
        while self.steps < goal:
            if self.failure:
                raise self.failure
            time.sleep(0.005)


def add_siblings(engine):
    for tree in WRITING_BOTH.indexes:
        (column,) = tree.columns
        if column.name not in BEFORE.c:
            with engine.begin() as connection:
                definition = CreateColumn(column).compile(connection)
                connection.exec_driver_sql(f"ALTER TABLE people ADD COLUMN {definition}")
            tree.create(engine)


def drop_siblings(engine):
    for tree in BEFORE.indexes:
        tree.drop(engine)
        with engine.begin() as connection:
            connection.exec_driver_sql(f"ALTER TABLE people DROP COLUMN {tree.columns[0].name}")


def test_every_answer_stays_right(clinic, url):
    def command(*arguments, models):
        return clinic(*arguments, "--models", f"tests.cli.test_online_rotation:{models}")

    def use(ring):
        configure(ring)
        for application in applications:
            application.let_work()

    def deploy(table):
        check_database(engine, table)
        for application in applications:
            application.table = table
            for running in applications:
                running.let_work()

    def steps():
        return sum(application.steps for application in applications)

    patient = {"connect_args": {"timeout": 60}} if url.drivername == "sqlite" else {}
    keys = {1: KEY_1, 2: KEY_2, 3: KEY_3}
    with databases.connected(url, **patient) as engine:
        BEFORE.create(engine)
        applications = [Application(engine, owner) for owner in range(OWNERS)]
        try:
            for application in applications:
                application.start()
            use(Keyring(keys, primary=1))
            # Back and forth, until many steps have run beside a rotation.
            overlapping = 0
            while overlapping < 12:
                for primary in (2, 3):
                    use(Keyring(keys, primary))
                    overlapping -= steps()
                    assert command("rotate", models="BEFORE").status == 0
                    overlapping += steps()
            assert command("key-usage", 2, models="BEFORE").status == 0

            add_siblings(engine)
            deploy(WRITING_BOTH)
            assert "people.email_3: no term" in command("check", models="WRITING_BOTH").out
            assert command("check", "--repair", models="WRITING_BOTH").status == 0
            deploy(READING_NEW)
            deploy(AFTER)
            assert command("key-usage", 1, models="AFTER").status == 1
            drop_siblings(engine)
            assert command("key-usage", 1, models="AFTER").status == 0
            use(Keyring({3: KEY_3}))
        finally:
            for application in applications:
                application.stopping = True
            for application in applications:
                application.join()
        assert [application.failure for application in applications] == [None] * OWNERS
        with engine.connect() as connection:
            stored = {row.id: row._asdict() for row in connection.execute(select(AFTER))}
    assert stored == {id_: row for a in applications for id_, row in a.twin.items()}
    assert command("check", models="AFTER").status == 0
