"""Stage "backfill": the body of a revision that does nothing else, so that each batch commits."""

from sqla_searchcrypt.migrate import operations as searchcrypt


def upgrade() -> None:
    searchcrypt.copy_column("patient", source="email", target="email_encrypted")


def downgrade() -> None:
    pass
