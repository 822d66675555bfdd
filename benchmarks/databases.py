"""Empty databases that last for one job."""

import secrets
import tempfile
from contextlib import contextmanager

from sqlalchemy import URL, NullPool, create_engine, make_url


@contextmanager
def scratch_sqlite():
    with tempfile.TemporaryDirectory() as folder:
        yield URL.create("sqlite", database=f"{folder}/benchmark.db")


@contextmanager
def scratch_postgresql(server_url):
    name = f"searchcrypt_benchmark_{secrets.token_hex(6)}"
    engine = create_engine(server_url, isolation_level="AUTOCOMMIT", poolclass=NullPool)
    with engine.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
        try:
            yield make_url(server_url).set(database=name)
        finally:
            connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")
