"""A small application's models, for tests that need no twin."""

from datetime import date
from uuid import UUID

from sqlalchemy import JSON, Date, ForeignKey
from sqlalchemy.ext.mutable import MutableDict
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    OPEInteger,
    RangeIndex,
    transforms,
)


class Base(DeclarativeBase):
    pass


class Clinic(Base):
    __tablename__ = "clinic"
    id: Mapped[UUID] = mapped_column(ExternalUUID(), primary_key=True)
    patients: Mapped[list["Patient"]] = relationship(back_populates="clinic", order_by="Patient.id")


class Patient(Base):
    __tablename__ = "patient"
    id: Mapped[UUID] = mapped_column(ExternalUUID(), primary_key=True)
    clinic_id: Mapped[UUID | None] = mapped_column(ForeignKey("clinic.id"))
    clinic: Mapped[Clinic | None] = relationship(back_populates="patients")
    ward: Mapped[int | None]
    email: Mapped[str | None] = mapped_column(
        EncryptedString(), BlindIndex(unique=True, transform=transforms.casefold)
    )
    ssn: Mapped[str | None] = mapped_column(
        EncryptedString(20),
        BlindIndex(bits=1),
        BlindIndex("last4", bits=1, transform=transforms.last_four_digits),
    )
    income: Mapped[int | None] = mapped_column(OPEInteger())
    born: Mapped[date | None] = mapped_column(Encrypted(Date()), RangeIndex())
    notes: Mapped[dict | None] = mapped_column(MutableDict.as_mutable(Encrypted(JSON())))
    ssn_born = CompoundIndex("ssn", "born", bits=1)
