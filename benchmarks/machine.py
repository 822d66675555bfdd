"""The hardware and the software that a run was made on."""

import os
import platform
import sqlite3
from importlib.metadata import version
from pathlib import Path

from sqlalchemy import NullPool, create_engine

PACKAGES = ("SQLAlchemy", "cryptography", "blake3", "numba", "SQLAlchemy-Utils")
PEERS = ("pyope", "sqids", "python-uuidv47")


def describe(postgresql_url):
    """Lines of Markdown."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in (*PACKAGES, *PEERS))
    yield f"- Hardware: {_processor()}, {os.cpu_count()} cores, {memory:.0f} GiB."
    yield f"- Software: {platform.system()}, Python {platform.python_version()}, {packages}."
    yield f"- SQLite {sqlite3.sqlite_version}, in a file, with its default settings."
    if postgresql_url:
        yield f"- {_postgresql(postgresql_url)}."


def _processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    fields = {k.strip(): v.strip() for k, _, v in (line.partition(":") for line in lines)}
    name = fields.get("model name") or platform.processor() or platform.machine()
    return name + (" with AVX-512" if "avx512f" in fields.get("flags", "") else "")


def _postgresql(url):
    engine = create_engine(url, poolclass=NullPool)
    with engine.connect() as connection:
        release, buffers, fsync = (
            connection.exec_driver_sql(f"SHOW {name}").scalar().split()[0]
            for name in ("server_version", "shared_buffers", "fsync")
        )
    local = engine.url.host in (None, "localhost", "127.0.0.1", "::1")
    return (
        f"PostgreSQL {release} on {'the same' if local else 'another'} machine, through"
        f" {engine.driver}, with `shared_buffers` {buffers} and `fsync` {fsync}"
    )
