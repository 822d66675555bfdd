"""Turns every failure into a line or two that quotes no password, key or value."""

from __future__ import annotations

import re
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click
from sqlalchemy.exc import DBAPIError

from sqla_searchcrypt.errors import SearchCryptError
from sqla_searchcrypt.rows.failures import refusal

WELL, NEEDS_ATTENTION, COULD_NOT_RUN, INTERRUPTED = 0, 1, 2, 130

# Too short for a key, and without the punctuation of a URL.
_HARMLESS = re.compile(r"[-\w./]{0,31}")


def exit_status(command: Callable[[], Any], arguments: list[str]) -> int:
    try:
        with _warning_lines():
            return int(command() or WELL)
    except click.Abort:
        click.echo("Interrupted. Finished batches are kept; run it again to go on.", err=True)
        return INTERRUPTED
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "searchcrypt"
        message = f"{_without_secrets(error.format_message(), arguments)}\nSee `{path} --help`."
    except (click.ClickException, SearchCryptError) as error:
        message = str(error)
    except DBAPIError as error:
        message = refusal(error)
    except OSError as error:
        message = error.strerror or f"unexpected {described(error)}"
    except Exception as error:
        message = f"unexpected {described(error)}"
    click.echo(f"Error: {message}", err=True)
    return COULD_NOT_RUN


@contextmanager
def _warning_lines() -> Iterator[None]:
    """Shows each warning once, without the line of code that Python would add."""
    shown: set[str] = set()

    def show(message: Warning | str, *place: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def described(error: BaseException) -> str:
    """Returns an error's class and place, but not its text, which may quote anything."""
    if isinstance(error, SyntaxError):
        return f"SyntaxError at {error.filename}:{error.lineno}"
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {frame.filename}:{frame.lineno}"


def _without_secrets(message: str, arguments: list[str]) -> str:
    """Hides the arguments that Click quotes in an error, since one may be a URL or a key."""
    pieces = {piece for argument in arguments for piece in (argument, *argument.split("=", 1))}
    for piece in sorted(pieces, key=len, reverse=True):
        if not _HARMLESS.fullmatch(piece):
            message = message.replace(piece, "<hidden>").replace(repr(piece)[1:-1], "<hidden>")
    return message
