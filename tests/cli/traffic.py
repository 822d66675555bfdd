"""An instance of an application, which compares each of its answers with plaintext."""

import random
import threading
import time
from collections import Counter

from sqlalchemy import func, insert, select, update
from sqlalchemy.exc import IntegrityError, OperationalError

MYSQL_DEADLOCK = 1213


class Application(threading.Thread):
    """Changes only its own rows, so that its plaintext twin of them is always right."""

    def __init__(self, engine, owner, table, rows=400):
        super().__init__()
        self.engine, self.owner, self.table = engine, owner, table
        self.random = random.Random(owner)
        self.last_id = owner * 10**6
        self.twin = {row["id"]: row for row in (self.new_row() for _ in range(rows))}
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
                self.step()
                self.steps += 1
        except BaseException as failure:
            self.failure = failure

    def step(self):
        self.write(self.table)
        self.read(self.table)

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


def let_work(applications):
    """Returns once each has both begun and ended a step."""
    for application, goal in [(each, each.steps + 2) for each in applications]:
        while application.steps < goal:
            if application.failure:
                raise application.failure
            time.sleep(0.005)
