"""The table. Importing it needs no key, so Alembic can generate migrations without one."""

from datetime import date
from uuid import UUID

from sqlalchemy import Date
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    RangeIndex,
    transforms,
)


class Base(DeclarativeBase):
    pass


class Patient(Base):
    __tablename__ = "patient"

    id: Mapped[UUID] = mapped_column(ExternalUUID(), primary_key=True)
    email: Mapped[str] = mapped_column(
        EncryptedString(254), BlindIndex(unique=True, transform=transforms.casefold)
    )
    surname: Mapped[str] = mapped_column(
        EncryptedString(100), BlindIndex(bits=8, transform=transforms.casefold)
    )
    born: Mapped[date] = mapped_column(Encrypted(Date()), RangeIndex())
