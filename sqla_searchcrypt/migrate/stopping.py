"""Errors that the `alembic` command prints as one line, with no traceback."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import alembic.context
from alembic.util import CommandError

from sqla_searchcrypt.errors import SearchCryptError


class MigrationStopped(SearchCryptError, CommandError):
    """A migration cannot be written or run as it stands."""

    is_shown = False


@contextmanager
def stopping() -> Iterator[None]:
    try:
        yield
    except MigrationStopped as stopped:
        _show(stopped)
        raise
    except SearchCryptError as error:
        raise _show(MigrationStopped(str(error))) from error


def _show(stopped: MigrationStopped) -> MigrationStopped:
    """Prints the error for `flask db` and its like, which only log it to a disabled logger."""
    options = getattr(getattr(alembic.context, "config", None), "cmd_opts", None)
    is_logged = logging.getLogger("alembic.util.messaging").isEnabledFor(logging.ERROR)
    if not stopped.is_shown and not (hasattr(options, "cmd") and is_logged):
        print_notice(str(stopped))
    stopped.is_shown = True
    return stopped


def print_notice(message: str) -> None:
    # Not logged, since a stock env.py turns off every logger but Alembic's own.
    print(f"searchcrypt: {message}", file=sys.stderr)
