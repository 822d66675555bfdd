"""How `version_0_2.db` was made: `python -m tests.compatibility.write_0_2`.

It is a record. Never replace the file.
"""

import sys

from sqlalchemy import create_engine, insert

from sqla_searchcrypt import Keyring, configure
from tests.compatibility import schema_0_2 as schema


def write(connection):
    schema.metadata.create_all(connection)
    # Each of the first two rows is under the key of its own number.
    for n, email in enumerate(schema.EMAILS):
        configure(Keyring(schema.KEYS, primary=n + 1))
        added = connection.execute(insert(schema.accounts), {"email": email})
        owner = schema.OWNERS[n] | {"id": n + 1, "account": added.inserted_primary_key.id}
        connection.execute(insert(schema.letters), owner | {"email": email})
        for table in schema.tables.values():
            connection.execute(insert(table), owner | schema.secrets(n))
    for table in schema.tables.values():
        connection.execute(insert(table), {"id": 3})
    schema.moved_metadata.create_all(connection)
    connection.execute(insert(schema.moved), {"email": schema.EMAILS[0], "income": 5})


if __name__ == "__main__":
    if schema.DATABASE.exists():
        sys.exit(f"{schema.DATABASE.name} exists, and must stay as it is")
    with create_engine(f"sqlite:///{schema.DATABASE}").connect() as connection:
        # Each of its many B-trees takes a page.
        connection.exec_driver_sql("PRAGMA page_size = 512")
        write(connection)
        connection.commit()
