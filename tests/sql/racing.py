"""Commits another connection's writes between the messages of one statement.

A change is a function of a connection and a twin. It finds its rows by primary key, so that on the
plain twin it can be made before or after the statement, which gives the serial outcomes.
"""

import random
from contextlib import contextmanager
from unittest import mock

from sqlalchemy import delete, event, insert, select, update
from sqlalchemy.exc import OperationalError

from sqla_searchcrypt import ConcurrentChange
from sqla_searchcrypt.sql.compat import private
from tests.sql.generated_tables import DOCUMENTS, ROWS, VALUES, Twin
from tests.sql.outcomes import contents, prepare
from tests.support.contents import assert_terms_are_fresh

LEVELS = ["READ COMMITTED", "REPEATABLE READ", "AUTOCOMMIT"]
GAVE_UP = "nothing was written"
_NO_WAITING = {
    "sqlite": "PRAGMA busy_timeout = 0",
    "postgresql": "SET lock_timeout = 1",
    "mariadb": "SET innodb_lock_wait_timeout = 0",
    "mysql": "SET innodb_lock_wait_timeout = 1",
}


def _drawn(seed):
    draw = random.Random(seed).choice
    row = {name: draw(values) for name, values in VALUES.items()}
    return row | {"k": draw([1, 2, 3, None]), "doc": draw(DOCUMENTS)}


def _claimed(connection, twin, table, number=None):
    """Fails at once if the row, or else any row, is locked, since MySQL would wait a second."""
    rows = select(table.c.n).with_for_update(nowait=True)
    key = table.c.id == twin.external(table, number or 1)
    if connection.dialect.name == "mysql" and not connection.dialect.is_mariadb:
        connection.execute(rows.where(key) if number else rows)
    return key


def inserted(name, number, /, owner=None, **values):
    def change(connection, twin):
        table = getattr(twin, name)
        _claimed(connection, twin, table)
        row = _drawn(number) | values | {"id": twin.external(table, number), "n": number}
        if owner:
            row["owner_id"] = twin.external(twin.owner, owner)
        connection.execute(insert(table), row)

    return change


def saved(name, number, /, **values):
    """Writes every secret of a row again, so that each gets a new cell."""

    def change(connection, twin):
        table = getattr(twin, name)
        key = _claimed(connection, twin, table, number)
        secrets = select(*(table.c[column] for column in (*VALUES, "k", "doc")))
        for row in connection.execute(secrets.where(key)).mappings().all():
            connection.execute(update(table).where(key).values({**row, **values}))

    return change


def moved(number, owner):
    def change(connection, twin):
        key, new = _claimed(connection, twin, twin.item, number), twin.external(twin.owner, owner)
        connection.execute(update(twin.item).where(key).values(owner_id=new))

    return change


def deleted(number):
    return lambda connection, twin: connection.execute(
        delete(twin.item).where(_claimed(connection, twin, twin.item, number))
    )


def together(*changes):
    return lambda connection, twin: [change(connection, twin) for change in changes]


def drawn_changes(seed, count):
    """Each is one transaction on three rows."""
    draw = random.Random(f"changes {seed}")

    def one(fresh):
        item, owner, values = draw.randint(1, ROWS), draw.randint(1, 5), _drawn(draw.random())
        return draw.choice(
            [
                inserted("item", fresh, owner, **values),
                saved("item", item),
                saved("owner", owner),
                saved("item", item, **values),
                saved("owner", owner, **values),
                moved(item, owner),
                deleted(item),
            ]
        )

    return [together(*(one(100 + 3 * at + n) for n in range(3))) for at in range(count)]


@contextmanager
def before_each_message(connection, action):
    """Calls `action` before each statement on a connection, also those that fire no event."""
    run_unlogged = private.run_unlogged

    def unlogged(on, sql):
        if on is connection:
            action()
        return run_unlogged(on, sql)

    event.listen(connection, "before_cursor_execute", lambda *_: action())
    with mock.patch.object(private, "run_unlogged", unlogged):
        yield


class Race:
    """`action(connection, twin)` runs one statement, and returns its rows or its rowcount."""

    def __init__(self, engine, name):
        self.engine, self.name = engine, name
        self.plain, self.encrypted = Twin(encrypted=False), Twin(encrypted=True)
        self.tables = [self.encrypted.owner.name, self.encrypted.item.name]
        with engine.begin() as connection:
            if name == "sqlite":
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")
            for twin in (self.plain, self.encrypted):
                twin.fill(connection)
            for table in self.tables:
                connection.exec_driver_sql(f"CREATE TABLE saved_{table} AS SELECT * FROM {table}")
        self.other = engine.connect()
        self.other.exec_driver_sql(_NO_WAITING[name])
        self.other.commit()

    def connect(self, level):
        if self.name == "sqlite" and level != "AUTOCOMMIT":
            connection = self.engine.connect()
            if level == "REPEATABLE READ":
                connection.exec_driver_sql("BEGIN")  # The driver would begin only for a write.
            return connection
        return self.engine.connect().execution_options(isolation_level=level)

    def run(self, action, changes, level):
        """Returns the statement's result, and the changes that were committed during it.

        One is tried before each message, and None skips a message. A change that would have to
        wait for the statement's locks is dropped, since it could only come after the statement.
        """
        pending, committed, self.messages = list(changes), [], 0

        def interrupt():
            self.messages += 1
            if pending and (change := pending.pop(0)):
                try:
                    with self.other.begin():
                        change(self.other, self.encrypted)
                    committed.append(change)
                except OperationalError as error:
                    assert "lock" in str(error.orig).lower()

        with self.connect(level) as connection:
            prepare(connection)
            try:
                with before_each_message(connection, interrupt):
                    result = action(connection, self.encrypted)
            except ConcurrentChange:
                result = GAVE_UP  # What is committed next must hold none of its writes.
            except OperationalError as error:
                # A snapshot fails a write to a row that has changed, on plaintext too.
                words = "could not serialize", "Record has changed", "database is locked"
                if level != "REPEATABLE READ" or not any(w in str(error.orig) for w in words):
                    raise
                result = GAVE_UP
            pending.clear()
            connection.commit()
        return result, committed

    def serial_outcomes(self, action, changes, writes, gave_up):
        """Yields the plain twin's outcome with the statement at each place among the changes."""
        for place in reversed(range(len(changes) + 1)):
            with self.engine.connect() as connection:
                prepare(connection)
                together(*changes[:place])(connection, self.plain)
                result = GAVE_UP if gave_up else action(connection, self.plain)
                if writes:
                    together(*changes[place:])(connection, self.plain)
                yield result, writes and contents(connection, self.plain)

    def outcome(self, action, changes, level, writes):
        """Returns the statement's result, and whether plaintext could have given its outcome."""
        try:
            result, committed = self.run(action, changes, level)
            with self.engine.connect() as connection:
                found = result, writes and contents(connection, self.encrypted)
                if writes:
                    assert_terms_are_fresh(connection, self.encrypted.item)
        finally:
            self.restore()
        serial = self.serial_outcomes(action, committed, writes, result is GAVE_UP)
        try:
            return result, found in serial
        finally:
            serial.close()

    def restore(self):
        with self.engine.begin() as connection:
            for table in reversed(self.tables):
                connection.exec_driver_sql(f"DELETE FROM {table}")
            for table in self.tables:
                connection.exec_driver_sql(f"INSERT INTO {table} SELECT * FROM saved_{table}")
