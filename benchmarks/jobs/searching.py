"""Searching, sorting and adding up what no B-tree can answer."""

from hashlib import blake2s
from itertools import cycle, islice, product

from sqlalchemy import Column, Integer, String, func, select

from benchmarks.results import Result, at_most
from benchmarks.twins import Twin, pair, race, started

PAGE = 20
SYLLABLE_OF_BYTE = list(islice(cycle(map("".join, product("bcdfghjklmnprstvwz", "aeiou"))), 256))
UNINDEXED = "plaintext with no index"


def name_of(number):
    """22 characters. Words are of fixed lengths, so that every collation sorts them alike."""
    drawn = blake2s(number.to_bytes(8), digest_size=10).digest()
    letters = "".join([SYLLABLE_OF_BYTE[byte] for byte in drawn])
    return f"{letters[:6]} {letters[6:12]} {letters[12:]}".title()


class Scanned(Twin):
    compared = ("id", "name")

    def columns(self, sc):
        return {
            "id": Column(Integer, primary_key=True),
            "name": Column(sc.EncryptedString(), sc.Scan()) if sc else Column(String),
            "income": Column(sc.Encrypted(Integer()) if sc else Integer),
        }

    def values(self, numbers):
        names = list(map(name_of, numbers))
        return {"id": numbers, "name": names, "income": [n * 7919 % 200_000 for n in numbers]}

    def search(self, session):
        """For six letters from within some row's surname."""
        part = name_of(self.random.randrange(self.rows))[-7:-1].upper()
        return session.scalars(select(self.Model).where(self.Model.name.ilike(f"%{part}%"))).all()

    def first_page(self, session):
        return session.scalars(select(self.Model).order_by(self.Model.name).limit(PAGE)).all()

    def total(self, session):
        return session.scalars(select(func.sum(self.Model.income))).all()


class Filtered(Scanned):
    def columns(self, sc):
        name = Column(sc.EncryptedString(), sc.TextIndex()) if sc else Column(String)
        return {"id": Column(Integer, primary_key=True), "name": name}

    def values(self, numbers):
        return {"id": numbers, "name": list(map(name_of, numbers))}


def scan(url, sizes):
    rows = sizes.rows * 2
    with started(Scanned, url, pair(rows)) as workers:
        for query, job, target in (
            ("search", "`ilike('%…%')` by `Scan()`", at_most(3)),
            ("first_page", f"The first {PAGE} rows sorted by text, by `Scan()`", None),
            ("total", "`sum`", None),
        ):
            times = race(workers, sizes.long_rounds * 2 + 1, query)
            yield Result(f"{job}, {rows:,} rows", times["ours"], UNINDEXED, times["plain"], target)


def text(url, sizes):
    rows = sizes.rows * 10
    with started(Filtered, url, pair(rows)) as workers:
        times = race(workers, sizes.long_rounds * 2 + 1, "search")
        decrypted = workers["ours"].call("cells_decrypted", "search", sizes.long_rounds * 2)
    job = f"`ilike('%…%')` by `TextIndex()`, {rows:,} rows"
    yield Result(job, times["ours"], UNINDEXED, times["plain"], at_most(2))
    yield Result(
        "Rows that this search decrypts",
        decrypted,
        "2% of the table",
        rows / 50,
        at_most(1),
        "rows",
    )
