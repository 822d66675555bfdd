"""Defines the `advise` command, which says what each encrypted column needs to have declared."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import click

from sqla_searchcrypt import usage_log
from sqla_searchcrypt.sql.ir.operations import LEAKS
from sqla_searchcrypt.usage_log import BYPASSED, NEEDS, REFUSED, USED, Fact

_SITES_SHOWN = 3


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--all-sites", is_flag=True, help=f"Show more than {_SITES_SHOWN} call sites.")
@click.argument("command", nargs=-1, required=True)
def advise(all_sites: bool, command: tuple[str, ...]) -> int:
    """Run a command, and say what each encrypted column needs.

    In COMMAND and its child processes, each column acts as if it had Scan() and coerce=True. So
    values may be rounded: use a test database. The exit status is that of COMMAND.
    """
    click.echo("Encrypted columns act as if they had Scan() and coerce=True.", err=True)
    with tempfile.TemporaryDirectory(prefix="searchcrypt-advise-") as folder:
        path = Path(folder, "usage")
        path.write_bytes(usage_log.HEADER)
        status = _run(command, {**os.environ, usage_log.VARIABLE: str(path)})
        # What follows the last newline is from a process that is still writing.
        facts = {Fact(*json.loads(line)) for line in path.read_bytes().split(b"\n")[1:-1]}
    _report(sorted(facts), None if all_sites else _SITES_SHOWN)
    return status if status >= 0 else 128 - status


def _run(command: Sequence[str], environment: dict[str, str]) -> int:
    try:
        child = subprocess.Popen(command, env=environment)
    except OSError as error:
        raise click.ClickException(f"the command did not start: {error.strerror}") from None
    before = signal.signal(signal.SIGTERM, lambda *_: child.terminate())
    try:
        while child.returncode is None:
            with suppress(KeyboardInterrupt):  # The terminal sends it to the child too.
                child.wait()
    finally:
        signal.signal(signal.SIGTERM, before)
    return child.returncode


def _report(facts: Sequence[Fact], most_sites: int | None) -> None:
    by_column: dict[str, list[Fact]] = defaultdict(list)
    for fact in facts:
        by_column[fact.column].append(fact)
    refusals = by_column.pop("", [])
    if not by_column:
        click.echo("\nThe command declared no encrypted column.")
    unused = [column for column, own in by_column.items() if len(own) == 1]
    for column, own in by_column.items():
        if column in unused:
            continue
        needs = ", ".join(dict.fromkeys(fact.what for fact in own if fact.kind == NEEDS))
        click.echo(f"\n{column}: {f'add {needs}' if needs else 'needs nothing more'}")
        _list(own, USED, "{}", most_sites)
        _list(own, BYPASSED, "{}, which is not encrypted or decrypted", most_sites)
    if unused:
        click.echo(f"\nNot searched, and so in need of nothing: {', '.join(unused)}")
    if refusals:
        click.echo("\nStill refused:")
        _list(refusals, REFUSED, "{}", most_sites)


def _list(facts: Sequence[Fact], kind: str, heading: str, most_sites: int | None) -> None:
    groups: dict[tuple[str, str], list[str]] = defaultdict(list)
    for fact in facts:
        if fact.kind == kind:
            groups[fact.what, fact.missing_index].append(
                fact.site.removeprefix(os.getcwd() + os.sep)
            )
    for (what, index), sites in groups.items():
        shown = sites[:most_sites]
        more = f" and {len(sites) - len(shown)} more" if shown != sites else ""
        click.echo(f"  {heading.format(what)}\n    at {', '.join(shown)}{more}")
        if index:
            click.echo(f"    faster with {index}, which shows {LEAKS[index]}")
