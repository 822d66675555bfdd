"""The table. Importing it needs no key, so Alembic can generate migrations without one."""

import unicodedata
from datetime import date
from decimal import Decimal
from uuid import UUID

from sqlalchemy import Date, Numeric
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    RangeIndex,
    Scan,
    transforms,
)


def by_letters(name: str) -> str:
    """Sorts "de Vries" among the Ds, and "Öztürk" among the Os."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


class Base(DeclarativeBase):
    pass


class Patient(Base):
    __tablename__ = "patient"

    id: Mapped[UUID] = mapped_column(ExternalUUID(), primary_key=True)
    # Scan() answers the search box and sorts by name. It stores nothing, so it has no migration.
    email: Mapped[str] = mapped_column(
        EncryptedString(254), BlindIndex(unique=True, transform=transforms.casefold), Scan()
    )
    surname: Mapped[str] = mapped_column(
        EncryptedString(100),
        BlindIndex(bits=8, transform=transforms.casefold),
        Scan(order=by_letters),
    )
    born: Mapped[date] = mapped_column(Encrypted(Date()), RangeIndex())
    # What the patient owes. Scan() lets a payment be compared with it.
    balance: Mapped[Decimal] = mapped_column(Encrypted(Numeric(12, 2)), Scan(), default=Decimal(0))
