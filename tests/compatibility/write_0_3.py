"""How `version_0_3.db` and its key store were made: `python -m tests.compatibility.write_0_3`.

It is a record. Never replace the files.
"""

import sys

from sqlalchemy import create_engine, insert

from sqla_searchcrypt import Keyring, KeyStore, configure
from tests.compatibility import schema_0_3 as schema


def write(connection, store):
    schema.metadata.create_all(connection)
    # The first row and its owners' keys are under master key 1, and the others under key 2.
    for n, person in enumerate(schema.PEOPLE):
        configure(Keyring(schema.KEYS, primary=2 if n else 1), owners=store)
        for table in schema.owned.values():
            connection.execute(insert(table), person)
        for table in schema.padded.values() if n < len(schema.PADDED) else ():
            connection.execute(insert(table), schema.PADDED[n])
    store.erase("person", schema.ERASED_ID)


def small_pages(path):
    """Connects to a new file. Each of its many B-trees takes a page."""
    if path.exists():
        sys.exit(f"{path.name} exists, and must stay as it is")
    engine = create_engine(f"sqlite:///{path}")
    with engine.connect() as connection:
        connection.exec_driver_sql("PRAGMA page_size = 512")
        connection.exec_driver_sql("VACUUM")
    return engine


if __name__ == "__main__":
    database, store = small_pages(schema.DATABASE), KeyStore(small_pages(schema.STORE))
    store.create()
    with database.begin() as connection:
        write(connection, store)
