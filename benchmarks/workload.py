"""One contender's table and the timed operations on it. Answers are checked outside the timing."""

import gc
import os
import random
import resource
import secrets
import sys
import time
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from sqlalchemy import Column, Integer, bindparam, create_engine, insert, select, text, update
from sqlalchemy.orm import DeclarativeBase, Session
from sqlalchemy.schema import CreateColumn

from benchmarks.filling import settle

BATCH_SIZE = 10_000
RANGE_SIZE = 100
WRITE_STEPS = 10
INCOME_STEP = 10
# Multiplying by a large prime shuffles the rows, so that no B-tree is filled in order.
_EMAIL_PRIME, _INCOME_PRIME = 2_654_435_761, 2_246_822_519


def person(number, rows):
    return {
        "email": f"user{number * _EMAIL_PRIME % rows:07}@example.org",
        "income": number * _INCOME_PRIME % rows * INCOME_STEP,
    }


class Workload:
    """A method that is timed returns its seconds: for each statement, if it takes a count."""

    def __init__(self, url, contender, table, rows, *, unique=True, engine=None):
        class Base(DeclarativeBase):
            pass

        class Person(Base):
            __tablename__ = table
            id = Column(Integer, primary_key=True)
            email, income = import_module(f"benchmarks.contenders.{contender}").columns(
                unique, rows
            )

        self.engine = engine or create_engine(url)
        self.Person = Person
        self.table = Person.__table__
        self.rows = rows
        self.written = 0
        self.elapsed = 0.0
        self.random = random.Random(0)

    def row(self, number):
        return person(number, self.rows)

    @contextmanager
    def timed_session(self):
        with Session(self.engine) as session:
            session.connection()
            started = time.perf_counter()
            yield session
            self.elapsed = time.perf_counter() - started

    def create(self):
        self.table.drop(self.engine, checkfirst=True)
        self.table.create(self.engine)
        self.written = 0

    def write_step(self):
        """Inserts the next of the table's `WRITE_STEPS` equal parts."""
        total, stop = 0.0, self.written + self.rows // WRITE_STEPS
        for start in range(self.written, stop, BATCH_SIZE):
            batch = [self.row(number) for number in range(start, min(start + BATCH_SIZE, stop))]
            with self.timed_session() as session:
                session.execute(insert(self.Person), batch)
                session.commit()
            total += self.elapsed
        self.written = stop
        return total

    def settle(self):
        settle(self.engine, self.table)

    def fill(self):
        self.create()
        for _ in range(WRITE_STEPS):
            self.write_step()
        self.settle()

    def load(self):
        gc.collect()  # Of the last round's objects.
        with self.timed_session() as session:
            people = session.scalars(select(self.Person)).all()
        assert len(people) == self.rows
        assert all({"email": p.email, "income": p.income} == self.row(p.id - 1) for p in people)
        return self.elapsed

    def look_up(self, count):
        Person = self.Person
        wanted = [self.row(number) for number in self.random.sample(range(self.rows), count)]
        with self.timed_session() as session:
            found = [
                session.scalars(select(Person).where(Person.email == row["email"])).one().income
                for row in wanted
            ]
        assert found == [row["income"] for row in wanted]
        return self.elapsed / count

    def load_range(self, count):
        Person, width = self.Person, RANGE_SIZE * INCOME_STEP
        lows = [self.random.randrange(self.rows - RANGE_SIZE) * INCOME_STEP for _ in range(count)]
        sizes = []
        with self.timed_session() as session:
            for low in lows:
                statement = select(Person).where(Person.income.between(low, low + width - 1))
                sizes.append(len(session.scalars(statement).all()))
        assert sizes == [RANGE_SIZE] * count
        return self.elapsed / count

    def core_select(self, count):
        """About the cheapest statement there is, and so the one where an overhead shows most."""
        statement = select(self.table).where(self.table.c.id == bindparam("key"))
        with self.timed_session() as session:
            connection = session.connection()
            for key in range(1, count + 1):
                connection.execute(statement, {"key": key}).one()
        return self.elapsed / count

    def core_update(self, count):
        statement = update(self.table).where(self.table.c.id == bindparam("key"))
        # The session rolls back, so each round meets the same values.
        with self.timed_session() as session:
            connection = session.connection()
            for key in range(1, count + 1):
                connection.execute(statement, {"key": key, "income": 0})
        return self.elapsed / count

    def candidates(self):
        """How many rows share the term of an email that is in the table, on average."""
        buckets = f"SELECT count(*) AS size FROM {self.table.name} GROUP BY email_bidx"
        with self.engine.connect() as connection:
            pairs = connection.scalar(text(f"SELECT sum(size * size) FROM ({buckets}) AS buckets"))
        return int(pairs) / self.rows

    def bytes_per_row(self):
        """On disk, with the indexes."""
        sql = "SELECT pg_total_relation_size(CAST(:name AS regclass))"
        if self.engine.name == "sqlite":
            sql = "SELECT sum(pgsize) FROM dbstat JOIN sqlite_master USING (name)"
            sql += " WHERE tbl_name = :name"
        with self.engine.connect() as connection:
            return connection.scalar(text(sql), {"name": self.table.name}) / self.rows

    def backfill(self):
        """Adds both indexes to the full table: empty siblings, their terms, then their B-trees."""
        from sqla_searchcrypt.rows import backfill

        table = self.table
        indexes = [i for name in ("email", "income") for i in table.c[name].type.searchable.indexes]
        with self.engine.begin() as connection:
            for b_tree in table.indexes:
                b_tree.drop(connection)
            for sibling in (table.c[index.column] for index in indexes):
                definition = CreateColumn(sibling).compile(connection)
                connection.execute(text(f"ALTER TABLE {table.name} DROP COLUMN {sibling.name}"))
                connection.execute(text(f"ALTER TABLE {table.name} ADD COLUMN {definition}"))
        with self.timed_session() as session:
            backfill(session.connection(), table, indexes, progress=None)
            for b_tree in table.indexes:
                b_tree.create(session.connection())
            session.commit()
        elapsed = self.elapsed
        self.look_up(10)
        self.load_range(10)
        return elapsed

    def rotate(self):
        """Re-encrypts every row under a key that only this process has."""
        from sqla_searchcrypt import Keyring, configure
        from sqla_searchcrypt.maintenance.inventory import protected_tables
        from sqla_searchcrypt.maintenance.rotation import rotate_table

        configure(Keyring.parse(f"2:{secrets.token_hex(32)},1:{os.environ['BENCHMARK_KEY']}"))
        (model,) = protected_tables(self.table)
        with self.engine.connect() as connection:
            started = time.perf_counter()
            assert rotate_table(connection, model).written == self.rows
            elapsed = time.perf_counter() - started
        self.look_up(10)
        return elapsed

    def stream(self):
        with self.timed_session() as session:
            people = session.scalars(select(self.Person).execution_options(yield_per=1000))
            assert sum(1 for _ in people) == self.rows
        return self.elapsed

    def use_another_table(self, contender):
        """Declares, writes and searches a second table on this same engine."""
        other = Workload(None, contender, "other", 110, unique=False, engine=self.engine)
        other.fill()
        other.look_up(10)
        other.load_range(10)

    def peak_memory(self):
        """The most that this process has ever held."""
        if sys.platform == "darwin":
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        # On Linux, ru_maxrss starts from the parent's peak.
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024
