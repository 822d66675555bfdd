"""Loading rows whose keys follow their owners, from a `KeyStore`."""

import os

from sqlalchemy import BigInteger, Column, Integer, String, create_engine, event, insert, select
from sqlalchemy.orm import Session

from benchmarks.filling import settle
from benchmarks.results import Result, at_most
from benchmarks.twins import Twin, race, started
from benchmarks.workload import person

FEW_OWNERS = 20
MOST_QUERIES = 10
_LONGER_THAN_A_RUN = 3600


class People(Twin):
    """The values of the `rows` job. Neighbouring rows have different owners."""

    compared = ("id", "owner_id", "email", "income")

    def columns(self, sc, owners):
        self.sc, self.owners = sc, owners
        owner = (self.name, "owner_id")
        return {
            "id": Column(Integer, primary_key=True),
            "owner_id": Column(Integer),
            "email": Column(sc.EncryptedString(owner=owner) if sc else String),
            "income": Column(sc.Encrypted(BigInteger, owner=owner) if sc else BigInteger),
        }

    def use_new_store(self):
        """Starts with an empty cache, and returns the store's engine."""
        engine = create_engine(self.engine.url)
        if engine.name == "sqlite":  # One file takes one writer at a time.
            engine = create_engine(engine.url.set(database=f"{engine.url.database}.{self.name}"))
        store = self.sc.KeyStore(engine, cache_seconds=_LONGER_THAN_A_RUN)
        store.create()
        self.sc.configure(self.sc.Keyring.parse(os.environ["BENCHMARK_KEY"]), owners=store)
        return engine

    def fill(self):
        if self.sc:
            self.use_new_store()
        rows = [
            {"id": n + 1, "owner_id": n % self.owners} | person(n, self.rows)
            for n in range(self.rows)
        ]
        table = self.Model.__table__
        with self.engine.begin() as connection:
            table.create(connection)
            connection.execute(insert(table), rows)
        settle(self.engine, table)

    def load(self, session):
        return session.scalars(select(self.Model)).all()

    def queries_when_cold(self):
        sent = []
        event.listen(self.use_new_store(), "before_cursor_execute", lambda *_: sent.append(None))
        with Session(self.engine) as session:
            assert len(self.load(session)) == self.rows
        assert sent, "the keys did not come from the store"
        return len(sent)


def owners(url, sizes):
    rows = sizes.rows // 10
    for count, limit in ((FEW_OWNERS, 1.5), (rows, 5)):
        variants = {
            f"{name}_{count}": {"rows": rows, "encrypted": name == "ours", "owners": count}
            for name in ("ours", "plain")
        }
        with started(People, url, variants) as workers:
            ours, plain = race(workers, sizes.short_rounds, "load").values()
            queries = workers[f"ours_{count}"].call("queries_when_cold")
        job = f"Load {rows:,} ORM rows of {count:,} owners"
        yield Result(f"{job}, with their keys cached", ours, "plaintext", plain, at_most(limit))
    job = f"{job}, with no key cached: ask the store"
    yield Result(job, queries, "the limit", MOST_QUERIES, at_most(1), unit="queries")
