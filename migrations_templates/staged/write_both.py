"""Stages "add" and "write both": the application reads the plaintext and writes both columns."""

from sqlalchemy import String
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, validates

from sqla_searchcrypt import BlindIndex, EncryptedString


class Base(DeclarativeBase):
    pass


class Patient(Base):
    __tablename__ = "patient"
    id: Mapped[int] = mapped_column(primary_key=True)
    email: Mapped[str] = mapped_column(String(200))
    # Nothing may search this column until the backfill has ended: it would miss the older rows.
    email_encrypted: Mapped[str | None] = mapped_column(EncryptedString(200), BlindIndex())

    @validates("email")
    def _write_both(self, key, value):
        self.email_encrypted = value
        return value
