"""Models under SQLModel, which are Pydantic models too."""

import json
from uuid import UUID

import pytest
from sqlalchemy import Column, inspect
from sqlalchemy.orm import registry
from sqlmodel import Field, Session, SQLModel, col, select

from sqla_searchcrypt import BlindIndex, EncryptedString, ExternalUUID, OPEInteger, transforms

FIELDS = {"id", "email", "phone", "income"}


class Base(SQLModel, registry=registry()):
    pass


class Customer(Base, table=True):
    id: UUID | None = Field(default=None, sa_column=Column(ExternalUUID(), primary_key=True))
    email: str = Field(
        sa_column=Column(EncryptedString(), BlindIndex(bits=1, transform=transforms.casefold))
    )
    phone: str = Field(sa_type=EncryptedString, sa_column_args=[BlindIndex(bits=2)])
    income: int = Field(sa_type=OPEInteger)


@pytest.fixture
def session(engine):
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add_all(
            Customer(email=f"user{n}@example.org", phone=f"555-010{n}", income=100 - 10 * n)
            for n in range(10)
        )
        session.commit()
        yield session


def test_rows_are_found_by_match_range_and_id(session):
    found = session.exec(select(Customer).where(Customer.email == "USER3@example.org")).one()
    assert session.exec(select(Customer).where(Customer.phone == "555-0103")).one() is found
    incomes = select(Customer.income).where(col(Customer.income).between(20, 40))
    assert session.exec(incomes.order_by(Customer.income)).all() == [20, 30, 40]
    session.expunge_all()
    assert session.get(Customer, found.id).income == 70


def test_an_update_keeps_the_indexes_right(session):
    customer = session.exec(select(Customer).where(Customer.income == 70)).one()
    customer.sqlmodel_update({"email": "moved@example.org", "income": 500})
    session.commit()
    assert session.exec(select(Customer.email).where(Customer.income > 100)).all() == [
        "moved@example.org"
    ]
    assert session.exec(select(Customer).where(Customer.email == "moved@example.org")).one()
    assert not session.exec(select(Customer).where(Customer.email == "user3@example.org")).all()


def test_siblings_are_in_the_table_and_in_no_output(session, engine):
    stored = {column["name"] for column in inspect(engine).get_columns("customer")}
    assert stored - FIELDS == {"email_bidx", "phone_bidx", "income_ope"}
    assert set(Customer.model_json_schema()["properties"]) == FIELDS

    def assert_shows_only_fields(customer):
        assert set(customer.model_dump()) == FIELDS
        assert set(json.loads(customer.model_dump_json())) == FIELDS
        assert set(dict(customer)) == FIELDS
        assert not any(sibling in repr(customer) for sibling in stored - FIELDS)

    customer = Customer(email="new@example.org", phone="555-0199", income=1)
    session.add(customer)
    session.flush()
    assert_shows_only_fields(customer)
    customer.income = 2
    session.flush()
    assert_shows_only_fields(customer)
    session.commit()
    session.refresh(customer)
    assert_shows_only_fields(customer)
    assert_shows_only_fields(session.exec(select(Customer)).first())
