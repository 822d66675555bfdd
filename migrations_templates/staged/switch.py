"""Stage "switch": the application reads the ciphertext, and still writes both columns."""

from sqlalchemy import String
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, validates

from sqla_searchcrypt import BlindIndex, EncryptedString


class Base(DeclarativeBase):
    pass


class Patient(Base):
    __tablename__ = "patient"
    id: Mapped[int] = mapped_column(primary_key=True)
    email: Mapped[str] = mapped_column("email_encrypted", EncryptedString(200), BlindIndex())
    # Nullable, since the next release leaves it out of its INSERTs.
    email_plain: Mapped[str | None] = mapped_column("email", String(200), key="email_plain")

    @validates("email")
    def _write_both(self, key, value):
        self.email_plain = value
        return value
