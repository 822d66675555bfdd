"""Defines the `plan` command, which compares the widths of a blind index."""

from __future__ import annotations

import math
import re

import click

from sqla_searchcrypt.cli.error_lines import NEEDS_ATTENTION, WELL
from sqla_searchcrypt.cli.output import figure, print_table
from sqla_searchcrypt.crypto.backends import BACKENDS
from sqla_searchcrypt.indexes import planner

_WIDTHS_SHOWN_AROUND = 2


def _other_indexes(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> list[tuple[int, float]]:
    matches = [re.fullmatch(r"([0-9]{1,9})(?::([0-9]+\.?[0-9]*))?", text) for text in texts]
    if not all(matches):
        raise click.BadParameter("write it as BITS or BITS:ENTROPY, such as 16 or 16:13.3.")
    return [(int(match[1]), float(match[2] or math.inf)) for match in filter(None, matches)]


@click.command()
@click.option("--rows", type=int, required=True, help="How many rows the table will have.")
@click.option(
    "--entropy",
    type=float,
    default=math.inf,
    metavar="BITS",
    help="Of the indexed values, if it is low: 13.3 for four digits.",
)
@click.option(
    "--other",
    "others",
    multiple=True,
    callback=_other_indexes,
    metavar="BITS[:ENTROPY]",
    help="Another blind index on the same column. May be repeated.",
)
@click.option("--backend", type=click.Choice(list(BACKENDS)), default="gcm", show_default=True)
def plan(rows: int, entropy: float, others: list[tuple[int, float]], backend: str) -> int:
    """Weigh the widths of a blind index."""
    advice = planner.plan(rows, entropy=entropy, others=others, backend=backend)
    click.echo(
        f"A search among {rows:,} rows should meet at least {planner.MIN_COINCIDENCES}"
        f" coincidences, and fewer than {figure(advice.max_coincidences)}.\n"
    )
    table = [(str(o.bits), figure(o.coincidences), _effect(o)) for o in _worth_showing(advice)]
    print_table(("bits", "coincidences", "effect"), table, align=">><")
    if advice.best is None:
        click.echo(f"\nNo width fits. {advice.problem}")
        return NEEDS_ATTENTION
    click.echo(
        f"\nbits={advice.best} is the fastest that fits; bits={advice.widths[0]} hides the most."
    )
    return WELL


def _worth_showing(advice: planner.Plan) -> tuple[planner.Option, ...]:
    narrow = sum(option.too_narrow and not option.too_wide for option in advice.options)
    end = narrow + len(advice.widths) + _WIDTHS_SHOWN_AROUND
    return advice.options[max(0, narrow - _WIDTHS_SHOWN_AROUND) : end]


def _effect(option: planner.Option) -> str:
    if option.too_wide:
        return "too wide: equal terms all but prove equal values"
    return "too narrow: a search decrypts many rows" if option.too_narrow else "fits"
