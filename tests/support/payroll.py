"""A payroll declared twice, plain and with `Scan()` on each secret, for statements that compute."""

import random
from datetime import date, datetime, timedelta
from decimal import Decimal
from types import SimpleNamespace

from sqlalchemy import JSON, Boolean, Date, DateTime, Double, ForeignKey, Integer, Numeric
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column, relationship

from sqla_searchcrypt import Encrypted, Scan
from tests.support.answers import assert_alike
from tests.support.twins import ExactText

NAMES = ["Ada Byron", "ada king", "Bob", "cy", " Dee ", "Zoë", "eve", None]
SALARIES = ["1200.50", "1200.50", "999.99", "3100.00", "45.05", "-20.25", "2750.10", None]
DAYS = [date(2019, 12, 31), date(2020, 2, 29), date(2020, 2, 3), date(2023, 7, 14), None]


def declare(encrypted, database):
    prefix = "enc_" if encrypted else "plain_"

    def secret(type_):
        return mapped_column(Encrypted(type_), Scan()) if encrypted else mapped_column(type_)

    class Base(DeclarativeBase):
        pass

    class Team(Base):
        __tablename__ = prefix + "team"
        id = mapped_column(Integer, primary_key=True)
        floor = mapped_column(Integer)
        title = secret(ExactText(30))
        budget = secret(Numeric(12, 2))
        staff = relationship(lambda: Employee, order_by=lambda: Employee.id)

    class Employee(Base):
        __tablename__ = prefix + "employee"
        id = mapped_column(Integer, primary_key=True)
        team_id = mapped_column(ForeignKey(Team.id))
        boss_id = mapped_column(Integer)
        grade = mapped_column(Integer)
        site = mapped_column(ExactText(10))
        reviewed = mapped_column(Date)
        name = secret(ExactText(30))
        salary = secret(Numeric(10, 2))
        hours = secret(Integer())
        rating = secret(Double())
        hired = secret(Date())
        seen = secret(DateTime())
        active = secret(Boolean())
        details = secret(JSONB() if database == "postgresql" else JSON())
        payments = relationship(lambda: Payment, order_by=lambda: Payment.id)

    class Payment(Base):
        __tablename__ = prefix + "payment"
        id = mapped_column(Integer, primary_key=True)
        employee_id = mapped_column(ForeignKey(Employee.id))
        amount = secret(Numeric(10, 2))
        paid = secret(Date())

    return SimpleNamespace(Base=Base, Team=Team, Employee=Employee, Payment=Payment, on=database)


def populate(twin, session):
    draw = random.Random(3).choice
    teams = [("Sales", "9000.00"), ("ops", "2500.00"), ("Legal", None), ("empty", "10.00")]
    for key, (title, budget) in enumerate(teams, 1):
        session.add(
            twin.Team(id=key, floor=key % 2, title=title, budget=budget and Decimal(budget))
        )
    for key in range(1, 17):
        salary, hired = SALARIES[key % 8], draw(DAYS)
        employee = twin.Employee(
            id=key,
            team_id=draw([1, 1, 2, 2, 3, None]),
            boss_id=draw([1, 2, 3, 4, 5, None]),
            grade=draw([1, 2, 3]),
            site=draw(["north", "south"]),
            reviewed=draw(DAYS),
            name=NAMES[key * 3 % 8 if key < 12 else key % 5],
            salary=salary and Decimal(salary),
            hours=draw([40, 40, 37, 8, -3, None]),
            rating=draw([0.5, 2.25, 4.0, -1.5, None]),
            hired=hired,
            seen=draw([datetime(2024, 1, 31, 23, 30), datetime(2024, 3, 1, 8, 5, 9), None]),
            active=draw([True, False, None]),
            details={
                "level": draw([1, 2, 7]),
                "remote": draw([True, False]),
                "home": {"share": draw([0.25, 1.5]), "city": draw(["Oslo", "Łódź"]), "zip": None},
                **draw([{"tags": ["a", "b"]}, {"tags": ['"c"\n', True, 3, []]}, {}]),
            },
        )
        session.add(employee)
    for key in range(1, 31):
        amount = Decimal(draw([1000, 25075, 99999, 120050, -505])).scaleb(-2)
        paid = date(2024, 1, 20) + timedelta(draw(range(60)))
        session.add(twin.Payment(id=key, employee_id=draw(range(1, 13)), amount=amount, paid=paid))
    session.commit()


class Payroll:
    def __init__(self, engine, database):
        self.engine, self.database = engine, database
        self.both = self.plain, self.encrypted = declare(False, database), declare(True, database)
        for twin in self.both:
            twin.Base.metadata.create_all(engine)
            with Session(engine) as session:
                populate(twin, session)

    def answer(self, twin, build):
        """Returns the rows of `build(twin)`, which is a statement or a function of a Session."""
        with Session(self.engine) as session:
            built = build(twin)
            return built(session) if callable(built) else session.execute(built).all()

    def assert_same(self, build):
        """Compares the twins' rows, with their order and their types."""
        plain = self.answer(self.plain, build)
        assert plain, "an empty answer would prove little"
        assert_alike(self.answer(self.encrypted, build), plain)
