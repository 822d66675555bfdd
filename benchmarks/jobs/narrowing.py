"""A common value under a truncated index, beside conditions that leave few rows."""

from sqlalchemy import Column, Integer, String, select, update

from benchmarks.results import Result, at_most
from benchmarks.twins import Twin, pair, race, started

ROWS_OF_AN_OWNER, PAGE = 60, 20
QUERIES = {
    "by_key": ("A common value and the key", at_most(3)),
    "update_by_key": ("The same as an UPDATE", at_most(3)),
    "of_one_owner": (f"A common value among one owner's {ROWS_OF_AN_OWNER} rows", at_most(5)),
    "first_page": (f"The first {PAGE} rows with a common value", at_most(10)),
}
FLAT = at_most(1.5)


class Tickets(Twin):
    """Six in seven are open."""

    compared = ("id", "state")

    def columns(self, sc):
        return {
            "id": Column(Integer, primary_key=True),
            "owner_id": Column(Integer, index=True),
            "priority": Column(Integer),
            "state": Column(sc.EncryptedString(), sc.BlindIndex())
            if sc
            else Column(String, index=True),
        }

    @property
    def owners(self):
        return self.rows // ROWS_OF_AN_OWNER

    def values(self, numbers):
        owners = self.owners
        return {
            "id": numbers,
            "owner_id": [n % owners for n in numbers],
            "state": ["open" if n % 7 else "closed" for n in numbers],
        }

    def open_and(self, condition):
        return condition, self.Model.state == "open"

    def any_key(self):
        return self.Model.id == self.random.randrange(self.rows)

    def by_key(self, session):
        return session.scalars(select(self.Model).where(*self.open_and(self.any_key()))).all()

    def update_by_key(self, session):
        statement = update(self.Model).where(*self.open_and(self.any_key())).values(priority=1)
        return [
            session.execute(statement, execution_options={"synchronize_session": False}).rowcount
        ]

    def of_one_owner(self, session):
        owner = self.Model.owner_id == self.random.randrange(self.owners)
        return session.scalars(select(self.Model).where(*self.open_and(owner))).all()

    def first_page(self, session):
        session.expunge_all()  # Or only the first page of a round would make objects.
        Ticket = self.Model
        page = select(Ticket).where(Ticket.state == "open").order_by(Ticket.id).limit(PAGE)
        return session.scalars(page).all()


def narrowing(url, sizes):
    small, large = sizes.rows * 3, sizes.rows * 30
    with started(Tickets, url, pair(large, large) | pair(small, small)) as workers:
        for query, (job, target) in QUERIES.items():
            times = race(workers, sizes.short_rounds // 2, query, sizes.statements // 5)
            for rows in (small, large):
                ours, plain = times[f"ours{rows}"], times[f"plain{rows}"]
                yield Result(f"{job}, {rows:,} rows", ours, "plaintext", plain, target)
            yield Result(
                f"{job}, {large:,} rows", ours, f"at {small:,}", times[f"ours{small}"], FLAT
            )
