"""Runs this project's migrations.

Keys come from SEARCHCRYPT_KEYS. For another source, call `sqla_searchcrypt.configure()` here.
"""

import os
import pkgutil
from logging.config import fileConfig

from alembic import context
from sqlalchemy import NullPool, create_engine, make_url

config = context.config
if config.config_file_name is not None:
    fileConfig(config.config_file_name, disable_existing_loggers=False)

url = os.environ.get("DATABASE_URL") or config.get_main_option("sqlalchemy.url")
target_metadata = pkgutil.resolve_name(config.get_main_option("target_metadata"))


def migrate(**destination):
    context.configure(
        target_metadata=target_metadata,
        # A failure keeps the revisions before it, and no lock outlasts its revision.
        transaction_per_migration=True,
        # SQLite can alter a table in no other way.
        render_as_batch=True,
        **destination,
    )
    with context.begin_transaction():
        context.run_migrations()


def connect_args():
    """PgBouncer may give each transaction another connection, which lacks what was prepared."""
    return {"prepare_threshold": None} if make_url(url).get_driver_name() == "psycopg" else {}


if context.is_offline_mode():
    migrate(url=url, literal_binds=True, dialect_opts={"paramstyle": "named"})
else:
    engine = create_engine(
        url, poolclass=NullPool, hide_parameters=True, connect_args=connect_args()
    )
    with engine.connect() as connection:
        migrate(connection=connection)
