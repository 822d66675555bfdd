"""The clinic's models, in a process that is sent SIGKILL at the moment named by KILL_AT."""

import os
import signal

from sqlalchemy import Engine, event

from tests.cli.clinic import Base

__all__ = ["Base"]

BATCH, MOMENT = os.environ["KILL_AT"].split(":")
batches = 0


def reached(moment):
    if (str(batches), moment) == (BATCH, MOMENT):
        os.kill(os.getpid(), signal.SIGKILL)


def writes_a_batch(statement):
    # The other UPDATE takes SQLite's lock.
    return statement.startswith("UPDATE") and not statement.endswith("0 = 1")


@event.listens_for(Engine, "before_cursor_execute")
def before(connection, cursor, statement, *rest):
    global batches
    if writes_a_batch(statement):
        batches += 1
        reached("locked")
    else:
        reached("committed")


@event.listens_for(Engine, "after_cursor_execute")
def after(connection, cursor, statement, *rest):
    if writes_a_batch(statement):
        reached("written")
    elif "LIMIT" in statement and "pragma" not in statement:
        reached("read the next")


@event.listens_for(Engine, "commit")
def committing(connection):
    reached("committing")
