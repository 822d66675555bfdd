"""How `version_0_1.db` was made: `python -m tests.compatibility.write_0_1`.

It is a record, and a pattern for a later version's own database. Never replace the file.
"""

import sys

from sqlalchemy import create_engine, insert

from sqla_searchcrypt import Keyring, configure
from tests.compatibility import schema_0_1 as schema


def write(connection):
    schema.metadata.create_all(connection)
    # Each of the first two rows is under the key of its own number.
    for n in (0, 1):
        configure(Keyring(schema.KEYS, primary=n + 1))
        values = {name: pair[n] for name, (_, _, *pair) in schema.TYPED.items()}
        for table in schema.tables.values():
            row = values | {"name": schema.NAMES[n], "document": schema.DOCUMENTS[n]}
            connection.execute(insert(table), row)
    for table in schema.tables.values():
        connection.execute(insert(table), {"id": 3})
    for table in schema.id_tables.values():
        (first,) = connection.execute(insert(table), {"row": 1}).inserted_primary_key
        connection.execute(insert(table), {"row": 2, "parent": first})
    for table in schema.nonce_tables.values():
        connection.execute(insert(table), {"id": 1})


if __name__ == "__main__":
    if schema.DATABASE.exists():
        sys.exit(f"{schema.DATABASE.name} exists, and must stay as it is")
    with create_engine(f"sqlite:///{schema.DATABASE}").connect() as connection:
        # Each of its many B-trees takes a page.
        connection.exec_driver_sql("PRAGMA page_size = 512")
        write(connection)
        connection.commit()
