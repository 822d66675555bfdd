"""Runs this project's migrations, on an asyncio driver.

Keys come from SEARCHCRYPT_KEYS. For another source, call `sqla_searchcrypt.configure()` here.
"""

import asyncio
import os
import pkgutil
from logging.config import fileConfig

from alembic import context
from sqlalchemy import NullPool, make_url
from sqlalchemy.ext.asyncio import create_async_engine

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
    driver = make_url(url).get_dialect().driver
    if driver == "asyncpg":
        return {
            "statement_cache_size": 0,
            "prepared_statement_cache_size": 0,
            # With no name, a statement is prepared in the same round trip that runs it.
            "prepared_statement_name_func": lambda: "",
        }
    return {"prepare_threshold": None} if driver == "psycopg" else {}


async def migrate_online():
    engine = create_async_engine(
        url, poolclass=NullPool, hide_parameters=True, connect_args=connect_args()
    )
    async with engine.connect() as connection:
        await connection.run_sync(lambda sync: migrate(connection=sync))


if context.is_offline_mode():
    migrate(url=url, literal_binds=True, dialect_opts={"paramstyle": "named"})
else:
    asyncio.run(migrate_online())
