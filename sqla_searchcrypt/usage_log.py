"""The file in which processes tell `searchcrypt advise` how they use encrypted columns.

Advising makes columns round values, so a stray setting must not turn it on. The variable has to
name a file that the command has made, and the command deletes that file when it ends.
"""

from __future__ import annotations

import json
import os
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from types import FrameType
from typing import NamedTuple

VARIABLE = "_SEARCHCRYPT_ADVISE_LOG"
HEADER = b"searchcrypt advise is running\n"

DECLARED, NEEDS, USED, BYPASSED, REFUSED = "declared", "needs", "used", "bypassed", "refused"

columns: set[tuple[str, str]] = set()
"""The table and the name of each encrypted column that this process has declared."""


class Fact(NamedTuple):
    """One line of the log. It never holds a value, or SQL that could."""

    column: str
    kind: str
    what: str = ""
    missing_index: str = ""
    """The declaration that would make an operation fast, if the column lacks it."""
    site: str = ""


def is_on() -> bool:
    """Returns whether `searchcrypt advise` has started this process, and is still running."""
    if os.path.isfile(path := os.environ.get(VARIABLE, "")):
        with suppress(OSError), open(path, "rb") as file:
            return file.read(len(HEADER)) == HEADER
    return False


def record(column: str, kind: str, what: str = "", index: str = "") -> None:
    """Logs a fact, with the line of the application that is running."""
    _append(Fact(column, kind, what, index, "" if kind == DECLARED else _call_site()))


@cache
def _append(fact: Fact) -> None:
    # One write to a file that is open for appending, so that processes do not mix their lines.
    with suppress(KeyError, FileNotFoundError):
        descriptor = os.open(os.environ[VARIABLE], os.O_WRONLY | os.O_APPEND)
        with open(descriptor, "wb", buffering=0) as file:
            file.write(json.dumps(fact).encode() + b"\n")


def callers(skipped: tuple[str, ...]) -> Iterator[FrameType]:
    """Yields the frames of the stack from the innermost on, except those of some modules."""
    frames: list[FrameType | None] = [sys._getframe(1)]
    # Under asyncio, SQLAlchemy runs in a greenlet, and its caller in the one around that.
    if (greenlet := sys.modules.get("greenlet")) and (parent := greenlet.getcurrent().parent):
        frames.append(parent.gr_frame)
    for frame in frames:
        while frame:
            if not f"{frame.f_globals.get('__name__')}.".startswith(skipped):
                yield frame
            frame = frame.f_back


def _call_site() -> str:
    """Returns the innermost line of the application's own code, or else of a library."""
    frames = callers(("sqlalchemy.", "sqla_searchcrypt."))
    sites = [f"{frame.f_code.co_filename}:{frame.f_lineno}" for frame in frames]
    own = (site for site in sites if not site.startswith(_library_paths()))
    return next(own, sites[0] if sites else "")


@cache
def _library_paths() -> tuple[str, ...]:
    return "<", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts"))
