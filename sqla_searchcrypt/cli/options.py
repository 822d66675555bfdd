"""The options that the commands share."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from sqla_searchcrypt.rows import Part
from sqla_searchcrypt.rows.stored import as_condition

F = TypeVar("F", bound=Callable[..., Any])


def _part(context: click.Context, option: click.Parameter, text: str | None) -> Part | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)):
        raise click.BadParameter("write it as K/N, such as 2/4.")
    return Part(int(match[1]), int(match[2]))


def models(*, required: bool = True) -> Callable[[F], F]:
    return click.option(
        "--models",
        required=required,
        multiple=True,
        envvar="SEARCHCRYPT_MODELS",
        show_envvar=True,
        metavar="MODULE:ATTRIBUTE",
        help="A declarative base or MetaData. May be repeated.",
    )


def rows(*, models_required: bool = True) -> Callable[[F], F]:
    """The options that say which rows a command is about."""
    options: list[Callable[[F], F]] = [
        click.option(
            "--url",
            required=True,
            envvar="SEARCHCRYPT_URL",
            show_envvar=True,
            metavar="URL",
            help="The database, as a SQLAlchemy URL.",
        ),
        models(required=models_required),
        click.option(
            "--schema",
            "schemas",
            multiple=True,
            metavar="NAME",
            help="The schema of the tables whose models name none. May be repeated.",
        ),
        click.option(
            "--table",
            "tables",
            multiple=True,
            metavar="NAME",
            help="Only this table. May be repeated.",
        ),
        click.option(
            "--where",
            callback=lambda context, option, sql: as_condition(sql),
            metavar="SQL",
            help="Only the rows that meet this condition, such as one tenant's.",
        ),
    ]

    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


key_file = click.option(
    "--key-file",
    metavar="PATH",
    help="Read the keys from this file, instead of the models' configuration or SEARCHCRYPT_KEYS.",
)
part = click.option(
    "--part", callback=_part, metavar="K/N", help="Take share K of the rows, in one of N processes."
)
