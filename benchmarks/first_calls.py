"""Run in a new process: prints the seconds of the import and of the first calls, as JSON."""

import json
import secrets
import sys
import tempfile
import time
from pathlib import Path

seconds = {}
started = time.perf_counter()


def lap(name):
    global started
    seconds[name] = time.perf_counter() - started
    started = time.perf_counter()


def can_write(folder):
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def main():
    import sqlalchemy as sa
    import sqlalchemy.orm

    lap("sqlalchemy")
    import sqla_searchcrypt as sc

    lap("import")
    if "--import-only" not in sys.argv:
        first_calls(sa, sc)
    cache = Path(sc.__file__).parent / "crypto" / "__pycache__"
    print(json.dumps(seconds | {"cache": str(cache), "writable": can_write(cache)}))


def first_calls(sa, sc):
    sc.configure(sc.Keyring({1: secrets.token_bytes(32)}))
    table = sa.Table("person", sa.MetaData(), sa.Column("income", sc.OPEInteger()))
    with sa.create_engine("sqlite://").begin() as connection:
        table.create(connection)
        lap("setup")
        connection.execute(sa.insert(table), {"income": 5})
        assert connection.scalar(sa.select(table).where(table.c.income > 1)) == 5
        lap("query")
        connection.execute(sa.insert(table), [{"income": number} for number in range(1000)])
        lap("bulk")
    assert sc.crypto.range_terms.kernel_loaded()


if __name__ == "__main__":
    main()
