"""The models that the commands are pointed at."""

import datetime as dt
from uuid import UUID

from sqlalchemy import Date, ForeignKey, insert, select
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    OPEInteger,
    transforms,
)


class Base(DeclarativeBase):
    pass


class Patient(Base):
    __tablename__ = "patient"
    id: Mapped[UUID] = mapped_column(ExternalUUID(), primary_key=True)
    org: Mapped[int]
    email: Mapped[str] = mapped_column(
        EncryptedString(), BlindIndex(unique=True, transform=transforms.casefold)
    )
    ssn: Mapped[str] = mapped_column(EncryptedString(), BlindIndex(bits=4))
    income: Mapped[int | None] = mapped_column(OPEInteger())
    born: Mapped[dt.date] = mapped_column(Encrypted(Date()))
    ssn_born = CompoundIndex("ssn", "born", bits=32)


class Note(Base):
    __tablename__ = "note"
    patient_id: Mapped[UUID] = mapped_column(ForeignKey("patient.id"), primary_key=True)
    page: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    text: Mapped[str] = mapped_column(EncryptedString(backend="boring"), BlindIndex(bits=12))


def patient(n, org=1):
    return {
        "org": org,
        "email": f"Secret{n}@example.org",
        "ssn": f"secret-{n:05}",
        "income": n * 37 if n % 4 else None,
        "born": dt.date(1950, 1, 1) + dt.timedelta(n),
    }


def fill(engine, patients, notes=0):
    Base.metadata.create_all(engine)
    with engine.begin() as connection:
        connection.execute(insert(Patient), [patient(n) for n in range(patients)])
        first = connection.scalar(select(Patient.id).order_by(Patient.id).limit(1))
        pages = [{"patient_id": first, "page": n, "text": f"secret {n}"} for n in range(notes)]
        if pages:
            connection.execute(insert(Note), pages)


def everything(engine):
    with engine.connect() as connection:
        patients = connection.execute(select(Patient).order_by(Patient.id)).all()
        return patients + connection.execute(select(Note).order_by(Note.page)).all()
