"""Errors that the `alembic` command prints as one line, with no traceback."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from alembic.util import CommandError

from sqla_searchcrypt.errors import SearchCryptError


class MigrationStopped(SearchCryptError, CommandError):
    """A migration cannot be written or run as it stands."""


@contextmanager
def stopping() -> Iterator[None]:
    try:
        yield
    except MigrationStopped:
        raise
    except SearchCryptError as error:
        raise MigrationStopped(str(error)) from error


def tell(message: str) -> None:
    # Not logged, since a stock env.py turns off every logger but Alembic's own.
    print(f"searchcrypt: {message}", file=sys.stderr)
