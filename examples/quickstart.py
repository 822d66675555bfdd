"""Encrypt columns, then search and sort them. Run: python examples/quickstart.py"""

import os
import secrets
from uuid import UUID

from sqlalchemy import create_engine, select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from sqla_searchcrypt import (
    BlindIndex,
    EncryptedString,
    ExternalUUID,
    Keyring,
    OPEInteger,
    configure,
    transforms,
)

if "SEARCHCRYPT_KEYS" not in os.environ:
    # This key ends with the process, as the database does. Keep one from `searchcrypt keygen`.
    configure(Keyring({1: secrets.token_bytes(32)}))


class Base(DeclarativeBase):
    pass


class Patient(Base):
    __tablename__ = "patient"

    id: Mapped[UUID] = mapped_column(ExternalUUID(), primary_key=True)
    email: Mapped[str] = mapped_column(
        EncryptedString(), BlindIndex(unique=True, transform=transforms.casefold)
    )
    income: Mapped[int] = mapped_column(OPEInteger())


engine = create_engine("sqlite://")
Base.metadata.create_all(engine)

with Session(engine) as session:
    session.add_all(
        [
            Patient(email="ada@example.org", income=52_000),
            Patient(email="bo@example.org", income=87_000),
            Patient(email="cy@example.org", income=41_000),
        ]
    )
    session.commit()

    ada = session.scalars(select(Patient).where(Patient.email == "Ada@Example.org")).one()
    print("Found by email:", ada.email, "with the id", ada.id)

    in_range = select(Patient).where(Patient.income.between(40_000, 60_000))
    for patient in session.scalars(in_range.order_by(Patient.income)):
        print("In the range:  ", patient.email, patient.income)

    stored = session.connection().exec_driver_sql("SELECT id, email FROM patient").first()
    print("The database has:", stored.id, stored.email.hex()[:48] + "...")
