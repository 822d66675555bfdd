"""An application's models and queries, which mypy and pyright check in their strict modes."""

import secrets
from datetime import date
from decimal import Decimal
from typing import Annotated, Any, assert_type
from uuid import UUID

from sqlalchemy import JSON, Date, ForeignKey, Numeric, create_engine, func, select, update
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    IdCodec,
    Keyring,
    OPEInteger,
    RangeIndex,
    configure,
    tenant,
    term,
    transforms,
)

PublicId = Annotated[UUID, mapped_column(ExternalUUID(), primary_key=True)]


class Base(DeclarativeBase):
    pass


class Clinic(Base):
    __tablename__ = "clinic"

    id: Mapped[PublicId]
    patients: Mapped[list["Patient"]] = relationship(order_by="Patient.born")


class Patient(Base):
    __tablename__ = "patient"

    id: Mapped[PublicId]
    clinic_id: Mapped[UUID] = mapped_column(ForeignKey("clinic.id"))
    email: Mapped[str] = mapped_column(
        EncryptedString(), BlindIndex(unique=True, transform=transforms.casefold)
    )
    ssn: Mapped[str] = mapped_column(
        EncryptedString(11),
        BlindIndex(bits=12),
        BlindIndex("last4", bits=4, transform=transforms.last_four_digits),
    )
    income: Mapped[int | None] = mapped_column(OPEInteger())
    born: Mapped[date] = mapped_column(Encrypted(Date()), RangeIndex())
    owed: Mapped[Decimal] = mapped_column(Encrypted(Numeric[Decimal](10, 2)), default=Decimal(0))
    notes: Mapped[dict[str, Any]] = mapped_column(Encrypted(JSON), default=dict)
    ssn_born = CompoundIndex("ssn", "born", bits=8)


def query(session: Session) -> None:
    born = date(1990, 1, 2)
    new = Patient(email="ada@example.org", ssn="123-45-6789", income=50_000, born=born)
    session.add(Clinic(patients=[new]))

    ada = session.scalars(select(Patient).where(Patient.email == "Ada@Example.org")).one()
    assert_type(ada.id, UUID)
    assert_type(ada.income, int | None)
    assert_type(ada.ssn_born, tuple[Any, ...])
    assert_type(session.get(Patient, ada.id), Patient | None)

    for condition in (
        Patient.ssn.by("last4") == "6789",
        Patient.ssn.in_(["123-45-6789"]),
        Patient.income.between(40_000, 60_000),
        Patient.born < date(2000, 1, 1),
        Patient.ssn_born == ("123-45-6789", born),
        Patient.ssn_born.in_([("123-45-6789", born)]),
    ):
        statement = select(Patient.email).where(condition).order_by(Patient.income.desc())
        assert assert_type(session.scalars(statement).one(), str) == ada.email

    assert_type(session.scalars(select(func.min(Patient.born))).one(), date)
    assert_type(term(Patient.email, ada.email), bytes | str | None)
    session.execute(update(Patient).where(Patient.ssn_born != ("0", born)).values(income=None))


def main() -> None:
    master = secrets.token_bytes(32)
    assert_type(IdCodec.for_column(master, "patient", "id").encode(1), UUID)
    configure(require_tenant=True)
    engine = create_engine("sqlite://")
    Base.metadata.create_all(engine)
    with tenant(Keyring({1: master})) as keyring, Session(engine) as session:
        assert_type(keyring, Keyring)
        query(session)


if __name__ == "__main__":
    main()
