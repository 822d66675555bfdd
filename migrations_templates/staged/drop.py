"""Stage "drop": the application knows only the encrypted column."""

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from sqla_searchcrypt import BlindIndex, EncryptedString


class Base(DeclarativeBase):
    pass


class Patient(Base):
    __tablename__ = "patient"
    id: Mapped[int] = mapped_column(primary_key=True)
    email: Mapped[str] = mapped_column("email_encrypted", EncryptedString(200), BlindIndex())
