"""The `searchcrypt` command."""

from __future__ import annotations

import sys

import click

from sqla_searchcrypt.cli.advise import advise
from sqla_searchcrypt.cli.audit import audit
from sqla_searchcrypt.cli.check import check
from sqla_searchcrypt.cli.erase import erase
from sqla_searchcrypt.cli.error_lines import exit_status
from sqla_searchcrypt.cli.init import init
from sqla_searchcrypt.cli.key_commands import key_usage, keygen, rotate
from sqla_searchcrypt.cli.retire import retire
from sqla_searchcrypt.cli.widths import plan


@click.group(
    commands=[keygen, plan, init, rotate, key_usage, retire, erase, check, audit, advise],
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 all is well, 1 something needs attention, 2 the command could not run.",
)
@click.version_option(package_name="sqla-searchcrypt")
def searchcrypt() -> None:
    """Keys, checks and upkeep for databases that use sqla-searchcrypt."""


def main(arguments: list[str] | None = None) -> int:
    given = sys.argv[1:] if arguments is None else arguments
    return exit_status(
        lambda: searchcrypt.main(given or ["--help"], "searchcrypt", standalone_mode=False), given
    )
