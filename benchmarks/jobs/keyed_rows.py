"""Loading rows whose key and foreign key are shown as UUIDs."""

from uuid import UUID

from sqlalchemy import BigInteger, Column, ForeignKey, String, Uuid, select

from benchmarks.filling import fill
from benchmarks.results import Result, at_most
from benchmarks.twins import Twin, pair, race, started
from benchmarks.workload import person

PEOPLE_IN_A_HOUSEHOLD = 2
_ODD_128_BITS = 0x9E3779B97F4A7C15F39CC0605CEDC835


class People(Twin):
    """The rows of the `rows` job. The twins' UUIDs differ, so only the values are compared."""

    compared = ("email", "income")

    def columns(self, sc):
        self.is_encrypted = bool(sc)

        def key():
            return Column(sc.ExternalUUID() if sc else Uuid, primary_key=True)

        self.Household = self.model(f"{self.name}_household", {"id": key()})
        return {
            "id": key(),
            "household_id": Column(ForeignKey(self.Household.id)),
            "email": Column(sc.EncryptedString(), sc.BlindIndex(unique=True))
            if sc
            else Column(String, unique=True),
            "income": Column(sc.OPEInteger()) if sc else Column(BigInteger, index=True),
        }

    def stored_ids(self, numbers):
        if self.is_encrypted:
            return [number + 1 for number in numbers]
        ids = [UUID(int=(number + 1) * _ODD_128_BITS % 2**128) for number in numbers]
        return ids if self.engine.dialect.supports_native_uuid else [id_.hex for id_ in ids]

    def fill(self):
        households = self.rows // PEOPLE_IN_A_HOUSEHOLD
        fill(
            self.engine, self.Household.__table__, households, lambda n: {"id": self.stored_ids(n)}
        )
        super().fill()

    def values(self, numbers):
        people = [person(number, self.rows) for number in numbers]
        return {
            "id": self.stored_ids(numbers),
            "household_id": self.stored_ids(n // PEOPLE_IN_A_HOUSEHOLD for n in numbers),
        } | {name: [p[name] for p in people] for name in people[0]}

    def load(self, session):
        people = session.scalars(select(self.Model)).all()
        assert type(people[0].id) is type(people[0].household_id) is UUID
        return people


def keyed_rows(url, sizes):
    with started(People, url, pair(sizes.rows)) as workers:
        times = race(workers, sizes.short_rounds // 2, "load")
    job = f"Load {sizes.rows:,} ORM rows with an `ExternalUUID` key and foreign key"
    yield Result(job, times["ours"], "plaintext with `Uuid` columns", times["plain"], at_most(1.3))
